"""The priors of the benchmark tasks: drawn with NumPy, handed to sbi as torch distributions.

`from_normal` maps standard normals (n, d) to draws of a prior, and `to_normal` maps them back.
`log_density` is for θ (n, d) within the support.
"""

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

    def log_density(self, theta: Array) -> Array:
        return np.full(len(theta), -np.log(self.high - self.low).sum())

    def from_normal(self, z: Array) -> Array:
        from scipy.special import ndtr

        return np.asarray(self.low + (self.high - self.low) * ndtr(z))

    def to_normal(self, theta: Array) -> Array:
        from scipy.special import ndtri

        return np.asarray(ndtri((theta - self.low) / (self.high - self.low)))

    def to_torch(self, columns: Sequence[int]) -> Any:
        """The marginal of these columns."""
        from sbi.utils import BoxUniform

        return BoxUniform(_tensor(self.low[list(columns)]), _tensor(self.high[list(columns)]))


@dataclass(frozen=True)
class Normal:
    """A multivariate normal with mean zero."""

    covariance: Array  # (d, d)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.from_normal(rng.standard_normal((n, len(self.covariance))))

    def contains(self, theta: Array) -> Array:
        return np.asarray(np.isfinite(theta).all(axis=1))

    def log_density(self, theta: Array) -> Array:
        log_det = np.linalg.slogdet(self.covariance)[1]
        return np.asarray(normal_log_density(self.to_normal(theta), 1.0) - log_det / 2)

    def from_normal(self, z: Array) -> Array:
        return z @ np.linalg.cholesky(self.covariance).T

    def to_normal(self, theta: Array) -> Array:
        return theta @ np.linalg.inv(np.linalg.cholesky(self.covariance)).T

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

    def log_density(self, theta: Array) -> Array:
        stretch = np.log(theta * self.sd).sum(axis=1)
        return np.asarray(normal_log_density(self.to_normal(theta), 1.0) - stretch)

    def from_normal(self, z: Array) -> Array:
        return np.asarray(np.exp(self.mean + self.sd * z))

    def to_normal(self, theta: Array) -> Array:
        return np.asarray((np.log(theta) - self.mean) / self.sd)

    def to_torch(self, columns: Sequence[int]) -> Any:
        """The marginal of these columns."""
        from torch import distributions

        mean, sd = _tensor(self.mean[list(columns)]), _tensor(self.sd[list(columns)])
        return distributions.Independent(distributions.LogNormal(mean, sd), 1)


TaskPrior: TypeAlias = Uniform | Normal | LogNormal


def cube(half_width: float, dim: int) -> Uniform:
    """Uniform on [−half_width, half_width]ᵈ."""
    return Uniform(np.full(dim, -half_width), np.full(dim, half_width))


def normal_log_density(noise: Array, sd: float) -> Array:
    """(n, k) → (n,) under independent normals around zero."""
    constant = noise.shape[1] * np.log(2 * np.pi * sd**2)
    return np.asarray(-0.5 * (np.square(noise).sum(axis=1) / sd**2 + constant))


def _tensor(array: Array) -> Any:
    import torch

    return torch.as_tensor(array, dtype=torch.float32)
