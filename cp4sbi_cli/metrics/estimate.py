"""A figure with its uncertainty."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array

# Every interval of an evaluation is two-sided, with this much in each tail.
TAIL = 0.025


@dataclass(frozen=True)
class Estimate:
    value: float
    interval: tuple[float, float] | None  # 95%; None where the rows are too few to give one


def share(hits: int, n: int) -> Estimate:
    """A proportion with its Clopper–Pearson interval, which never covers less than it says."""
    from scipy.special import betaincinv

    low = float(betaincinv(hits, n - hits + 1, TAIL)) if hits else 0.0
    high = float(betaincinv(hits + 1, n - hits, 1 - TAIL)) if hits < n else 1.0
    return Estimate(hits / n, (low, high))


def mean(values: Array, variance: float | None = None) -> Estimate:
    """A mean with Student's interval, from the values' own variance unless another is given."""
    from scipy.special import stdtrit

    n, centre = len(values), float(values.mean())
    if n < 2:
        return Estimate(centre, None)
    variance = values.var(ddof=1) if variance is None else variance
    half = float(stdtrit(n - 1, 1 - TAIL) * np.sqrt(variance / n))
    return Estimate(centre, (centre - half, centre + half))


def median(values: Array) -> Estimate:
    """A median between two order statistics, whatever the distribution. Values may be infinite.

    >>> median(np.arange(1.0, 101.0))
    Estimate(value=50.5, interval=(40.0, 61.0))
    """
    from scipy.special import bdtr

    ordered, n = np.sort(values), len(values)
    centre = (float(ordered[(n - 1) // 2]) + float(ordered[n // 2])) / 2
    rank = int((bdtr(np.arange(n), n, 0.5) <= TAIL).sum())
    return Estimate(centre, (float(ordered[rank - 1]), float(ordered[-rank])) if rank else None)
