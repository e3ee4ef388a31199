"""A mixture of multivariate t distributions. Points are (d, n), here and throughout the package."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array

# Degrees of freedom at which a t distribution stands for a Gaussian.
GAUSSIAN = 1000.0


def log_sum(terms: Array) -> Array:
    """log Σ exp along the first axis."""
    if len(terms) == 1:
        return terms[0]
    largest = terms.max(axis=0)
    # exp is slow where it underflows, and such terms add nothing.
    return largest + np.log(np.exp(np.maximum(terms - largest, -60)).sum(axis=0))


def log_peak(degrees: float, dim: int) -> float:
    """The log-density of a standard t distribution at its centre."""
    ratio = math.lgamma((degrees + dim) / 2) - math.lgamma(degrees / 2)
    return ratio - dim / 2 * math.log(degrees * math.pi)


@dataclass(frozen=True)
class Mixture:
    weights: Array  # (K,)
    means: Array  # (K, d)
    factors: Array  # (K, d, d) lower-triangular L, the scale matrix being LLᵀ
    degrees: float

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """n points, grouped by component."""
        points = rng.standard_normal((self.means.shape[1], n))
        points *= np.sqrt(self.degrees / rng.chisquare(self.degrees, n))
        start = 0
        for k, count in enumerate(rng.multinomial(n, self.weights).tolist()):
            if count:
                own = slice(start, start := start + count)
                points[:, own] = self.factors[k] @ points[:, own] + self.means[k, :, None]
        return points

    def terms(self, points: Array) -> Array:
        """(K, n) the log-density of each component, times its weight."""
        inverses, offsets, peaks = self._whitening
        whitened = inverses @ points
        whitened -= offsets
        whitened = whitened.reshape(*self.means.shape, points.shape[1])
        distances = np.einsum("kdn,kdn->kn", whitened, whitened)
        return peaks - (self.degrees + len(points)) / 2 * np.log(1 + distances / self.degrees)

    def log_prob(self, points: Array) -> Array:
        return log_sum(self.terms(points))

    def refitted(self, points: Array, counts: Array, inertia: float) -> "Mixture":
        """A step of EM, given (K, n) how much of each point each component is to explain.

        Each component's present form counts as `inertia` points, so that none can collapse.
        """
        totals = counts.sum(axis=1) + inertia
        means = (counts @ points.T + inertia * self.means) / totals[:, None]
        centred = points - means[:, :, None]
        scatter = (centred * counts[:, None]) @ centred.transpose(0, 2, 1)
        scatter += inertia * (self.factors @ self.factors.transpose(0, 2, 1))
        factors = cholesky(scatter / totals[:, None, None])
        weights = totals - inertia + inertia * self.weights
        return Mixture(weights / weights.sum(), means, factors, self.degrees)

    @cached_property
    def _whitening(self) -> tuple[Array, Array, Array]:
        dim = self.means.shape[1]
        inverses = np.linalg.inv(self.factors)
        log_dets = np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        peaks = np.log(self.weights + 1e-300) - log_dets + log_peak(self.degrees, dim)
        offsets = inverses @ self.means[:, :, None]
        return inverses.reshape(-1, dim), offsets.reshape(-1, 1), peaks[:, None]


def cholesky(covariances: Array) -> Array:
    """Of (…, d, d) matrices that may be singular."""
    identity = np.eye(covariances.shape[-1])
    return np.linalg.cholesky(covariances * (1 + 1e-10 * identity) + 1e-30 * identity)


def gaussian_of(points: Array) -> Mixture:
    """The Gaussian with the mean and covariance of the points."""
    mean = points.mean(axis=1)
    centred = points - mean[:, None]
    factor = cholesky(centred @ centred.T / max(points.shape[1] - 1, 1))
    return Mixture(np.ones(1), mean[None], factor[None], GAUSSIAN)
