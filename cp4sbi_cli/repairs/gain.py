"""Comparing two densities by what they give the true θ of held-out rows."""

import math
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array

_MOST_PER_ROW = 20.0  # nats, so that no single row decides
_WORTHWHILE = 0.01


@dataclass(frozen=True)
class Gain:
    """The mean rise in the log-density of the true θ."""

    mean: float
    error: float

    @classmethod
    def of(cls, new: Array, old: Array) -> "Gain":
        """From the (n,) log-densities under each. NaN counts as no density."""
        new, old = (np.nan_to_num(a, nan=-1e300, neginf=-1e300) for a in (new, old))
        rises = np.clip(new - old, -_MOST_PER_ROW, _MOST_PER_ROW)
        return cls(float(rises.mean()), float(rises.std() / math.sqrt(len(rises))))

    @property
    def clear(self) -> bool:
        """Whether it is both beyond chance and large enough to matter."""
        return self.mean > max(2 * self.error, _WORTHWHILE)


def ranks_are_off(ranks: Array) -> bool:
    """Whether any column of (n, ·) ranks in (0, 1) has a mean that a uniform one would not."""
    ranks = ranks[~np.isnan(ranks).any(axis=1)]
    return bool((np.abs((ranks - 0.5).sum(axis=0)) > 3 * math.sqrt(len(ranks) / 12)).any())
