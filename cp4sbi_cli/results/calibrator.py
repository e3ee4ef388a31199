"""The calibrator file: a fitted rule per target, and the recipe that new rows must follow."""

from dataclasses import dataclass, field

from cp4sbi_cli.arrays import Array, Arrays, PathLike, nest, unnest
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.methods.protocol import Guarantee, Rule
from cp4sbi_cli.methods.table import read_rule
from cp4sbi_cli.parameters.marginals import GROUP
from cp4sbi_cli.parameters.rule import ParameterRule
from cp4sbi_cli.regions.sightings import stored_sightings
from cp4sbi_cli.reports.blocks import Block
from cp4sbi_cli.results.arguments import as_result
from cp4sbi_cli.results.describe.calibrator import calibrator_blocks
from cp4sbi_cli.results.printable import Printable
from cp4sbi_cli.rounds.neighbourhood import Neighbourhood
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.targets import JOINT
from cp4sbi_cli.storage.provenance import Provenance, fingerprint
from cp4sbi_cli.storage.store import Header, damage_in, read_stored, write_stored

_NEAR = "near"
_PLAIN_FIELDS = ("method", "alpha", "confidence", "rows", "dropped", "flagged")


@dataclass(frozen=True)
class Calibrated:
    """One target's rule."""

    rule: Rule
    guarantee: Guarantee
    notes: tuple[str, ...]
    raw_coverage: float | None  # of the posterior's own regions; None with too few draws for α


