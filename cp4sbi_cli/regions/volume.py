"""The volume of a region in any dimension, with its standard error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.proposal import Cloud, Proposal, find_proposal, spread_uniforms
from cp4sbi_cli.regions.shapes import closed_form, supported_share
from cp4sbi_cli.regions.view import View

# Independent point sets per batch: their scatter gives the standard error.
_SETS = 12
_MOST_POINTS = 2**17
_SUPPORT_POINTS = 2**14
# Stored draws vouch for a region only if this many of them lie beyond it.
_DRAWS_BEYOND = 5


@dataclass(frozen=True)
class Volume:
    """NaN where it cannot be known; +inf for an unbounded region."""

    log: float  # volumes in many dimensions leave the range of floats
    relative_error: float  # the standard error, as a share of the volume

    @property
    def value(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self.log))

    @property
    def error(self) -> float:
        return self.value * self.relative_error if self.relative_error else 0.0


@dataclass(frozen=True)
class Survey:
    """What measuring a region leaves behind. Closed forms leave no points."""

    volume: Volume
    proposal: Proposal | None = None
    clouds: tuple[Cloud, ...] = ()


UNKNOWN = Volume(math.nan, math.nan)


def default_precision(dim: int) -> float:
    """The relative standard error that is aimed for."""
    return 0.005 if dim <= 2 else 0.02


def volumes(
    view: View,
    cutoffs: Sequence[float] | Array,
    rng: np.random.Generator,
    precision: float | None = None,
) -> list[Volume]:
    """The volume of {θ : s(θ) ≤ t} within the support, for each cutoff t."""
    return [found.volume for found in survey(view, cutoffs, rng, precision)]


def survey(
    view: View,
    cutoffs: Sequence[float] | Array,
    rng: np.random.Generator,
    precision: float | None = None,
) -> list[Survey]:
    """Largest region first: its points cover the smaller ones, and often suffice for them."""
    precision = precision or default_precision(view.dim)
    found: dict[float, Survey] = {}
    last: Survey | None = None
    for cutoff in sorted({float(t) for t in cutoffs if not math.isnan(t)}, reverse=True):
        if (known := _without_search(view, cutoff, rng)) is not None:
            found[cutoff] = Survey(known)
            continue
        if last and (reused := _estimate(last.clouds, cutoff)).relative_error <= 1.5 * precision:
            found[cutoff] = Survey(reused, last.proposal, last.clouds)
            continue
        found[cutoff] = _sample(find_proposal(view, cutoff, rng), cutoff, rng, precision)
        last = found[cutoff] if found[cutoff].clouds else None
    return [found.get(float(cutoff), Survey(UNKNOWN)) for cutoff in cutoffs]


def _without_search(view: View, cutoff: float, rng: np.random.Generator) -> Volume | None:
    if view.discrete.any():
        return UNKNOWN
    if cutoff == math.inf:
        return _support(view, rng)
    if view.seen.function is None:
        return _from_stored(view, cutoff)
    if (exact := closed_form(view, cutoff, rng)) is not None:
        return Volume(exact.log_volume, 0.0)
    return UNKNOWN if view.dim > limits.SEARCH_DIMENSIONS else None


def _support(view: View, rng: np.random.Generator) -> Volume:
    if not view.bounded:
        return Volume(math.inf, 0.0)
    n = _SUPPORT_POINTS
    if not (share := supported_share(view, view.low, view.high, n, rng)):
        return UNKNOWN
    box = float(np.log(view.high - view.low).sum())
    return Volume(box + math.log(share), math.sqrt((1 - share) / (share * n)))


def _from_stored(view: View, cutoff: float) -> Volume:
    """E[1 / q] over the draws inside."""
    scores = view.seen.draw_scores
    inside = scores <= cutoff
    if not view.normalised or min(inside.sum(), (~inside).sum()) < _DRAWS_BEYOND:
        return UNKNOWN
    weights = np.exp(np.where(inside, scores - cutoff, -np.inf))
    return _mean_of(weights, cutoff)


def _sample(
    proposal: Proposal, cutoff: float, rng: np.random.Generator, precision: float
) -> Survey:
    if not proposal.settled:
        return Survey(UNKNOWN, proposal)
    k = proposal.view.dim
    clouds: list[Cloud] = []
    # Enough at once that stopping on a luckily small standard error does no harm.
    size, used = 768 if precision < 0.01 else 512 if precision < 0.03 else 64, 0
    most = _MOST_POINTS * min(default_precision(k) / precision, 1) ** 2 * min(20 / k, 1)
    while True:
        clouds.append(proposal.cloud(spread_uniforms(_SETS, size, k, rng), cutoff))
        used += _SETS * size
        volume = _estimate(clouds, cutoff)
        if volume.log == -math.inf and (len(clouds) > 2 or used >= most):
            return Survey(Volume(-math.inf, 0.0), proposal, tuple(clouds))
        if volume.relative_error <= precision or used >= most:
            return Survey(volume, proposal, tuple(clouds))
        growth = min(max((volume.relative_error / precision) ** 2 - 1, 0.4), 1.0)
        size = math.ceil(growth * used / _SETS)


def _estimate(clouds: Sequence[Cloud], cutoff: float) -> Volume:
    """Set i of every batch together make one of the independent estimates."""
    weighed = [cloud.weights(cutoff) for cloud in clouds]
    unit = max((unit for weights, unit in weighed if weights.any()), default=0.0)
    sums = sum(
        weights.reshape(_SETS, -1).sum(axis=1) * math.exp(min(own - unit, 0))
        for weights, own in weighed
    )
    return _mean_of(np.asarray(sums) * _SETS / sum(len(cloud.scores) for cloud in clouds), unit)


def _mean_of(estimates: Array, log_unit: float) -> Volume:
    if not (mean := estimates.mean()):
        return Volume(-math.inf, math.inf)
    error = estimates.std(ddof=1) / math.sqrt(len(estimates)) / mean
    return Volume(log_unit + math.log(mean), float(error))
