"""How many test rows a sound calibrator misses, given the noise of both sets of rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.protocol import Leaf
from cp4sbi_cli.metrics.estimate import TAIL


@dataclass(frozen=True)
class MissLaw:
    """The distribution of the number of test rows outside their regions.

    A cutoff of rank k among n rows covers a share Beta(k, n + 1 − k) of its leaf, so the misses
    among that leaf's m test rows are BetaBinomial(m, n + 1 − k, k). Leaves share no rows, and
    their misses add independently.
    """

    leaves: Sequence[Leaf]
    tested: Sequence[int]  # the test rows in each leaf
    alpha: float
    flagged: int = 0  # further test rows, whose regions are everything

    @property
    def rows(self) -> int:
        return sum(self.tested) + self.flagged

    def p_values(self) -> Array:
        """For 0, 1, … misses: the evidence that coverage is below nominal.

        Misses must be too many both for this calibration and for a coverage of exactly 1 − α.
        The second is the stricter test where the calibrator aims higher: with --confidence,
        small leaves or flagged rows.
        """
        # Not scipy.stats, which takes longer to import than a thousand rows take to score.
        from scipy.special import betainc

        tail = self._tail()
        misses = np.arange(1, len(tail))
        return np.maximum(tail, np.append(1, betainc(misses, self.rows - misses + 1, self.alpha)))

    def band(self) -> tuple[float, float]:
        """The range in which the measured coverage falls, at least 95% of the time."""
        tail = self._tail()
        most, fewest = (int((tail > level).sum()) - 1 for level in (TAIL, 1 - TAIL))
        return 1 - most / self.rows, 1 - fewest / self.rows

    def _tail(self) -> Array:
        """P(misses ≥ j) for j = 0 … the rows that can be missed."""
        parts = [self._pmf(leaf, m) for leaf, m in zip(self.leaves, self.tested, strict=True)]
        # In pairs, so that hundreds of leaves cost a few long transforms.
        while len(parts) > 1:
            parts = [*parts[2:], _convolve(parts[0], parts[1])]
        return np.minimum(np.cumsum(parts[0][::-1])[::-1], 1.0)

    def _pmf(self, leaf: Leaf, m: int) -> Array:
        from scipy.special import betaln

        misses = np.arange(m + 1)
        ways = -np.log(m + 1) - betaln(misses + 1, m - misses + 1)
        if not leaf.size:
            return np.exp(ways + misses * np.log(self.alpha) + (m - misses) * np.log1p(-self.alpha))
        # A rule without a rank estimates the same quantile from as many rows.
        rank = (leaf.size + 1) * (1 - self.alpha) if leaf.rank is None else leaf.rank
        above = leaf.size + 1 - rank
        return np.exp(ways + betaln(misses + above, m - misses + rank) - betaln(above, rank))


def _convolve(first: Array, second: Array) -> Array:
    size = len(first) + len(second) - 1
    padded = 1 << size.bit_length()
    product = np.fft.rfft(first, padded) * np.fft.rfft(second, padded)
    return np.maximum(np.fft.irfft(product, padded)[:size], 0.0)
