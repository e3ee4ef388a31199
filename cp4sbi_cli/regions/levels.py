"""The level at which a point leaves the region."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.protocol import UnsupportedLevel

_LADDER = np.r_[np.arange(1, 10) / 10_000, np.arange(1, 1_000) / 1_000]


def exit_levels(
    cutoffs_at: Callable[[float], Array], scores: Array, alphas: Sequence[float]
) -> Array:
    """(B, P) the lowest level 1 − α whose region holds each point, from (B, P) scores.

    `cutoffs_at(α)` gives (B,) cutoffs and is known to support `alphas`. The level is 1 for a
    point outside at every level that the rule supports, and NaN if the rule is tied to one α.
    """
    ladder = np.unique(np.r_[_LADDER, alphas])

    @functools.cache
    def cutoffs(step: int) -> Array | None:
        try:
            return cutoffs_at(float(ladder[step]))
        except UnsupportedLevel:
            return None

    if cutoffs(len(ladder) - 1) is None:
        return np.full(scores.shape, np.nan)
    rows = np.broadcast_to(np.arange(len(scores))[:, None], scores.shape)
    # Bisection: each point is inside at step `inner` and outside at `outer`.
    inner, outer = np.full(scores.shape, -1), np.full(scores.shape, len(ladder))
    supported = np.zeros(scores.shape, dtype=bool)
    while (searching := outer - inner > 1).any():
        middle = np.where(searching, (inner + outer) // 2, -1)
        for step in np.unique(middle[searching]):
            asked, values = middle == step, cutoffs(int(step))
            # A level too high for the rule has the whole space for its region.
            inside = asked if values is None else asked & (scores <= values[rows])
            inner[inside], supported[inside] = step, values is not None
            outer[asked & ~inside] = step
    return np.where(supported & (scores < np.inf), np.round(1 - ladder[inner], 12), 1.0)
