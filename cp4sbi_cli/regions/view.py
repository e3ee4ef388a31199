"""One observation's posterior and score, as the geometry of its regions needs them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.protocol import ScoreFunction


class Seen(Protocol):
    """One row's posterior through one target. The row code's `RowTarget` is one."""

    @property
    def draws(self) -> Array: ...

    @property
    def draw_scores(self) -> Array: ...

    @property
    def function(self) -> ScoreFunction | None: ...

    @property
    def contains(self) -> Callable[[Array], Array]: ...

    def score(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class View:
    seen: Seen
    low: Array  # (k,) a box around the support, infinite where none is known
    high: Array  # (k,)
    normalised: bool = True  # stored log-densities integrate to 1

    @property
    def dim(self) -> int:
        return len(self.low)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.high - self.low).all())

    @cached_property
    def discrete(self) -> Array:
        """(k,) the columns that are constant or take separate values, judging by the draws."""
        draws = self.seen.draws
        if not len(draws):
            return np.zeros(self.dim, dtype=bool)
        distinct = 1 + (np.diff(np.sort(draws, axis=0), axis=0) != 0).sum(axis=0)
        # Every large float32 is a whole number.
        counts = ((draws == np.round(draws)) & (np.abs(draws) < 2**20)).all(axis=0)
        return counts | (distinct <= max(len(draws) // 50, 1))

    @property
    def searchable(self) -> bool:
        """Whether the score means something between and beyond the draws."""
        return self.seen.function is not None and not self.discrete.any()

    @cached_property
    def interior(self) -> tuple[Array, Array]:
        """The box, drawn in by a rounding error: an open end is itself outside the support."""
        ends = np.array([self.low, self.high])
        hair = np.where(np.isfinite(ends), 2e-7 * np.abs(ends) + 1e-37, 0.0)
        return self.low + hair[0], self.high - hair[1]

    def score(self, points: Array) -> Array:
        """(n, k) → (n,); +inf outside the support."""
        # The search goes far past where a network or a plugin was meant to be asked.
        with np.errstate(all="ignore"):
            return self.seen.score(points)

    def holds(self, points: Array, scores: Array, cutoff: float) -> Array:
        """(n,) whether scored points are in the region; an infinite cutoff gives the support."""
        return self.seen.contains(points) if cutoff == np.inf else scores <= cutoff

    def draws_inside(self, cutoff: float) -> Array:
        return self.seen.draws[self.seen.draw_scores <= cutoff]


def within(scores: Array, cutoff: Array | float) -> Array:
    """Which scores are finite and at most the cutoff."""
    return (scores <= cutoff) & (scores < np.inf)
