"""The typical size of a calibrator's regions."""

import math

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.metrics.estimate import Estimate, median

_IMPLAUSIBLE = 0.01


def median_log_volume(log_volumes: Array, alpha: float = 0.1) -> Estimate | None:
    """(n,) with NaN where unknown → their median; None if the unknown ones decide it.

    It is mostly the largest regions that cannot be measured, so they count as large. The interval
    allows for their being anything. An empty region misses θ, so at most a share α can be empty;
    if clearly more are, none of them is believed.
    """
    from scipy.special import bdtrc

    unknown, empty = np.isnan(log_volumes), log_volumes == -np.inf
    if empty.any() and bdtrc(empty.sum() - 1, len(empty), alpha) < _IMPLAUSIBLE:
        unknown |= empty
    least, most = (median(np.where(unknown, end, log_volumes)) for end in (-np.inf, np.inf))
    if not most.value < math.inf and least.value != math.inf:
        return None
    interval = least.interval and most.interval and (least.interval[0], most.interval[1])
    return Estimate(most.value, interval)


def exponential(log: Estimate | None) -> Estimate | None:
    if log is None:
        return None
    with np.errstate(over="ignore"):
        value, *ends = np.exp([log.value, *(log.interval or ())]).tolist()
    return Estimate(value, (ends[0], ends[1]) if ends else None)
