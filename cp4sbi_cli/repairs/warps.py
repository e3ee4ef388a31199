"""Putting each column on a scale where it is of order one, and not wildly skewed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array

PLAIN, LOG, ROOT, ASINH = range(4)
# In nats per value: what a warp must gain. Noise that is Gaussian, but of varying size, also
# looks heavy-tailed, and is best left plain.
_MARGINS = (0.0, 0.02, 0.02, 0.3)
_FORWARD: dict[int, Callable[[Array], Array]] = {LOG: np.log, ROOT: np.sqrt, ASINH: np.arcsinh}
_BACK: dict[int, Callable[[Array], Array]] = {
    LOG: np.exp,
    ROOT: lambda values: np.where(values > 0, values * values, np.nan),
    ASINH: np.sinh,
}


@dataclass(frozen=True)
class Warps:
    """(f((value − origin) / unit) − centre) / scale for each column. All are (p, 1)."""

    kinds: Array
    origin: Array
    unit: Array
    centre: Array
    scale: Array

    @classmethod
    def fit(cls, values: Array, given: Array, steps: Array) -> "Warps":
        """The warps under which (p, n) values are most like a linear regression on `given`.

        `steps` is (p, 1): the spacing of each column that lies on a grid, else 0.
        """
        low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=1, keepdims=True)
        unit = np.where(high > low, high - low, np.abs(values - middle).mean(axis=1, keepdims=True))
        least = values.min(axis=1, keepdims=True)
        zero = np.where(least > 0, 0, -np.where(steps > 0, steps, 1e-3 * unit))
        basis = np.linalg.qr(np.vstack([given, np.ones(values.shape[1])]).T)[0]
        origins, fits = np.array([middle, zero, zero, middle]), []
        for kind, origin in enumerate(origins):
            trial = cls(np.full(unit.shape, kind), origin, 2 * unit, 0 * unit, 1 + 0 * unit)
            with np.errstate(all="ignore"):
                warped = trial(values)
                spread = (warped - warped @ basis @ basis.T).std(axis=1)
                fit = np.log(trial.slopes(values)).mean(axis=1) - np.log(spread + 1e-12)
            allowed = np.isfinite(fit) & ((least[:, 0] >= 0) | (kind in (PLAIN, ASINH)))
            fits.append(np.where(allowed, fit - _MARGINS[kind], -np.inf))
        kinds = np.argmax(fits, axis=0)
        origin = origins[kinds, np.arange(len(kinds))]
        return cls(kinds[:, None], origin, 2 * unit, 0 * unit, 1 + 0 * unit).standardised(values)

    def standardised(self, values: Array) -> "Warps":
        warped = self(values)
        centre, scale = warped.mean(axis=1, keepdims=True), warped.std(axis=1, keepdims=True)
        return Warps(self.kinds, self.origin, self.unit, centre, np.where(scale > 0, scale, 1))

    def __call__(self, values: Array) -> Array:
        """NaN or −inf below the origin of a logarithm or a root."""
        warped = np.subtract(values, self.origin, order="C") / self.unit
        for kind, rows in self._groups:
            warped[rows] = _FORWARD[kind](warped[rows])
        return (warped - self.centre) / self.scale

    def inverse(self, warped: Array) -> Array:
        values = warped * self.scale + self.centre
        for kind, rows in self._groups:
            values[rows] = _BACK[kind](values[rows])
        return values * self.unit + self.origin

    def slopes(self, values: Array) -> Array:
        """(p, n) the derivative of each warp."""
        slopes = np.ones(values.shape)
        for kind, rows in self._groups:
            at = (values[rows] - self.origin[rows]) / self.unit[rows]
            slopes[rows] = 1 / (
                at if kind == LOG else 2 * np.sqrt(at) if kind == ROOT else np.hypot(1, at)
            )
        return slopes / (self.unit * self.scale)

    def log_jacobian(self, values: Array) -> Array:
        """(n,) what turns a density of the warped values into one of the values."""
        slopes = self.slopes(values if self._groups else values[:, :1])
        return np.log(slopes).sum(axis=0) + np.zeros(values.shape[1])

    @cached_property
    def _groups(self) -> list[tuple[int, Array]]:
        groups = ((kind, np.flatnonzero(self.kinds == kind)) for kind in (LOG, ROOT, ASINH))
        return [(kind, rows) for kind, rows in groups if len(rows)]


def grid_steps(values: Array) -> Array:
    """(p, 1) the usual gap in each row of (p, n) whose values repeat as counts do, else 0."""
    steps = np.zeros((len(values), 1))
    for step, row in zip(steps, values, strict=True):
        distinct, counts = np.unique(row, return_counts=True)
        repeated = distinct[counts > 1]
        if len(distinct) > 1 and (distinct == distinct.round()).all() and len(repeated):
            step[:] = np.diff(distinct).min()
        elif len(repeated) > max(len(distinct) / 2, 1):
            step[:] = np.median(np.diff(repeated))
    return steps
