"""Numbers that are too large to work with, and numbers that float32 would blur."""

import math

import numpy as np

from cp4sbi_cli.arrays import Array

FLOAT32_MAX = float(np.finfo(np.float32).max)
LARGEST = 1e150  # whose square is still a float64

# Of a column's spread. It is reached where the column lies some 5,000 spreads from zero.
_HARMLESS = 1e-4
_SAMPLE_ROWS, _FEW_ROWS, _SAMPLE_VALUES = 128, 8, 2**20


def sizes(values: Array) -> Array:
    """(B, m) → (B,) each row's largest magnitude, NaN aside."""
    return np.fmax.reduce(np.abs(values), axis=1, initial=0)


def diverged(row_sizes: Array) -> Array:
    """(N,) → (N,) the rows past float32 and 19 orders past the usual row: no choice of units.

    >>> diverged(np.array([1, 2, 3e45])).tolist(), diverged(np.array([1e40, 2e40, 3e45])).any()
    ([False, False, True], np.False_)
    """
    finite = row_sizes[np.isfinite(row_sizes)]
    usual = float(np.quantile(finite, 0.5, method="lower")) if len(finite) else 0.0
    return (row_sizes > max(FLOAT32_MAX, usual * 2.0**64)) | np.isinf(row_sizes)


def as_float32(values: Array) -> Array:
    """Rounded, with the largest float32 for whatever lies past it."""
    return np.clip(values, -FLOAT32_MAX, FLOAT32_MAX).astype(np.float32, copy=False)


class RoundingCheck:
    """Keeps a sample of the rows that stream past, to see what float32 would do to them."""

    def __init__(self, n: int, width: int) -> None:
        self._column_step = math.ceil(max(width, 1) * _FEW_ROWS / _SAMPLE_VALUES)
        rows = min(max(_SAMPLE_VALUES // max(width, 1), _FEW_ROWS), _SAMPLE_ROWS)
        self._row_step = max(n // rows, 1)
        self._sample: list[Array] = []

    def add(self, rows: Array, values: Array) -> None:
        """Take in (B,) row numbers and their (B, m) float64 values."""
        self._sample.append(values[rows % self._row_step == 0, :: self._column_step])

    def blurred(self, usable: Array, other: Array | None = None) -> tuple[int, str] | None:
        """The column that suffers most, and how, unless all are safe.

        `usable` (N,) marks the rows to go by. `other` (m,) is one more float32 row like them,
        which gives a lone observation a spread.
        """
        values = np.vstack(self._sample)[usable[:: self._row_step]]
        with np.errstate(all="ignore"):
            rounded = values.astype(np.float32)
            if not (np.abs(values - rounded) > 0).any():
                return None
            if other is not None and not (rounded == other[:: self._column_step]).all(1).any():
                values = np.vstack([values, other[:: self._column_step]])
            loss = _loss(values)
        # A few rows agree by chance in some of many columns.
        rank = int(0.02 * len(loss)) if len(values) < _FEW_ROWS else 0
        column = int(np.argsort(-loss, kind="stable")[rank])
        if not loss[column] > _HARMLESS:
            return None
        usual = _median(np.where(values == 0, np.nan, values)[:, [column]])[0]
        if abs(usual) < np.finfo(np.float32).tiny:
            how = f"are about {usual:.1g}, too small for float32"
        else:
            share = f"{100 * min(loss[column], 1):.2g}%".replace("1e+02", "100")
            how = f"lie so near {usual:.7g} that float32 rounds them by {share} of their spread"
        return column * self._column_step, how


def _loss(values: Array) -> Array:
    """(n, m) → (m,) the usual rounding error, over the distance from the column's centre."""
    error = np.abs(values - values.astype(np.float32))
    distance = np.abs(values - _median(values))
    spread = _median(np.where(distance > 0, distance, np.nan))
    spread = np.where(np.isnan(spread), np.nanmax(np.abs(values)), spread)
    return np.nan_to_num(_median(np.where(error > 0, error / np.fmax(distance, spread), np.nan)))


def _median(values: Array) -> Array:
    """(n, m) → (m,) the lower median of each column, NaN aside. NaN for a column of them."""
    middle = np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0) // 2
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]
