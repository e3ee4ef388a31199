"""The distribution of the score under a row's own posterior, from its draws' order statistics.

The quantile function is piecewise linear in the logit of the level and runs on past both ends,
so that scores beyond every draw still differ. Plain ranks would tie at 1, and a poor
posterior's region would be the whole space.
"""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.summaries import Scored


def logit(level: Array | float) -> Array:
    return np.log(level) - np.log1p(-np.asarray(level))


def expit(value: Array | float) -> Array:
    return np.exp(-np.logaddexp(0.0, -np.asarray(value)))


def score_at(rows: Scored, logits: Array | float) -> Array:
    """(N,) each row's score at a level, given as one logit or as (N,)."""
    grid, knots = logit(rows.levels), rows.score_quantiles
    logits = np.broadcast_to(logits, len(rows))
    inside = np.clip(logits, grid[0], grid[-1])
    right = np.clip(np.searchsorted(grid, inside), 1, len(grid) - 1)
    low, high = (knots[np.arange(len(rows)), side] for side in (right - 1, right))
    # Measured back from the upper knot, so that a knot's own level returns it exactly.
    shortfall = (grid[right] - inside) / (grid[right] - grid[right - 1])
    body = np.where(shortfall < 1, high - shortfall * (high - low), low)
    return body + (logits - inside) * tail_slope(rows)


def logit_of(rows: Scored, scores: Array) -> Array:
    """(N,) the least logit at which `score_at` reaches each row's score."""
    grid, knots = logit(rows.levels), rows.score_quantiles
    inside = np.clip(scores, knots[:, 0], knots[:, -1])
    right = (knots < inside[:, None]).sum(axis=1)
    left = np.maximum(right - 1, 0)
    low, high = (knots[np.arange(len(rows)), side] for side in (left, right))
    shortfall = (high - inside) / np.where(high > low, high - low, 1.0)
    body = grid[right] - shortfall * (grid[right] - grid[left])
    return body + (scores - inside) / tail_slope(rows)


def tail_slope(rows: Scored) -> Array:
    """Score units per logit outside the draws: a long chord, as the last gaps are noisy."""
    grid, knots = logit(rows.levels), rows.score_quantiles
    start, end = np.searchsorted(rows.levels, [0.49, 0.989]).clip(max=len(grid) - 1)
    slope = (knots[:, end] - knots[:, start]) / (grid[end] - grid[start])
    # Discrete scores can be flat over that chord, or everywhere.
    whole = (knots[:, -1] - knots[:, 0]) / (grid[-1] - grid[0])
    return np.where(slope > 0, slope, np.where(whole > 0, whole, 1.0))
