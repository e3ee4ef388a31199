"""Estimates of a region's volume from weighted points, with their standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.regions.proposal import Cloud
from cp4sbi_cli.regions.view import View

# Draws vouch for a region only if this many of them lie in it, and as many beyond it.
DRAWS_BEYOND = 5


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


UNKNOWN, EMPTY = Volume(math.nan, math.nan), Volume(-math.inf, 0.0)


def from_clouds(clouds: Sequence[Cloud], cutoff: float, ceiling: float = math.inf) -> Volume:
    """Of the part of the region whose log-weights are at most `ceiling`."""
    logs = np.hstack([cloud.logs(cutoff).reshape(cloud.sets, -1) for cloud in clouds])
    logs[logs > ceiling] = -np.inf
    if (unit := float(logs.max())) == -math.inf:
        return Volume(-math.inf, math.inf)
    estimates = np.exp(logs - unit).mean(axis=1)
    error = estimates.std(ddof=1) / math.sqrt(len(logs)) / estimates.mean()
    return Volume(unit + math.log(estimates.mean()), float(error))


def from_draws(view: View, cutoff: float) -> Volume:
    """E[1 / q] over the draws inside, if the score is −log q. Repeats of a draw count as one."""
    scores, counts = np.unique(view.seen.draw_scores, return_counts=True)
    inside = scores <= cutoff
    if not view.is_density or min(inside.sum(), (~inside).sum()) < DRAWS_BEYOND:
        return UNKNOWN
    weights = np.exp(np.where(inside, scores - cutoff, -np.inf))
    mean = weights @ counts / counts.sum()
    error = np.linalg.norm(counts * (weights - mean)) / counts.sum() / mean
    return Volume(cutoff + math.log(mean), float(error))
