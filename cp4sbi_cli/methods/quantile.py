"""The conformal quantile: which order statistic is the cutoff."""

import functools
import math
from fractions import Fraction

from cp4sbi_cli.methods.protocol import UnsupportedLevel


@functools.lru_cache(maxsize=4096)
def conformal_rank(n: int, alpha: float, confidence: float | None = None) -> int:
    """Rank k = ⌈(n + 1)(1 − α)⌉ of the calibration score that serves as the cutoff.

    A new exchangeable score is at most the k-th smallest with probability ≥ 1 − α.
    k > n means that n rows cannot support this level. With `confidence`, k is raised until the
    coverage given these very rows, which is Beta(k, n + 1 − k), reaches 1 − α that often.

    >>> conformal_rank(9, 0.1), conformal_rank(100, 0.1), conformal_rank(100, 0.1, 0.95)
    (9, 91, 96)
    """
    # Exact arithmetic: in floats, a product that should be whole can land just above it.
    rank = math.ceil((n + 1) * (1 - Fraction(str(alpha))))
    if confidence is None or rank > n:
        return rank
    from scipy.stats import binom

    return max(rank, int(binom.ppf(confidence, n, 1 - alpha)) + 1)


def rows_needed(alpha: float, confidence: float | None = None) -> int:
    """The fewest rows whose cutoff is finite.

    >>> rows_needed(0.1), rows_needed(0.1, 0.95)
    (9, 29)
    """
    n = math.ceil(1 / Fraction(str(alpha))) - 1
    if confidence is None:
        return n
    return max(n, math.ceil(math.log1p(-confidence) / math.log1p(-alpha)))


def supported_rank(n: int, alpha: float, confidence: float | None, where: str) -> int:
    """`conformal_rank`, refusing a level whose region would be the whole space."""
    rank = conformal_rank(n, alpha, confidence)
    if rank > n:
        asked = f"α = {alpha:g}" + (f" at confidence {confidence:.4g}" if confidence else "")
        raise UnsupportedLevel(
            f"{asked} needs at least {rows_needed(alpha, confidence):,} rows, but {where} has "
            f"{n:,}: the region would be everything. Use more simulations or a larger --alpha."
        )
    return rank


def per_leaf(confidence: float | None, leaves: int) -> float | None:
    """The confidence of each leaf such that all hold at once; their rows are independent."""
    return None if confidence is None else confidence ** (1 / leaves)
