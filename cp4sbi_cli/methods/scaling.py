"""Putting columns of any scale, skew or sparsity on a common footing."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array

# A normal distribution's mass below −2, −1, 0, 1 and 2 standard deviations.
_SHARES = (0.02, 0.16, 0.5, 0.84, 0.98)
_LIMIT = 4.0


@dataclass(frozen=True)
class Scaling:
    """Maps each column to about mean 0 and sd 1, within ±4. A constant column becomes 0."""

    knots: Array  # (5, c) quantiles that are moved to equal steps; (0, c) keeps columns linear
    centre: Array  # (c,)
    factor: Array  # (c,)

    @classmethod
    def linear(cls, columns: Array) -> "Scaling":
        return cls._learn(columns, columns[:0])

    @classmethod
    def normalising(cls, columns: Array) -> "Scaling":
        return cls._learn(columns, np.quantile(_finite(columns), _SHARES, axis=0))

    @classmethod
    def _learn(cls, columns: Array, knots: Array) -> "Scaling":
        values = _straighten(columns, knots)
        values = values.clip(*np.quantile(values, (_SHARES[0], _SHARES[-1]), axis=0))
        centre, sd = values.mean(axis=0), values.std(axis=0)
        # Columns that are scaled linearly have natural units, where less is rounding noise.
        return cls(knots, centre, 1 / np.where(sd > 1e-6 * (1 + np.abs(centre)), sd, np.inf))

    def __call__(self, columns: Array) -> Array:
        """(N, c) → (N, c)."""
        return ((_straighten(columns, self.knots) - self.centre) * self.factor).clip(
            -_LIMIT, _LIMIT
        )


def ranks(values: Array) -> Array:
    """(N, p) → (N, p) float32 ranks in [0, 1] within each column. Ties stay tied; NaN is last."""
    ordered = np.sort(values, axis=0)
    found = [np.searchsorted(*pair) for pair in zip(ordered.T, values.T, strict=True)]
    return np.stack(found, axis=1).astype(np.float32) / len(values)


def _finite(columns: Array) -> Array:
    return np.nan_to_num(columns.astype(np.float64, copy=False)).clip(-1e300, 1e300)


def _straighten(columns: Array, knots: Array) -> Array:
    columns = _finite(columns)
    if not len(knots):
        return columns.clip(-1e100, 1e100)
    gaps = np.diff(knots, axis=0)
    gaps[gaps < 1e-300] = np.inf
    # The outer segments run on for half their length.
    ends = ((-0.5, 1), (0, 1), (0, 1), (0, 1.5))
    with np.errstate(over="ignore"):
        return np.sum([((columns - knots[i]) / gaps[i]).clip(*ends[i]) for i in range(4)], axis=0)
