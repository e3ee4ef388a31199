"""The repair file: a learned correction, the posterior that it is for, and what it gained."""

from dataclasses import asdict, dataclass, field

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.repairs.carried import Carried
from cp4sbi_cli.repairs.gain import Gain
from cp4sbi_cli.reports.blocks import Block
from cp4sbi_cli.results.arguments import as_result
from cp4sbi_cli.results.describe.repair import repair_blocks
from cp4sbi_cli.results.printable import Printable
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.storage.provenance import Provenance
from cp4sbi_cli.storage.store import Header, damage_in, read_stored, write_stored


@dataclass(frozen=True)
class Findings:
    """What learning found, on the rows that it held out."""

    rows: int  # the held-out ones included
    held_out: int
    gain: Gain  # of the whole repair
    left_alone: tuple[str, ...] = ()  # discrete or constant parameters
    shape_gain: Gain | None = None  # the part of it that is owed to the shape
    kept_shape: float = 0.0  # the share of rows that could not be reshaped
    # Added to the gain to decide, where only that made it clear: the rows trained the posterior.
    allowance: float = 0.0


@dataclass(frozen=True, repr=False)
class Repair(Printable):
    """A correction of one posterior, for `score(…, repair=…)`."""

    carried: Carried
    recipe: Recipe  # of the unrepaired posterior
    findings: Findings
    provenance: Provenance
    label: str = field(default="the repair", compare=False)  # how messages name it

    @classmethod
    def load(cls, path: PathLike) -> "Repair":
        header, arrays = read_stored(path, "repair")
        with damage_in(path):
            found = dict(header.settings["findings"])
            gains = {name: found[name] and Gain(**found[name]) for name in ("gain", "shape_gain")}
            findings = Findings(**{**found, **gains, "left_alone": tuple(found["left_alone"])})
            carried = Carried.from_json(header.settings["repair"], arrays)
            recipe = Recipe.from_json(header.settings["recipe"])
        return cls(carried, recipe, findings, header.provenance, str(path))

    def save(self, output: PathLike, force: bool = False) -> None:
        settings = {
            "repair": self.carried.to_json(),
            "recipe": self.recipe.to_json(),
            "findings": asdict(self.findings),
        }
        write_stored(
            output, Header("repair", settings, self.provenance), self.carried.arrays, force
        )

    @property
    def changes(self) -> str:
        """What it corrects, in words; empty if it leaves the posterior as it is."""
        return self.carried.changes

    @property
    def gain(self) -> float:
        """The mean rise in the log-density of the true θ, on held-out rows."""
        return self.findings.gain.mean

    def _blocks(self) -> list[Block]:
        return repair_blocks(self)


def as_repair(source: Repair | PathLike) -> Repair:
    return as_result(source, Repair, Repair.load, "repair")
