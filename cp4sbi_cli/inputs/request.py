"""What is asked of an input."""

from dataclasses import dataclass

from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.rows import Expected, Role
from cp4sbi_cli.inputs.vocabulary import PROPOSED, Kind

_NEEDED: dict[Role, tuple[Kind, ...]] = {
    "simulations": ("theta", "x"),
    "observations": ("x",),
    "reference": ("x", "reference_draws"),
    "points": ("theta",),
}


@dataclass(frozen=True)
class Request:
    """The role of an input, what the posterior says of it, and what the user says."""

    role: Role
    expected: Expected
    options: ReadOptions

    @property
    def needed(self) -> tuple[Kind, ...]:
        """The arrays that it must have."""
        stored = self.expected.draws and self.role != "points"
        return (*_NEEDED[self.role], "draws") if stored else _NEEDED[self.role]

    @property
    def wanted(self) -> tuple[Kind, ...]:
        """Those, and the ones that are used if they are there."""
        theta: tuple[Kind, ...] = ("theta",) if self.role == "observations" else ()
        densities: tuple[Kind, ...] = ("draws_log_prob", "theta_log_prob")
        proposed = PROPOSED if self.role == "simulations" else ()
        return (*theta, *self.needed, *(densities if "draws" in self.needed else ()), *proposed)

    def key(self, kind: Kind) -> str | None:
        """Where the user says that an array is."""
        return {
            "theta": self.options.theta_key,
            "x": self.options.x_key,
            "draws": self.options.draws_key,
            "reference_draws": self.options.reference_key,
        }.get(kind)

    def columns(self, kind: Kind) -> tuple[str, ...] | None:
        """The columns that the user lists for an array."""
        return self.options.x_columns if kind == "x" else self.options.theta_columns

    def names(self, kind: Kind) -> tuple[str, ...] | None:
        """The columns that the posterior or the calibrator knows for an array."""
        return self.expected.x_names if kind == "x" else self.expected.names


def columns_flag(kind: Kind) -> str:
    """The option that lists an array's columns."""
    return "--x-columns" if kind == "x" else "--theta-columns"
