"""One observation's posterior and score, as the geometry of its regions needs them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from cp4sbi_cli.arrays import Array, are_whole
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.regions.scouting import Scout
from cp4sbi_cli.regions.sightings import Sightings
from cp4sbi_cli.scores.protocol import ScoreFunction
from cp4sbi_cli.scores.whitening import Whitening

_GUESSES = 32
# With no word of the prior, scouts go this many standard deviations from the draws.
_BLIND_REACH = 100.0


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
    score_name: str | None = None
    sightings: Sightings | None = None
    # More points (n, k) and their scores (n,), such as the true θ, for the search to start from.
    witnesses: tuple[Array, Array] | None = None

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
        most = max(len(draws) // 50, 1)
        first = draws[: most + 2].T.tolist()
        # These few clear nearly every continuous posterior.
        if all(len(set(own)) > most and own[0] % 1 for own in first):
            return np.zeros(self.dim, dtype=bool)
        distinct = 1 + (np.diff(np.sort(draws, axis=0), axis=0) != 0).sum(axis=0)
        return are_whole(draws) | (distinct <= most)

    @cached_property
    def whitening(self) -> Whitening:
        """Of the draws."""
        return Whitening.of(self.seen.draws)

    @property
    def searchable(self) -> bool:
        """Whether the score means something between and beyond the draws."""
        return self.seen.function is not None and not self.discrete.any()

    @property
    def is_density(self) -> bool:
        """Whether the score is −log of the draws' own normalised density."""
        return self.normalised and (self.score_name == "hpd" or self.seen.function is None)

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

    @cached_property
    def known(self) -> tuple[Array, Array]:
        """(n, k) points and their (n,) scores: the draws, then the witnesses and scouts."""
        parts = [(self.seen.draws, self.seen.draw_scores), self.witnesses, self._scouted()]
        points, scores = zip(*filter(None, parts), strict=True)
        return np.hstack([part.T for part in points]).T, np.concatenate(scores)

    def known_inside(self, cutoff: float) -> Array:
        points, scores = self.known
        return chosen(points, within(scores, cutoff))

    def found_inside(self, cutoff: float) -> Array:
        """Those of them that are not draws."""
        points, scores = (array[len(self.seen.draws) :] for array in self.known)
        return points[within(scores, cutoff)]

    def misses_shown(self, cutoff: float, found: Callable[[], Array]) -> bool:
        """Whether the calibration rows show that the region goes far beyond these (·, k) points."""
        if self.sightings is None or not self.sightings.any_strays or not len(points := found()):
            return False
        excess = cutoff - self.seen.draw_scores.mean()
        return self.sightings.show_a_miss(self.seen.draws, excess, points)

    def _scouted(self) -> tuple[Array, Array] | None:
        draws = self.seen.draws
        if not (self.searchable and len(draws)):
            return None
        mean, spread = self.whitening.mean, draws.std(axis=0)
        # A score made of kernels may have an island around each outlying one.
        centres = getattr(self.seen.function, "centres", draws[:0])
        remote = np.argsort(-(np.abs(centres - mean) / spread).max(axis=1))[:_GUESSES]
        guesses = centres[remote]
        if self.sightings is None:
            span = np.array([mean, -mean]) + _BLIND_REACH * spread * np.array([[[-1]], [[1]]])
            span = np.vstack([*span, guesses])
        else:
            guesses = np.vstack([guesses, self.sightings.guesses(mean, spread, _GUESSES)])
            span = np.vstack([guesses, draws.min(axis=0), draws.max(axis=0), self.sightings.span])
        low, high = self.interior
        ends = np.clip([span.min(axis=0), span.max(axis=0)], low, high)
        low, high = np.where(np.isfinite([low, high]), [low, high], ends)
        thorough = self.sightings is None or self.sightings.any_strays
        scout = Scout(self.score, draws, self.seen.draw_scores, self.whitening, low, high, thorough)
        try:
            return scout.look(guesses)
        except InputError:
            # The user's code need not take values far from any that its posterior gives.
            return None


def chosen(points: Array, mask: Array) -> Array:
    """points[mask], laid out by columns: NumPy is several times slower along a few values."""
    return points.T.compress(mask, axis=1).T


def within(scores: Array, cutoff: Array | float) -> Array:
    """Which scores are finite and at most the cutoff."""
    return (scores <= cutoff) & (scores < np.inf)
