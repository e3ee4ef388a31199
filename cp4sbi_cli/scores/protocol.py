"""What a score is: a function of θ, built from one row's posterior. Low means plausible."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from cp4sbi_cli.arrays import Array

# s(·; x): (n, k) points → (n,) scores.
ScoreFunction: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Evidence:
    """What one row's posterior offers a score."""

    x: Array
    draws: Array  # (L, k) kept apart from the draws that the score is ranked against
    log_prob: Callable[[Array], Array] | None = None
    tails: tuple[float, float] = (0.05, 0.95)
    bandwidth: str = "scott"  # the rule of the kde score


class Score(Protocol):
    """Builds s(·; x) for one row."""

    def __call__(self, evidence: Evidence, /) -> ScoreFunction: ...
