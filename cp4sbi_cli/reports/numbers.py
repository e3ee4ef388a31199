"""Figures as text."""

import math
from collections.abc import Sequence

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.metrics.estimate import Estimate
from cp4sbi_cli.reports.blocks import MISSING
from cp4sbi_cli.reports.measurement import Measurement

RAW = "raw posterior"
_MOST_PIECES = 4


def before(*repaired: bool) -> str:
    """What posteriors are ahead of calibration, given whether each has a repair.

    >>> before(False), before(True, True), before(True, False)
    ('raw', 'repaired', 'uncalibrated')
    """
    return "raw" if not any(repaired) else "repaired" if all(repaired) else "uncalibrated"


def after(repaired: bool) -> str:
    """What stands beside the raw posterior."""
    return "repaired and calibrated" if repaired else "calibrated"


def nominal(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def percent(share: float | None) -> str:
    return MISSING if share is None or math.isnan(share) else f"{share:.1%}"


def number(value: float | None, digits: int = 4) -> str:
    return MISSING if value is None or math.isnan(value) else f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def listed(items: Sequence[object], most: int = 5) -> str:
    """
    >>> listed(["a"]), listed(["a", "b"]), listed(range(9), 3)
    ('a', 'a and b', '0, 1, 2 and 6 more')
    """
    texts = [str(item) for item in items[:most]]
    texts += [f"{len(items) - most:,} more"] if len(items) > most else []
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def pieces(ends: Array) -> str:
    """(m, 2) intervals, each to two digits of its length.

    >>> pieces(np.array([[1.3124, 1.4132], [7, 7]]))
    '[1.31, 1.42] ∪ {7}'
    """
    texts = [
        Measurement(np.nan, a, b, noise=0).ends()
        if a < b
        else f"{{{Measurement(a, a, a, noise=0)}}}"
        for a, b in ends.tolist()
    ]
    if len(texts) > _MOST_PIECES:
        return f"{texts[0]} ∪ … ∪ {texts[-1]} ({len(texts)} pieces)"
    return " ∪ ".join(texts)


def coverage(share: Estimate | None) -> str:
    """
    >>> coverage(Estimate(0.9013, (0.887, 0.914)))
    '90.1% (88.7–91.4)'
    """
    if share is None or share.interval is None:
        return MISSING
    return f"{share.value:.1%} ({100 * share.interval[0]:.1f}–{100 * share.interval[1]:.1f})"


def error(found: Estimate | None) -> str:
    if found is None:
        return MISSING
    margin = f" ±{found.interval[1] - found.value:.3f}" if found.interval else ""
    return f"{found.value:z.3f}{margin}"


def volume(log: Estimate | None) -> str:
    """
    >>> volume(Estimate(0.0, (-1.0, math.inf))), volume(Estimate(-1000.0, None))
    ('1 (0.368–∞)', '5.08e-435')
    """
    if log is None:
        return MISSING
    ends = f" ({'–'.join(map(exponential, log.interval))})" if log.interval else ""
    return exponential(log.value) + ends


def exponential(log: float) -> str:
    if log == math.inf:
        return "∞"
    if log == -math.inf or abs(log) < 700:
        return f"{math.exp(log):.3g}"
    exponent, fraction = divmod(log / math.log(10), 1)
    return f"{10**fraction:.3g}e{exponent:+.0f}"
