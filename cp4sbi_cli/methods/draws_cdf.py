"""The distribution of the score under a row's own posterior, from its draws' order statistics.

The quantile function is piecewise linear in the logit of the level and runs on past both ends,
so that scores beyond every draw still differ. Plain ranks would tie at 1, and a poor
posterior's region would be the whole space.
"""

from collections.abc import Callable

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.summaries import Scored


def logit(level: Array | float) -> Array:
    return np.log(level) - np.log1p(-np.asarray(level))


def expit(value: Array | float) -> Array:
    return np.exp(-np.logaddexp(0.0, -np.asarray(value)))


def score_at(rows: Scored, logits: Array | float) -> Array:
    """(N,) each row's score at a level, given as one logit or as (N,). It never decreases."""
    logits = np.broadcast_to(logits, len(rows))
    return _segment(rows, np.searchsorted(logit(rows.levels), logits))(logits)


def logit_of(rows: Scored, scores: Array) -> Array:
    """(N,) the least logit at which `score_at` reaches each row's score.

    So logit_of(s) ≤ v exactly when s ≤ score_at(v), which is what a conformal cutoff relies on.
    It is found by bisection: a formula would round, and lose all the rows that tie at the cutoff.
    """
    reached = _segment(rows, (rows.score_quantiles < scores[:, None]).sum(axis=1))
    # Floats are ordered as their bits are, apart from the sign.
    most = np.full(len(rows), np.inf).view(np.int64)
    low, high = -most, most
    with np.errstate(over="ignore"):
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            enough = reached(_from_order(middle)) >= scores
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(np.isfinite(scores), _from_order(high), scores)


def _from_order(order: Array) -> Array:
    return np.copysign(np.abs(order).view(np.float64), order)


def _segment(rows: Scored, right: Array) -> Callable[[Array], Array]:
    """The quantile function just below each row's knot `right`, and past the ends."""
    grid, slope = logit(rows.levels), tail_slope(rows)
    right = right.clip(1, len(grid) - 1)
    low, high = (rows.score_quantiles[np.arange(len(rows)), side] for side in (right - 1, right))
    end, length, rise = grid[right], grid[right] - grid[right - 1], high - low

    def scores(logits: Array) -> Array:
        inside = np.minimum(np.maximum(logits, grid[0]), grid[-1])
        # Measured back from the upper knot, so that a knot's own level returns it exactly.
        shortfall = np.maximum(end - inside, 0) / length
        body = np.where(shortfall < 1, np.maximum(high - shortfall * rise, low), low)
        return body + (logits - inside) * slope

    return scores


def tail_slope(rows: Scored) -> Array:
    """Score units per logit outside the draws: a long chord, as the last gaps are noisy."""
    grid, knots = logit(rows.levels), rows.score_quantiles
    start, end = np.searchsorted(rows.levels, [0.49, 0.989]).clip(max=len(grid) - 1)
    slope = (knots[:, end] - knots[:, start]) / (grid[end] - grid[start])
    # Discrete scores can be flat over that chord, or everywhere.
    whole = (knots[:, -1] - knots[:, 0]) / (grid[-1] - grid[0])
    return np.where(slope > 0, slope, np.where(whole > 0, whole, 1.0))
