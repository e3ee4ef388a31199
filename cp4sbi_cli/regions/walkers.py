"""Random walks that leave the uniform distribution on a region unchanged.

They need no proposal that covers the region, so they reach into small islands and long thin arms.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.arms import find_arms
from cp4sbi_cli.regions.mixture import Mixture, blend, fit_mixture
from cp4sbi_cli.regions.view import View, within

_WALKERS, _PER_DIMENSION = 1_024, 10
_CHORDS = 3.0 ** np.arange(-18, 8)
_STEPS_PER_DIMENSION = 6


@dataclass(frozen=True)
class Walkers:
    """As many on each of a region's islands. Their spread there sets the size of the steps."""

    view: View
    cutoff: float
    points: Array  # (P, W, k)
    least: Array  # (P, k) how far an island is known to reach along each axis
    centre: Array  # (k,)
    tips: Array  # (·, k) of the arms that go out from there

    @classmethod
    def on(
        cls, view: View, cutoff: float, islands: list[Array], rng: np.random.Generator
    ) -> "Walkers":
        """From each island's (·, k) known points, the best first."""
        count = max(_WALKERS // len(islands), _PER_DIMENSION * view.dim)
        points = np.array(
            [own[rng.permutation(max(count, len(own))) % len(own)][:count] for own in islands]
        )
        least = np.array([_chords(view, cutoff, own[0]) for own in islands])
        return cls(view, cutoff, points, least, *find_arms(view, cutoff))

    def spread(self, rounds: int, rng: np.random.Generator) -> "Walkers":
        """Further over their islands, with steps that grow as they do."""
        islands, count, k = self.points.shape
        walkers, homes = self, np.repeat(np.arange(islands), count)
        for _ in range(rounds):
            moved = walkers.walk(walkers.points.reshape(-1, k), homes, rng)
            walkers = replace(walkers, points=moved.reshape(self.points.shape))
        return walkers

    def walk(self, points: Array, homes: Array, rng: np.random.Generator) -> Array:
        """(n, k) points on the islands `homes`, after a few steps for each dimension.

        Steps go by turns along an axis, along an arm, and along the line between two walkers.
        """
        (n, k), count = points.shape, self.points.shape[1]
        points, scales = points.copy(), np.maximum(self.points.std(axis=1), self.least / 4)[homes]
        for step in range(_STEPS_PER_DIMENSION * k):
            if step % 3 == 0:
                moves, j = np.zeros((n, k)), step // 3 % k
                moves[:, j] = scales[:, j] * rng.normal(size=n) * 10 ** rng.uniform(-1, 0.8, n)
            elif step % 3 == 1 and len(self.tips):
                arms = self.tips[rng.integers(len(self.tips), size=n)] - self.centre
                moves = arms * rng.normal(size=(n, 1)) * 10 ** rng.uniform(-2, -0.3, (n, 1))
            else:
                first, second = self.points[homes, rng.integers(count, size=(2, n))]
                moves = (first - second) * 10 ** rng.uniform(-1.3, 0, (n, 1))
            taken = within(self.view.score(points + moves), self.cutoff)
            points[taken] += moves[taken]
        return points

    @cached_property
    def shapes(self) -> list[Mixture]:
        return [fit_mixture(own, np.ones(len(own))) for own in self.points]

    def mixture(self) -> Mixture:
        """Half by the islands' sizes and half evenly, since sizes are rough."""
        sizes = np.array([shape.log_size() for shape in self.shapes])
        shares = np.exp(sizes - np.logaddexp.reduce(sizes)) + 1 / len(sizes)
        return blend(*zip(shares, self.shapes, strict=True))

    def homes(self, points: Array) -> Array:
        """(n,) the island that each point is on."""
        return np.argmax([shape.log_density(points) for shape in self.shapes], axis=0)


def _chords(view: View, cutoff: float, point: Array) -> Array:
    """(k,) how far the region goes on from a point along each axis, to within a factor of 3."""
    k, lengths = view.dim, _CHORDS[:, None] * view.seen.draws.std(axis=0)
    moves = np.array([1, -1])[:, None, None, None] * lengths[:, :, None] * np.eye(k)
    inside = within(view.score((point + moves).reshape(-1, k)), cutoff).reshape(2, -1, k)
    runs = np.logical_and.accumulate(inside, axis=1).sum(axis=1).max(axis=0)
    return lengths[np.maximum(runs - 1, 0), np.arange(k)]
