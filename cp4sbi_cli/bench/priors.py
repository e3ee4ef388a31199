"""The priors of the benchmark tasks: drawn with NumPy, handed to sbi as torch distributions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from cp4sbi_cli.arrays import Array


@dataclass(frozen=True)
class Uniform:
    """Uniform on a box."""

    low: Array  # (d,)
    high: Array  # (d,)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return rng.uniform(self.low, self.high, (n, len(self.low)))

    def contains(self, theta: Array) -> Array:
        return np.asarray(((theta >= self.low) & (theta <= self.high)).all(axis=1))

    def to_torch(self, columns: Sequence[int]) -> Any:
        """The marginal of these columns."""
        from sbi.utils import BoxUniform

        return BoxUniform(_tensor(self.low[list(columns)]), _tensor(self.high[list(columns)]))


@dataclass(frozen=True)
class Normal:
    """A multivariate normal with mean zero."""

    covariance: Array  # (d, d)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        factor = np.linalg.cholesky(self.covariance)
        return rng.standard_normal((n, len(factor))) @ factor.T

    def contains(self, theta: Array) -> Array:
        return np.asarray(np.isfinite(theta).all(axis=1))

    def to_torch(self, columns: Sequence[int]) -> Any:
        """The marginal of these columns."""
        from torch.distributions import MultivariateNormal

        covariance = self.covariance[np.ix_(columns, columns)]
        return MultivariateNormal(_tensor(np.zeros(len(columns))), _tensor(covariance))


@dataclass(frozen=True)
class LogNormal:
    """Independent parameters whose logarithms are normal."""

    mean: Array  # (d,) of log θ
    sd: Array  # (d,) of log θ

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return rng.lognormal(self.mean, self.sd, (n, len(self.mean)))

    def contains(self, theta: Array) -> Array:
        return np.asarray((theta > 0).all(axis=1))

    def to_torch(self, columns: Sequence[int]) -> Any:
        """The marginal of these columns."""
        from torch import distributions

        mean, sd = _tensor(self.mean[list(columns)]), _tensor(self.sd[list(columns)])
        return distributions.Independent(distributions.LogNormal(mean, sd), 1)


TaskPrior: TypeAlias = Uniform | Normal | LogNormal


def cube(half_width: float, dim: int) -> Uniform:
    """Uniform on [−half_width, half_width]ᵈ."""
    return Uniform(np.full(dim, -half_width), np.full(dim, half_width))


def _tensor(array: Array) -> Any:
    import torch

    return torch.as_tensor(array, dtype=torch.float32)
