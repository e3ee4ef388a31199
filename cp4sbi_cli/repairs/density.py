"""One row's distribution of θ, and an affine map of it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.repairs.mixture import Mixture
from cp4sbi_cli.repairs.warps import Warps


class Density(Protocol):
    """As a posterior gives it for one x: θ is (n, d) in its own units, not yet cut to the prior."""

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array | None]: ...

    def log_prob(self, theta: Array) -> Array: ...


@dataclass(frozen=True)
class Move:
    """θ → target + matrix (θ − source), in some columns."""

    columns: Array  # (k,)
    source: Array  # (k,)
    target: Array  # (k,)
    matrix: Array  # (k, k) lower-triangular
    inverse: Array

    def __call__(self, theta: Array) -> Array:
        return self._map(theta, self.source, self.matrix, self.target)

    def back(self, theta: Array) -> Array:
        return self._map(theta, self.target, self.inverse, self.source)

    @property
    def log_det(self) -> float:
        return float(np.log(self.matrix.diagonal()).sum())

    def _map(self, theta: Array, start: Array, matrix: Array, end: Array) -> Array:
        columns = np.array(theta.T, dtype=float, order="C")
        columns[self.columns] = matrix @ (columns[self.columns] - start[:, None]) + end[:, None]
        return columns.T


@dataclass(frozen=True)
class Moved:
    """A distribution with its location and scale corrected."""

    base: Density
    move: Move

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        theta, log_prob = self.base.sample(n, rng)
        return self.move(theta), None if log_prob is None else log_prob - self.move.log_det

    def log_prob(self, theta: Array) -> Array:
        return self.base.log_prob(self.move.back(theta)) - self.move.log_det


@dataclass(frozen=True)
class Unwarped:
    """A mixture over warped θ, in the units of θ."""

    mixture: Mixture
    warps: Warps

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points = self.mixture.sample(n, rng)
        with np.errstate(all="ignore"):
            theta = self.warps.inverse(points)
            return theta.T, self.mixture.log_prob(points) + self.warps.log_jacobian(theta)

    def log_prob(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            log_prob = self.mixture.log_prob(self.warps(theta.T)) + self.warps.log_jacobian(theta.T)
        return np.where(np.isnan(log_prob), -np.inf, log_prob)
