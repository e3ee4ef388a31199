"""A prior as plain arrays: the box around its support, and its marginals where they are known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.errors import InputError

# A distribution of scipy.stats and its arguments. It is over the next column, or the next several.
Factor: TypeAlias = Sequence[Any]

_SCIPY_NAMES = frozenset(
    [
        "beta",
        "cauchy",
        "expon",
        "gamma",
        "halfcauchy",
        "halfnorm",
        "laplace",
        "lognorm",
        "loguniform",
        "multivariate_normal",
        "norm",
        "t",
        "uniform",
    ]
)
_erfc = np.vectorize(math.erfc, otypes=[float])


def _uniform(values: Array, low: float, high: float) -> Array:
    return np.clip((values - low) / (high - low), 0, 1)


def _normal(values: Array, mean: float, std: float) -> Array:
    return 0.5 * _erfc((mean - values) / (std * math.sqrt(2)))


_CDFS: dict[str, Callable[[Array, float, float], Array]] = {
    "uniform": _uniform,
    "normal": _normal,
    "log-uniform": lambda values, *ends: _uniform(np.log(np.maximum(values, 0)), *ends),
    "log-normal": lambda values, *moments: _normal(np.log(np.maximum(values, 0)), *moments),
}


@dataclass(frozen=True)
class BoxPrior:
    """A prior whose support is its box, unless `live` is there to say more."""

    low: Array  # (d,)
    high: Array  # (d,)
    open_ends: Array  # (2, d) whether low, and high, are themselves outside the support
    families: tuple[str, ...]  # each marginal's: a key of _CDFS, or "unknown"
    parameters: Array  # (d, 2) the ends, or the mean and deviation, of θ or of log θ
    live: Any = None  # the torch distribution, where its support is not known to be the box
    dtype: str = "float32"  # to which θ and the box are rounded before they are compared
    factors: tuple[Factor, ...] | None = None  # of its density, where that is known

    @property
    def arrays(self) -> Arrays:
        """The arguments that are arrays, by name."""
        return {name: getattr(self, name) for name in ("low", "high", "open_ends", "parameters")}

    def contains(self, theta: Array) -> Array:
        above, below = self._limits
        columns = theta.T
        inside = ((columns > above) & (columns < below)).all(axis=0)
        if self.live is not None and inside.any():
            from cp4sbi_cli.posteriors.sbi.reading.support import in_support

            inside[inside] = in_support(self.live, theta[inside])
        return inside

    @property
    def density(self) -> Callable[[Array], Array] | None:
        """(n, d) points of the support → (n,) log-densities; None if they are not known."""
        if set(self.families) == {"uniform"}:
            return partial(_flat, -float(np.log(np.diff(self.parameters)).sum()))
        return None if self.factors is None else partial(log_density, self.factors)

    def cdf(self, theta: Array) -> Array:
        values = np.full(theta.shape, np.nan)
        with np.errstate(all="ignore"):
            for column, family in enumerate(self.families):
                if family in _CDFS:
                    values[:, column] = _CDFS[family](theta[:, column], *self.parameters[column])
        return values

    @cached_property
    def _limits(self) -> Array:
        """(2, d, 1) the first points at which θ rounds to a value outside the box.

        sbi holds θ and the box in float32: a θ of 0.1 is inside a box that starts at 0.1.
        """
        outwards = np.array([[-np.inf], [np.inf]], self.dtype)
        if self.dtype == "float64":
            ends = np.array([self.low, self.high])
            return np.where(self.open_ends, ends, np.nextafter(ends, outwards))[:, :, None]
        with np.errstate(over="ignore"):
            ends = np.array([self.low, self.high], np.float32)
        neighbours = np.nextafter(ends, np.where(self.open_ends, -outwards, outwards))
        return ((ends.astype(float) + neighbours) / 2)[:, :, None]


def log_density(factors: Sequence[Factor], theta: Array) -> Array:
    """(n, d) → (n,) under the product of the factors.

    >>> log_density([("expon", 0, 1), ("uniform", 0, 1)], np.array([[2, 0.5]])).tolist()
    [-2.0]
    """
    from scipy import stats

    total, start = np.zeros(len(theta)), 0
    for name, *arguments in factors:
        if name not in _SCIPY_NAMES:
            raise InputError(f"The prior's family {name} is newer than this release. Upgrade.")
        if name == "multivariate_normal":
            # By its factor, since SciPy takes very unequal scales for a singular matrix.
            mean, factor = map(np.array, arguments)
            arguments = [mean, stats.Covariance.from_cholesky(factor)]
        columns = theta[:, start : (start := start + np.size(arguments[0]))]
        total += np.reshape(getattr(stats, name).logpdf(columns, *arguments), -1)
    return total


def _flat(value: float, theta: Array) -> Array:
    return np.full(len(theta), value)


def box_prior(bounds: ArrayLike, label: str) -> BoxPrior:
    """A prior of which only (d, 2) lows and highs are known; `label` names them in messages.

    >>> box_prior([(0, 1e-50)], "--bounds").contains(np.array([[0], [1e-50], [2e-50]])).tolist()
    [True, True, False]
    """
    try:
        low, high = np.array(bounds, dtype=np.float64, ndmin=2).T
    except (TypeError, ValueError):
        low = high = np.zeros(1)
    if low.ndim != 1 or not (low < high).all():
        raise InputError(f"{label} must hold one (low, high) for each parameter.")
    closed, unknown = np.zeros((2, len(low)), bool), ("unknown",) * len(low)
    return BoxPrior(low, high, closed, unknown, np.zeros((len(low), 2)), dtype="float64")
