"""Estimates as text."""

import math

from cp4sbi_cli.metrics.estimate import Estimate

MISSING, RAW = "n/a", "raw posterior"


def nominal(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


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
    ends = f" ({'–'.join(map(_exponential, log.interval))})" if log.interval else ""
    return _exponential(log.value) + ends


def _exponential(log: float) -> str:
    if log == math.inf:
        return "∞"
    if log == -math.inf or abs(log) < 700:
        return f"{math.exp(log):.3g}"
    exponent, fraction = divmod(log / math.log(10), 1)
    return f"{10**fraction:.3g}e{exponent:+.0f}"
