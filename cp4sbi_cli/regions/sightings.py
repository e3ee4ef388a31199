"""Where the calibration rows' own θ fell, seen from their posteriors.

A calibrated region holds most of them. So they show where to look for parts of a region that no
draw is near, and whether a search has left such a part out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array, Arrays, nest, unnest
from cp4sbi_cli.scores.recipe import STORED, Recipe
from cp4sbi_cli.scores.summaries import Scored
from cp4sbi_cli.scores.targets import JOINT

_GROUP = "sightings"
_MOST_ROWS = 2_000
# A stray θ lies this many standard deviations from its posterior's mean, on some axis.
_STRAY = 5.0
# A search has missed if this share of like rows have strays this many times beyond its reach.
_MISSED_SHARE, _FEWEST_MISSED, _BEYOND = 0.05, 5, 3.0
_FEWEST_ALIKE = 100


@dataclass(frozen=True)
class Sightings:
    """Of one target, for n rows in random order."""

    theta: Array  # (n, k)
    mean: Array  # (n, k) of each row's draws
    spread: Array  # (n, k)
    excess: Array  # (n,) the score of θ, less the mean score of the row's draws

    @classmethod
    def of(cls, stored: Arrays, recipe: Recipe) -> dict[str, "Sightings"]:
        """Each target's, from what `record_sightings` gave; none if that is nothing."""
        arrays, joint, found = unnest(_GROUP, stored), recipe.target(JOINT).labels, {}
        for i, target in enumerate(recipe.targets if arrays else ()):
            columns = [joint.index(label) for label in target.labels]
            theta, mean, spread = (arrays[name][:, columns] for name in ("theta", "mean", "spread"))
            found[target.name] = cls(theta, mean, spread, arrays["excess"][:, i])
        return found

    @cached_property
    def span(self) -> Array:
        """(2, k) the least and greatest θ."""
        return np.array([self.theta.min(axis=0), self.theta.max(axis=0)])

    @cached_property
    def any_strays(self) -> bool:
        return bool((self._distances > _STRAY).any())

    def guesses(self, mean: Array, spread: Array, n: int) -> Array:
        """(≤ 4n, k) places for the θ of a row whose draws have this mean and spread.

        They are the θ of any rows and of the most alike, and the offsets of the most alike strays,
        as they are and in units of the spread.
        """
        apart, strays = self._apart(mean), np.flatnonzero(self._distances > _STRAY)
        alike = np.argpartition(apart, min(n, len(apart)) - 1)[:n]
        strays = strays[np.argsort(apart[strays])[:n]]
        offsets = self.theta[strays] - self.mean[strays]
        scaled = offsets / self.spread[strays] * spread
        moved = mean + np.concatenate([offsets, scaled])
        return np.concatenate([self.theta[:n], self.theta[alike], moved])

    def show_a_miss(self, draws: Array, excess: float, found: Array) -> bool:
        """Whether like rows had θ that scored within `excess`, yet lay far beyond all `found`."""
        distances = self._distances
        far = (self.excess <= excess) & (distances > _STRAY)
        if far.sum() < _FEWEST_MISSED:
            return False
        reach = (np.abs(found - draws.mean(axis=0)) / draws.std(axis=0)).max()
        alike = np.argsort(self._apart(draws.mean(axis=0)))[: max(len(far) // 4, _FEWEST_ALIKE)]
        missed = (far & (distances > _BEYOND * reach))[alike]
        return bool(missed.sum() >= max(_MISSED_SHARE * len(alike), _FEWEST_MISSED))

    @cached_property
    def _distances(self) -> Array:
        """(n,) of θ from the mean, in standard deviations; 0 on an axis without spread."""
        spread = np.where(self.spread > 0, self.spread, np.inf)
        return (np.abs(self.theta - self.mean) / spread).max(axis=1)

    @cached_property
    def _scaled_means(self) -> tuple[Array, Array]:
        """(k, n) in units of θ's own spread, and (k, 1) those units."""
        unit = np.maximum(self.theta.std(axis=0), 1e-300)[:, None]
        return np.ascontiguousarray(self.mean.T) / unit, unit

    def _apart(self, mean: Array) -> Array:
        """(n,) how unlike each row is: the squared distance between the posteriors' means."""
        scaled, unit = self._scaled_means
        offsets = scaled - mean[:, None] / unit
        return np.einsum("kn,kn->n", offsets, offsets)


def record_sightings(scores: Arrays, recipe: Recipe, rng: np.random.Generator) -> Arrays:
    """What a calibrator keeps of the arrays of a scores file; nothing if no search can use it."""
    searched = [
        len(target.labels) <= limits.SEARCH_DIMENSIONS
        and (recipe.posterior != STORED or target.score != "hpd")
        for target in recipe.targets
    ]
    theta = scores.get(f"{recipe.target(JOINT).group}/theta")
    if theta is None or not any(searched):
        return {}
    rows = rng.permutation(np.flatnonzero(~scores["flagged"]))[:_MOST_ROWS]
    joint = Scored.of(scores, recipe, JOINT)
    tables = (Scored.of(scores, recipe, target.name) for target in recipe.targets)
    excess = np.column_stack([(table.score - table.score_mean)[rows] for table in tables])
    arrays = {"theta": theta[rows], "mean": joint.mean[rows], "spread": joint.spread[rows]}
    return nest(_GROUP, arrays | {"excess": np.minimum(excess, 1e38).astype(np.float32)})


def stored_sightings(arrays: Arrays) -> Arrays:
    """Those among a calibrator's arrays."""
    return nest(_GROUP, unnest(_GROUP, arrays))
