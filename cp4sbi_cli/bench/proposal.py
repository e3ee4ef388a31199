"""A mixture of Student's t, fitted to weighted points: its heavy tails keep weights bounded."""

import math
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.mixture import effective_size

_DEGREES = 7
_MOST_COMPONENTS, _POINTS_PER_PARAMETER = 10, 3
_MOST_POINTS, _STEPS = 2_000, 12
# This many points share the greatest weight, so that no one of them decides the shape.
_HEAVIEST = 20
_RIDGE = 1e-14  # for points that span fewer dimensions than they have


@dataclass(frozen=True)
class Proposal:
    """Component c is means[c] + roots[c] @ t for a standard multivariate t."""

    shares: Array  # (C,)
    means: Array  # (C, d)
    roots: Array  # (C, d, d) lower triangular

    @classmethod
    def fit(cls, points: Array, weights: Array, rng: np.random.Generator) -> "Proposal":
        """By expectation–maximisation, with as many components as the (n,) weights can support."""
        weights = np.minimum(weights, np.sort(weights)[-_HEAVIEST:][0] + 1e-300)
        size, dim = min(effective_size(weights / weights.max()), _MOST_POINTS), points.shape[1]
        rows, counts = np.unique(resample(weights, _MOST_POINTS, rng), return_counts=True)
        points, counts = points[rows], counts * size / _MOST_POINTS
        supported = size / (_POINTS_PER_PARAMETER * math.comb(dim + 2, 2))
        count = int(np.clip(supported, 1, _MOST_COMPONENTS))
        root = np.linalg.cholesky(
            np.cov(points.T, aweights=counts, bias=True) + _RIDGE * np.eye(dim)
        )
        means = points[resample(counts, count, rng)]
        fitted = cls(np.full(count, 1 / count), means, np.tile(root, (count, 1, 1)))
        for _ in range(_STEPS if count > 1 else 1):
            fitted = fitted._refitted(points, counts)
        return fitted

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """(n, d), by component."""
        t = rng.standard_normal((n, self.means.shape[1]))
        t /= np.sqrt(rng.chisquare(_DEGREES, (n, 1)) / _DEGREES)
        parts = np.split(t, np.cumsum(rng.multinomial(n, self.shares))[:-1])
        components = zip(parts, self.means, self.roots, strict=True)
        return np.concatenate([mean + part @ root.T for part, mean, root in components])

    def log_density(self, points: Array) -> Array:
        """(n, d) → (n,)"""
        terms = self._log_terms(points)
        top = terms.max(axis=0)
        return np.asarray(top + np.log(np.exp(terms - top).sum(axis=0)))

    def _log_terms(self, points: Array) -> Array:
        """(C, n) of each component, with its share."""
        dim, columns = points.shape[1], np.ascontiguousarray(points.T)
        half = (_DEGREES + dim) / 2
        peak = (
            math.lgamma(half) - math.lgamma(_DEGREES / 2) - dim / 2 * math.log(_DEGREES * math.pi)
        )
        peaks = peak + np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        t = np.linalg.inv(self.roots) @ (columns - self.means[:, :, None])
        return np.asarray(
            peaks[:, None] - half * np.log1p(np.einsum("cdn,cdn->cn", t, t) / _DEGREES)
        )

    def _refitted(self, points: Array, counts: Array) -> "Proposal":
        """One step. Each scale is its points' covariance, so a component is wider than they are."""
        terms = self._log_terms(points)
        owned = np.exp(terms - terms.max(axis=0))
        owned *= counts / owned.sum(axis=0)
        # A component keeps d points' worth of what it was, so that it cannot collapse.
        kept = points.shape[1]
        totals = owned.sum(axis=1) + kept
        means = (owned @ points + kept * self.means) / totals[:, None]
        centred = np.ascontiguousarray(points.T) - means[:, :, None]
        scatter = (centred * owned[:, None]) @ centred.swapaxes(1, 2)
        scatter += kept * self.roots @ self.roots.swapaxes(1, 2)
        roots = np.linalg.cholesky(scatter / totals[:, None, None])
        return Proposal(totals / totals.sum(), means, roots)


def resample(weights: Array, n: int, rng: np.random.Generator) -> Array:
    """(n,) indices in random order. None comes twice unless it has over 1/n of the weight."""
    order = rng.permutation(len(weights))
    ends = np.cumsum(weights[order] / weights.sum())[:-1]
    return rng.permutation(order[np.searchsorted(ends, (rng.random() + np.arange(n)) / n)])
