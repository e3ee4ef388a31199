"""What a calibration method is: from scored rows, a rule that gives t(x) in score units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.scores.summaries import Scored

# exact: finite-sample. approximate: rows both shape the rule and set its cutoffs.
Guarantee = Literal["exact", "approximate", "none"]

# A rule or a shape as it is stored: JSON, whose "kind" picks the reader, and numeric arrays.
State = tuple[dict[str, Any], Arrays]


class UnsupportedLevel(InputError):
    """The rule has too few rows or draws for this α, or is tied to another."""


def check_share(option: str, value: float) -> None:
    """Refuse a probability or fraction outside (0, 1)."""
    if not 0 < value < 1:
        raise InputError(f"{option} is {value:g}; it must lie strictly between 0 and 1.")


@dataclass(frozen=True)
class Options:
    """The user's choices. None or empty leaves a choice to the method."""

    alpha: float = 0.1
    seed: int = 0
    confidence: float | None = None
    min_leaf: int | None = None
    split: float | None = None  # the share of rows that learn the shape
    cross_fit: bool = False
    groups: tuple[str, ...] = ()  # "name=condition on x"
    learn_from: Scored | None = None  # other rows that learn the shape

    def __post_init__(self) -> None:
        for name in ("alpha", "confidence", "split"):
            if (value := getattr(self, name)) is not None:
                check_share(f"--{name}", value)
        if self.min_leaf is not None and self.min_leaf < 1:
            raise InputError(f"--min-leaf is {self.min_leaf}; it must be at least 1.")
        if self.seed < 0:
            raise InputError(f"--seed is {self.seed}; it must not be negative.")
        if (self.split is not None) + self.cross_fit + (self.learn_from is not None) > 1:
            raise InputError("Choose one of --split, --cross-fit and --learn-from.")


@dataclass(frozen=True)
class Leaf:
    """A group of observations that share one calibrated cutoff."""

    rule: str  # readable, such as "x0 ≤ 0.31"
    size: int  # the rows that set the cutoff
    rank: int | None  # the cutoff's rank among them, for conformal rules
    cutoff: float
    scale: str  # what the cutoff is measured in


class Rule(Protocol):
    """A fitted method. It is never shown a flagged row, and never reads `score` or `rank`."""

    def cutoffs(self, rows: Scored, alpha: float) -> Array:
        """(N,) cutoffs in score units. Raises `UnsupportedLevel`."""

    def leaf_of(self, rows: Scored) -> Array:
        """(N,) each row's index in `leaves`."""

    def leaves(self, alpha: float) -> list[Leaf]:
        """At least one leaf. Raises `UnsupportedLevel`."""

    def state(self) -> State: ...


@dataclass(frozen=True)
class Fitted:
    rule: Rule
    guarantee: Guarantee
    notes: tuple[str, ...] = ()  # what the method chose, in sentences for the user


@dataclass(frozen=True)
class Method:
    fit: Callable[[Scored, Options], Fitted]
    options: tuple[str, ...] = ()  # the fields of `Options` that it takes, beside alpha and seed
    rank_based: bool = False  # it works where `Scored.comparable` is False
