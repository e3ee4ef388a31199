"""Signs that a set of simulations is not independent draws from the prior."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.inputs.rows import RowsInfo
from cp4sbi_cli.posteriors.protocol import Prior

_FALSE_ALARM = 1e-6
_PRIOR_VALUES = 500_000  # of θ, kept for the comparison with the prior
_DUPLICATE_SHARE = 0.02


class SetChecks:
    """Gathers a few bytes per row while the rows stream past, then gives its doubts."""

    def __init__(self, info: RowsInfo, prior: Prior | None, columns: Sequence[int]) -> None:
        self._info, self._prior, self._columns = info, prior, list(columns)
        self._theta_hash, self._x_hash = np.zeros((2, info.n), np.uint64)
        self._zero, self._blank = np.zeros((2, info.n), bool)
        self._whole_numbers = True
        self._stride = max(math.ceil(info.n * len(columns) / _PRIOR_VALUES), 1)
        self._sample: list[Array] = []

    def add(self, rows: Array, theta: Array, x: Array) -> None:
        """Take in consecutive rows: (B,) numbers, (B, d) θ and (B, …) x."""
        x = x.reshape(len(rows), -1)
        self._theta_hash[rows], self._x_hash[rows] = _hashes(theta), _hashes(x)
        self._zero[rows] = ~x.any(axis=1)
        self._blank[rows] = self._zero[rows] & ~theta.any(axis=1)
        if self._whole_numbers:
            self._whole_numbers = not any((np.floor(v) < v).any() for v in (theta, x))
        self._sample.append(theta[rows % self._stride == 0][:, self._columns])

    def padding(self) -> Iterator[str]:
        """Rows that a preallocated file never had filled."""
        if padding := self._padding():
            yield (
                f"x is all zeros in the last {padding:,} rows of the simulations (from row "
                f"{self._info.n - padding}), as in a file that was never filled. Remove them."
            )
        end = self._info.n - padding
        blank = self._blank[:end] & self._continuous(np.flatnonzero(~self._zero))
        if (unfilled := blank | _improbable_run(self._zero[:end])).any():
            yield (
                f"x is all zeros in {unfilled.sum():,} of the simulations (the first is row "
                f"{unfilled.argmax()}), as in rows that were never filled. Remove them."
            )

    def sample(self) -> Iterator[str]:
        """Repeated rows, and θ that does not follow the prior."""
        n = self._info.n - self._padding()
        theta, x = self._theta_hash[:n], self._x_hash[:n]
        distinct = np.unique(theta * np.uint64(0x9E3779B97F4A7C15) + x, return_index=True)[1]
        counted = np.arange(self._info.n) < n
        if (caveat := duplicates(n, len(distinct))) and self._continuous(distinct):
            yield caveat
            counted[:] = False
            counted[distinct] = True
        if self._prior is not None and not self._info.proposed and counted[:: self._stride].any():
            sample = np.vstack(self._sample)[counted[:: self._stride]]
            yield from self._off_prior(self._prior.cdf(sample))

    def _padding(self) -> int:
        filled = np.flatnonzero(~self._zero)
        if not len(filled):
            return self._info.n
        end = int(filled[-1]) + 1
        run, share = self._info.n - end, 1 - len(filled) / end
        # Where counts are often all zero, a short run of them is no surprise.
        return run if share**run < _FALSE_ALARM else 0

    def _continuous(self, distinct: Array) -> bool:
        """Whether equal rows cannot be chance: rows that differ at all differ in θ, or in x."""
        values = max(len(np.unique(h[distinct])) for h in (self._theta_hash, self._x_hash))
        return not self._whole_numbers and values >= 0.99 * len(distinct)

    def _off_prior(self, levels: Array) -> Iterator[str]:
        """(n, d) marginal CDFs of θ, by the Dvoretzky–Kiefer–Wolfowitz bound."""
        n, dim = levels.shape
        bound = max(math.sqrt(math.log(2 * dim / _FALSE_ALARM) / (2 * n)), 0.02)
        gaps = [_largest_gap(column) for column in levels.T]
        if max(gaps) > bound:
            column = self._columns[int(np.argmax(gaps))]
            name = self._info.names[column] if self._info.names else f"theta{column}"
            yield (
                f"The simulations' {name} does not follow the posterior's prior (their CDFs "
                f"differ by {max(gaps):.2f}). Coverage will hold for θ drawn like these rows, "
                "not for the prior. Rows from a proposal need /proposal_log_prob."
            )


def duplicates(n: int, distinct: int) -> str | None:
    """The caveat for n rows of continuous values, unless enough of them are distinct."""
    if n - distinct < max(_DUPLICATE_SHARE * n, 2):
        return None
    return (
        f"{n - distinct:,} of {n:,} rows are duplicates of earlier simulations, "
        "as when jobs share a seed. The guarantee needs independent rows: remove them."
    )


def _improbable_run(marked: Array) -> Array:
    """(n,) → (n,) the longest run of marked rows, if the others' share cannot explain it."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    run = np.zeros_like(marked)
    if len(edges):
        start, stop = edges[np.diff(edges).argmax()]
        share = (marked.sum() - (stop - start) + 1) / (len(marked) - (stop - start) + 1)
        run[start:stop] = len(marked) * share ** (stop - start) < _FALSE_ALARM
    return run


def _largest_gap(levels: Array) -> float:
    """Compared only at the values seen, so that it holds for discrete parameters too."""
    if np.isnan(levels).any():
        return 0.0
    values, counts = np.unique(levels, return_counts=True)
    return float(np.abs(np.cumsum(counts) / len(levels) - values).max())


def _hashes(values: Array) -> Array:
    """(B, m) floats → (B,) uint64, equal for equal rows."""
    words = np.ascontiguousarray(values).view(np.uint32)
    keys = np.random.default_rng(0).integers(2**64, size=words.shape[1], dtype=np.uint64)
    return np.einsum("bm,m->b", words, keys)
