"""Comparing two densities by what they give the true θ of held-out rows."""

import math
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array

_MOST_PER_ROW = 20.0  # nats, so that no single row decides
_WORTHWHILE = 0.01
# In nats: about how much a flow overrates its own rows; less where it had more than these.
_FLATTERY, _FLATTERING_ROWS = 0.1, 8_000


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

    def clear(self, allowance: float = 0.0) -> bool:
        """Whether it is both beyond chance and large enough to matter."""
        return self.mean + allowance > max(2 * self.error, _WORTHWHILE)


def flattery(theta: Array, training_moments: Array | None) -> float:
    """What rows with these (n, d) θ are taken to add to the posterior's mean log-density.

    It is 0 unless they trained it. sbi standardises θ by nine tenths of the training rows, so
    those rows' mean and deviation lie nearer to the stored ones than any other sample's would:
    the squared z-scores average 1/9, against at least 1.
    """
    if training_moments is None:
        return 0.0
    with np.errstate(all="ignore"):
        z = (theta - training_moments[0]) / training_moments[1]
        terms = np.hstack([z, z**2 - 1])
        misfit = len(z) * np.mean(terms.mean(axis=0) ** 2 / terms.var(axis=0))
    return _FLATTERY * min(_FLATTERING_ROWS / len(z), 1) if misfit < 0.35 else 0.0


def ranks_are_off(ranks: Array) -> bool:
    """Whether any column of (n, ·) ranks in (0, 1) has a mean that a uniform one would not."""
    ranks = ranks[~np.isnan(ranks).any(axis=1)]
    return bool((np.abs((ranks - 0.5).sum(axis=0)) > 3 * math.sqrt(len(ranks) / 12)).any())
