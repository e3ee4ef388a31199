"""Points in a region: the posterior's own, or uniform. Fewer come back if they are too rare."""

import math
from collections.abc import Callable

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.proposal import Proposal
from cp4sbi_cli.regions.region import Region

_ATTEMPTS_PER_POINT, _FEWEST_ATTEMPTS = 20_000, 200_000
_VALUES_PER_ROUND = 2**19
# The share of a region's volume that rejection may pass over, to bound the weights.
_EXCESS = 0.002
_COVERED, _WALKS = 0.98, 8


def posterior_samples(region: Region, n: int, more: Callable[[int], Array] | None) -> Array:
    """(≤ n, k) the row's draws that are inside, then those of `more`'s that are."""
    view, own = region.view, region.view.draws_inside(region.cutoff)
    if len(own) >= n:
        # Stored draws may be sorted, or one chain after another.
        return own[np.arange(n) * len(own) // n]
    if more is None or not len(view.seen.draws):
        return own

    def attempt(size: int) -> Array:
        draws = more(size)
        return draws[view.score(draws) <= region.cutoff]

    return np.concatenate([own, _collect(attempt, n - len(own), view.dim)])


def uniform_samples(region: Region, n: int) -> Array:
    """(≤ n, k) independent points; none where the region is empty, unbounded or unknown."""
    view, rng = region.view, region.rng(2)
    if region.draws_only or not math.isfinite(region.volume.log):
        return np.empty((0, view.dim))
    if view.dim == 1:
        starts, lengths = region.intervals[:, 0], np.diff(region.intervals)[:, 0]
        piece = rng.choice(len(starts), n, p=lengths / lengths.sum())
        return (starts[piece] + lengths[piece] * rng.random(n))[:, None]
    if region.exact is not None:
        return region.exact.uniform(n, rng)
    if region.cutoff < math.inf:
        return _proposed(region, n, rng)

    def attempt(size: int) -> Array:
        points = rng.uniform(view.low, view.high, (size, view.dim))
        return points[view.seen.contains(points)]

    return _collect(attempt, n, view.dim)


def _proposed(region: Region, n: int, rng: np.random.Generator) -> Array:
    survey, k = region.survey, region.view.dim
    if survey.proposal is None:
        return np.empty((0, k))
    points = _collect(_rejection(region, survey.proposal, rng), n, k)
    if survey.walkers is not None and survey.covered < _COVERED:
        # Each walks on its own into the parts that the proposal seldom reaches.
        homes = survey.walkers.homes(points)
        for _ in range(_WALKS):
            points = survey.walkers.walk(points, homes, rng)
    return points


def _rejection(
    region: Region, proposal: Proposal, rng: np.random.Generator
) -> Callable[[int], Array]:
    logs = np.sort(np.concatenate([cloud.log_weights for cloud in region.survey.clouds]))[::-1]
    weights = np.exp(logs - logs[0])
    excess = np.cumsum(weights) - weights * np.arange(1, len(weights) + 1)
    ceiling = logs[np.searchsorted(excess, _EXCESS * weights.sum()) - 1]
    k = region.view.dim

    def attempt(size: int) -> Array:
        cloud = proposal.cloud(rng.random((1, size, k + k % 2 + 1)), region.cutoff)
        return cloud.points[cloud.log_weights - ceiling > -rng.exponential(size=size)]

    return attempt


def _collect(attempt: Callable[[int], Array], n: int, k: int) -> Array:
    found, count, attempts = [np.empty((0, k))], 0, 0
    while count < n and attempts < _FEWEST_ATTEMPTS + _ATTEMPTS_PER_POINT * count:
        wanted = 1.2 * (n - count) * (attempts + 1) / (count + 1) + 16
        size = int(min(wanted, max(_VALUES_PER_ROUND // k, 1)))
        found.append(attempt(size))
        count, attempts = count + len(found[-1]), attempts + size
    return np.concatenate(found)[:n]