@dataclass(frozen=True, repr=False)
class Calibrator(Printable):
    method: str
    alpha: float
    confidence: float | None
    rows: int  # calibration rows, the flagged ones included
    dropped: int  # simulations whose x was not finite: coverage is for valid simulations
    flagged: int
    recipe: Recipe = field(repr=False)
    targets: dict[str, Calibrated] = field(repr=False)
    row_hashes: Array = field(repr=False)  # of every row that the rules have seen
    typical_features: Array = field(repr=False)  # (≤ 4000, p) a random sample of those rows' x
    provenance: Provenance = field(repr=False)
    label: str = "calibrator"  # how messages name it
    caveats: tuple[str, ...] = ()  # what puts the guarantee in doubt
    # None if its scores were of format version 1.
    parameters: ParameterRule | None = field(default=None, repr=False)
    # Where the rows' own θ fell, to guide the search for regions. Format version 1 has none.
    sightings: Arrays = field(default_factory=dict, repr=False)
    # Of the one observation that rows from a proposal calibrate for.
    neighbourhood: Neighbourhood | None = field(default=None, repr=False)

    @classmethod
    def load(cls, path: PathLike) -> "Calibrator":
        header, arrays = read_stored(path, "calibrator")
        with damage_in(path):
            recipe = Recipe.from_json(header.settings["recipe"], arrays)
            targets = {}
            for target in recipe.targets:
                stored = header.settings["targets"][target.name]
                rule = read_rule((stored["rule"], unnest(target.group, arrays)))
                targets[target.name] = Calibrated(
                    rule, stored["guarantee"], tuple(stored["notes"]), stored["raw_coverage"]
                )
            parameters, near = header.settings.get(GROUP), header.settings.get(_NEAR)
            return cls(
                **{name: header.settings[name] for name in _PLAIN_FIELDS},
                recipe=recipe,
                targets=targets,
                row_hashes=arrays["row_hashes"],
                typical_features=arrays["typical_features"],
                provenance=header.provenance,
                label=str(path),
                caveats=tuple(header.settings.get("caveats", ())),
                parameters=parameters
                and ParameterRule.from_state((parameters, unnest(GROUP, arrays))),
                sightings=stored_sightings(arrays),
                neighbourhood=near and Neighbourhood.from_state(near, unnest(_NEAR, arrays)),
            )

    def save(self, output: PathLike, force: bool = False) -> None:
        write_stored(output, *self._stored(), force)

    def _blocks(self) -> list[Block]:
        return calibrator_blocks(self)

    def fingerprint(self) -> str:
        header, arrays = self._stored()
        return fingerprint(arrays, header.settings)

    @property
    def effective_rows(self) -> int | None:
        """What weighted rows are worth for the joint region's cutoff; None for plain rows."""
        if self.neighbourhood is None:
            return None
        return self.targets[JOINT].rule.leaves(self.alpha)[0].size or None

    def promise(self, target: str = "joint", alpha: float | None = None) -> str:
        """The guarantee of a target's regions, in words."""
        guarantee = self.targets[self.recipe.target(target).name].guarantee
        return self._promise(guarantee, "regions hold the true value", alpha)

    def parameter_promise(self, alpha: float | None = None, simultaneous: bool = False) -> str:
        """The guarantee of the parameters' intervals, in words."""
        claim = "each interval holds its parameter's true value"
        if simultaneous:
            claim = "all the intervals hold their true values at once"
        return self._promise(
            self.parameters.guarantee if self.parameters else "exact", claim, alpha
        )

    def parameters_for(self, option: str | None) -> ParameterRule | None:
        """The intervals' rule. It is an error to lack one if an `option` needs it."""
        if self.parameters is None and option:
            raise InputError(
                f"{option} needs per-parameter intervals, and {self.label} was made from scores "
                "of an earlier release, which have none. Run score and calibrate again."
            )
        return self.parameters

    def too_few_for(self, alpha: float, simultaneous: bool = False) -> bool:
        """Whether its intervals at this α are the prior's whole range."""
        return self.parameters is not None and self.parameters.leaf(alpha, simultaneous) is None

    def warn_of_too_few(self, alpha: float, simultaneous: bool = False) -> None:
        if self.parameters is not None and self.too_few_for(alpha, simultaneous):
            # At its own α, calibrate learns a correction only from rows that the ends can spare.
            spare = self.parameters.correction is not None and alpha < self.alpha
            remedy = "give this --alpha to calibrate" if spare else "a larger --alpha"
            log.warning(
                f"{len(self.parameters.largest):,} rows set the ends of {self.label}'s intervals: "
                f"too few for α = {alpha:g}, so each is the prior's whole range. Use more "
                f"simulations, or {remedy}."
            )

    def _promise(self, guarantee: Guarantee, claim: str, alpha: float | None) -> str:
        level = f"{100 * (1 - (alpha or self.alpha)):g}%"
        claim += f" {'close to' if self.neighbourhood else 'at least'} {level} of the time"
        if self.confidence:
            claim += f", with probability {self.confidence:g} for this very calibration set"
        scope = "Coverage is over the prior that made the calibration rows"
        if self.neighbourhood is not None:
            scope = "Coverage is among simulations near the observation that it was calibrated for"
        if self.dropped:
            scope += f", and for valid simulations only ({self.dropped:,} were dropped)"
        if guarantee == "none":
            return f"none: {self.method} is a baseline, not conformal calibration. {scope}."
        if guarantee == "approximate" and self.neighbourhood is None:
            claim = (
                f"coverage is close to {level}, but the same rows shaped the rule and set its "
                "cutoffs (--split gives the exact guarantee)"
            )
        if self.caveats:
            return f"in doubt: see the caveats. Only if they do not apply, {claim}. {scope}."
        return f"{guarantee}{' (finite-sample)' * (guarantee == 'exact')}: {claim}. {scope}."

    def _stored(self) -> tuple[Header, Arrays]:
        arrays = {"row_hashes": self.row_hashes, "typical_features": self.typical_features}
        arrays |= self.sightings | self.recipe.arrays
        targets = {}
        for name, calibrated in self.targets.items():
            rule, rule_arrays = calibrated.rule.state()
            arrays |= nest(self.recipe.target(name).group, rule_arrays)
            targets[name] = {
                "rule": rule,
                "guarantee": calibrated.guarantee,
                "notes": calibrated.notes,
                "raw_coverage": calibrated.raw_coverage,
            }
        settings = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        settings |= {"recipe": self.recipe.to_json(), "targets": targets, "caveats": self.caveats}
        if self.parameters is not None:
            settings[GROUP], own = self.parameters.state()
            arrays |= nest(GROUP, own)
        if self.neighbourhood is not None:
            settings[_NEAR], own = self.neighbourhood.state()
            arrays |= nest(_NEAR, own)
        return Header("calibrator", settings, self.provenance), arrays


def as_calibrator(source: Calibrator | PathLike) -> Calibrator:
    return as_result(source, Calibrator, Calibrator.load, "calibrate")
