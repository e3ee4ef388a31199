"""Everything that decides a row's score. New rows must follow the calibration rows' recipe."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.repairs.carried import Carried
from cp4sbi_cli.scores.table import BANDWIDTHS, CUSTOM, SCORES
from cp4sbi_cli.scores.targets import Target

# The kind, and the fingerprint, of a posterior that is given as draws in the input file.
STORED = "stored draws"
FEWEST_DRAWS = 10

Probe = tuple[tuple[float, ...], tuple[float, ...]]


@dataclass(frozen=True)
class Recipe:
    posterior: str  # its fingerprint
    posterior_kind: str
    normalised: bool  # False: hpd scores differ by an unknown constant from row to row
    steps: int | None  # of the sampler's solver
    draws: int  # ranked against
    fit_draws: int  # further draws that define a sample-based score
    tails: tuple[float, float]
    custom_score: str | None  # the fingerprint of the user's score
    names: tuple[str, ...]  # the posterior's parameters
    x_shape: tuple[int, ...]
    targets: tuple[Target, ...]
    # The rest does not make two sets of scores incompatible.
    seed: int = field(compare=False)
    named: bool = field(compare=False)  # False: `names` are our defaults
    x_names: tuple[str, ...] | None = field(compare=False)
    input_dim: int = field(compare=False)  # columns of θ in the scored file
    input_columns: tuple[int, ...] = field(compare=False)  # those that the posterior models
    # A plugin can load new weights under unchanged code: one x, and its draws for that x.
    probe: Probe | None = field(compare=False)
    # Rules that format version 1 did not record. Each default is the rule of that version, and a
    # recipe names another only where it bears on the scores.
    bandwidth: str = "scott"  # of the kde score
    sampler: int = 1  # the revision of the posterior's sampler, or of the thinning of stored draws
    x_dtype: str = field(default="float32", compare=False)  # in which the posterior is given x
    # Float32 would blur these rows' x, so it is also kept, hashed and learned from as float64.
    x_needs_float64: bool = field(default=False, compare=False)
    bounds: tuple[tuple[float | None, float | None], ...] | None = None  # of the prior, if stated
    # The prior's ends for each column of the joint target; None if their quantiles are not kept.
    marginal_bounds: tuple[tuple[float | None, float | None], ...] | None = field(
        default=None, compare=False
    )
    repair: Carried | None = None  # `posterior` is then what it corrects

    def __post_init__(self) -> None:
        limits.check("--draws", max(self.draws, self.fit_draws), limits.DRAWS)
        values = self.all_draws * len(self.names)
        limits.check("Draws × parameters per row", values, limits.DRAW_VALUES)
        if unknown := {target.score for target in self.targets} - {*SCORES, CUSTOM}:
            raise InputError(f"The score {min(unknown)} is newer than this release. Upgrade.")
        if self.bandwidth not in BANDWIDTHS:
            raise InputError(f"The kde rule {self.bandwidth} is newer than this release. Upgrade.")

    @property
    def all_draws(self) -> int:
        return self.draws + self.fit_draws

    @property
    def repaired(self) -> bool:
        return self.repair is not None and bool(self.repair.changes)

    @property
    def reshaped(self) -> bool:
        """Whether a repair gives the posterior a density and any number of draws."""
        return self.repair is not None and self.repair.reshapes

    @property
    def arrays(self) -> Arrays:
        """What a file must hold beside `to_json()`."""
        return self.repair.arrays if self.repair else {}

    @property
    def joint_bounds(self) -> Array:
        """(k, 2) `marginal_bounds`, infinite where none is known."""
        unknown = [(None, None)] * len(self.targets[0].columns)
        ends = np.array(self.marginal_bounds or unknown, dtype=float)
        return np.where(np.isnan(ends), [-np.inf, np.inf], ends)

    def target(self, name: str) -> Target:
        for target in self.targets:
            if target.name == name:
                return target
        known = "; ".join(target.name for target in self.targets[:20])
        raise InputError(f"There is no target {name!r}. The targets are: {known}.")

    def difference(self, other: "Recipe", seeds: bool = False) -> str | None:
        """The first setting that keeps the two recipes' scores from being pooled or compared."""
        for name in (f.name for f in fields(self) if f.compare or (seeds and f.name == "seed")):
            ours, theirs = getattr(self, name), getattr(other, name)
            if ours != theirs:
                return f"{name.replace('_', ' ')}: {_brief(ours)} against {_brief(theirs)}"
        if self.x_dtype != other.x_dtype and (self.x_needs_float64 or other.x_needs_float64):
            return f"x, which float32 blurs: {self.x_dtype} against {other.x_dtype}"
        if self.x_names and other.x_names and self.x_names != other.x_names:
            return f"the columns of x: {_brief(self.x_names)} against {_brief(other.x_names)}"
        if self.probe and other.probe and self.probe[0] == other.probe[0]:
            return None if same_draws(self.probe[1], other.probe[1]) else "the plugin's draws"
        return None

    def to_json(self) -> dict[str, Any]:
        repair = self.repair and self.repair.to_json()
        return asdict(replace(self, repair=None)) | {"repair": repair}

    @classmethod
    def from_json(cls, stored: dict[str, Any], arrays: Arrays | None = None) -> "Recipe":
        targets = tuple(Target(**_frozen(target)) for target in stored["targets"])
        repair = stored.get("repair") and Carried.from_json(stored["repair"], arrays or {})
        return cls(**{**_frozen(stored), "targets": targets, "repair": repair})


def same_draws(ours: tuple[float, ...], theirs: tuple[float, ...]) -> bool:
    """Equal up to the rounding that differs between machines."""
    return len(ours) == len(theirs) and all(
        abs(a - b) <= 1e-3 * (abs(a) + abs(b)) + 1e-4 * (max(ours) - min(ours))
        for a, b in zip(ours, theirs, strict=True)
    )


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _brief(value: Any) -> str:
    if isinstance(value, tuple) and value and isinstance(value[0], Target):
        value = "; ".join(f"{t.score} of {', '.join(t.labels)}" for t in value)
    return str(value)[:80]
