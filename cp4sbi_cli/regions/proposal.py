"""A distribution that covers a whole region, found by adaptive importance sampling.

The posterior itself will not do: a calibrated region can lie far beyond every draw.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.dome import Dome
from cp4sbi_cli.regions.mixture import Mixture, blend, effective_size, fit_mixture
from cp4sbi_cli.regions.view import View, chosen, within

_ROUNDS = 16
_WIDENINGS, _WIDENING = 40, 1.5
# The share of points spread over the whole support, to meet parts that no draw is near.
_BOX_SHARE = 0.1


@dataclass(frozen=True)
class Cloud:
    """Scored points. Weighted, those within a cutoff are uniform in its region."""

    points: Array  # (n, k)
    scores: Array  # (n,)
    log_weights: Array  # (n,) −log of the proposal's density; −inf where it was not needed
    sets: int  # independent runs of equal length: their scatter gives the standard error

    def logs(self, cutoff: float) -> Array:
        """(n,) log-weights; −inf outside the region."""
        return np.where(within(self.scores, cutoff), self.log_weights, -np.inf)

    def weights(self, cutoff: float) -> tuple[Array, float]:
        """(n,) weights of at most 1, zero outside the region, and the log of their unit."""
        logs = self.logs(cutoff)
        unit = float(logs.max()) if np.isfinite(logs).any() else 0.0
        return np.exp(logs - unit), unit

    def inside(self, cutoff: float) -> Array:
        return chosen(self.points, within(self.scores, cutoff))


@dataclass(frozen=True)
class Proposal:
    view: View
    shape: Mixture | Dome
    box_share: float
    settled: bool = True  # False: the region was still growing when the search ended

    def cloud(self, uniforms: Array, cutoff: float) -> Cloud:
        """Points from (sets, n, > k) uniforms, weighted where they score within `cutoff`."""
        points = self.place(uniforms.reshape(-1, uniforms.shape[-1]))
        scores = self.view.score(points)
        log_weights = np.full(len(points), -np.inf)
        inside = within(scores, cutoff)
        log_weights[inside] = self.log_weights(chosen(points, inside))
        return Cloud(points, scores, log_weights, len(uniforms))

    def place(self, uniforms: Array) -> Array:
        view, k = self.view, self.view.dim
        choices = (uniforms[:, 0] - self.box_share) / (1 - self.box_share)
        points = self.shape.place(choices, _normals(uniforms[:, 1:])[:, :k])
        if (boxed := choices < 0).any():
            points[boxed] = view.low + (view.high - view.low) * uniforms[boxed, 1 : k + 1]
        return points

    def log_weights(self, points: Array) -> Array:
        """(n,) −log of its density at points in the support."""
        density = self.shape.log_density(points) + math.log1p(-self.box_share)
        if not self.box_share:
            return -density
        box = math.log(self.box_share) - np.log(self.view.high - self.view.low).sum()
        return -np.logaddexp(density, box)


def spread_uniforms(sets: int, n: int, k: int, rng: np.random.Generator) -> Array:
    """(sets, n, ·) uniforms for k dimensions: independent sets, each spread evenly.

    They are randomly shifted Kronecker sequences, so estimates stay unbiased.
    """
    steps = np.r_[1 / n, _kronecker(k + k % 2)]
    shifts = rng.random((sets, len(steps))).T[:, :, None]
    shifts[0] /= n
    values = np.add(steps[:, None, None] * np.arange(n), shifts, order="C")
    values -= np.floor(values)
    return values.transpose(1, 2, 0)


def plain_proposal(view: View, cutoff: float) -> Proposal | None:
    """One that needs no search, if the draws suggest that the region is nearly an ellipsoid."""
    dome = Dome.around(view, cutoff)
    return None if dome is None else Proposal(view, dome, _BOX_SHARE * view.bounded)


def find_proposal(view: View, cutoff: float, rng: np.random.Generator) -> Proposal:
    """Start from the draws; then refit, round by round, to the points that fall in the region."""
    k, seen = view.dim, view.seen
    fewest, n = 12 * k + 24, max(512, 200 * k)
    seeds = seen.draws[seen.draw_scores <= _workable(seen.draw_scores, cutoff, fewest)][: 2 * n]
    first = fit_mixture(seeds, np.ones(len(seeds)))
    if len(seeds) > 0.98 * min(len(seen.draws), 2 * n):
        first = _reaching(view, first, cutoff, rng)
    mixture, box_share = first, _BOX_SHARE if view.bounded else 0.0
    history: list[float] = []
    for _ in range(_ROUNDS):
        proposal = Proposal(view, guarded(mixture, first), box_share)
        cloud = proposal.cloud(spread_uniforms(1, n, k, rng), np.inf)
        level = _workable(cloud.scores, cutoff, fewest)
        weights, unit = cloud.weights(level)
        inside = weights > 0
        if inside.sum() <= k + 1:
            return proposal
        history.append(unit + math.log(weights.sum()))
        mixture = fit_mixture(cloud.points[inside], _tempered(weights[inside], fewest))
        if view.bounded:
            filled = math.exp(min(history[-1] - np.log(view.high - view.low).sum(), 50)) / n
            box_share = min(max(filled, _BOX_SHARE), 0.9)
        efficiency = effective_size(weights) / n
        steady = len(history) > 2 and np.ptp(history[-3:]) < 0.2 + 0.02 * k
        if (level == cutoff and efficiency > 0.35) or (steady and efficiency > 0.02):
            return Proposal(view, guarded(mixture, first), box_share)
    growing = not view.bounded and history[-1] > max(history[: _ROUNDS // 2]) + 2
    return Proposal(view, guarded(mixture, first), box_share, settled=not growing)


def _workable(scores: Array, cutoff: float, fewest: int) -> float:
    """The cutoff, raised if need be until enough points are inside to fit to."""
    rank = min(fewest, len(scores)) - 1
    return max(cutoff, float(np.partition(scores, rank)[rank]))


def _reaching(view: View, mixture: Mixture, cutoff: float, rng: np.random.Generator) -> Mixture:
    """Widen the draws' shape until it spills over the region's edge."""
    for _ in range(_WIDENINGS):
        points = Proposal(view, mixture, 0.0).place(spread_uniforms(1, 64, view.dim, rng)[0])
        if within(view.score(points), cutoff).mean() < 0.9:
            break
        mixture = mixture.widened(_WIDENING)
    return mixture


def guarded(mixture: Mixture, first: Mixture | None = None) -> Mixture:
    """With wider copies to find what lies beyond, and the first fit so that no mode is lost."""
    wide = mixture.widened(1 + 2 / math.sqrt(mixture.means.shape[1]))
    return blend((0.75, mixture), (0.15, wide), *([(0.1, first)] if first else []))


def _tempered(weights: Array, fewest: int) -> Array:
    """Flatten the weights until they are worth enough points to fit to."""
    for _ in range(20):
        if effective_size(weights) >= min(max(fewest, len(weights) / 4), len(weights) / 2):
            break
        weights = weights**0.8
    return weights


@functools.cache
def _kronecker(dim: int) -> Array:
    """Powers of the generalised golden ratio, whose multiples fill the unit cube evenly."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return ratio ** -np.arange(1.0, dim + 1)


def _normals(uniforms: Array) -> Array:
    """Box and Muller's transform of (n, 2m) uniforms."""
    radius = np.sqrt(-2 * np.log(np.subtract(1, uniforms.T[0::2], order="C")))
    angle = np.multiply(2 * np.pi, uniforms.T[1::2], order="C").astype(np.float32)
    return np.vstack([radius * np.cos(angle), radius * np.sin(angle)]).T
