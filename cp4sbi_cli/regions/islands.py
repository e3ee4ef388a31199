"""Sorting points into the parts of a region that they lie in."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.protocol import ScoreFunction

# Where a path between two points is tried. Its middle could fall on a third of evenly spaced modes.
_ALONG = np.array([0.382, 0.9])[:, None, None]


def hill_between(score: ScoreFunction, starts: Array, ends: Array, level: Array | float) -> Array:
    """(n,) whether the score rises above `level` on the straight way to each of (n, k) `ends`."""
    if not len(ends):
        return np.zeros(0, dtype=bool)
    between = starts + _ALONG * (ends - starts)
    return score(between.reshape(-1, ends.shape[1])).reshape(2, -1).max(axis=0) > level


def find_islands(
    score: ScoreFunction, points: Array, scores: Array, cutoff: float, most: int
) -> tuple[list[Array], Array]:
    """Groups of indices, each led by its best point, and the indices that `most` groups leave.

    No hill parts a point from its leader. So a group never spans two islands, though a bent island
    makes several groups.
    """
    left, groups = np.argsort(scores), list[Array]()
    while len(left) and len(groups) < most:
        others = left[1:]
        apart = hill_between(
            score, points[left[0]], points[others], np.maximum(scores[others], cutoff)
        )
        groups.append(np.r_[left[0], others[~apart]])
        left = others[apart]
    return groups, left
