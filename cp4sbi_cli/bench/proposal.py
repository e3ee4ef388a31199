"""A mixture of Student's t, fitted to weighted points: its heavy tails keep weights bounded."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.mixture import effective_size
from cp4sbi_cli.repairs.mixture import Mixture, log_sum

_DEGREES = 7
_MOST_COMPONENTS, _POINTS_PER_PARAMETER = 10, 3
_MOST_POINTS, _STEPS = 2_000, 12
# This many points share the greatest weight, so that no one of them decides the shape.
_HEAVIEST = 20
_RIDGE = 1e-14  # for points that span fewer dimensions than they have


@dataclass(frozen=True)
class Proposal:
    """Points are (n, d) here, and (d, n) to the mixture."""

    mixture: Mixture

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
        fitted = Mixture(np.full(count, 1 / count), means, np.tile(root, (count, 1, 1)), _DEGREES)
        for _ in range(_STEPS if count > 1 else 1):
            terms = fitted.terms(points.T)
            owned = np.exp(terms - log_sum(terms)) * counts
            # A component keeps d points' worth of what it was, and of the mass too.
            totals = owned.sum(axis=1) + dim
            fitted = replace(fitted.refitted(points.T, owned, dim), weights=totals / totals.sum())
        return cls(fitted)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """(n, d), by component."""
        mixture = self.mixture
        t = rng.standard_normal((n, mixture.means.shape[1]))
        t /= np.sqrt(rng.chisquare(_DEGREES, (n, 1)) / _DEGREES)
        parts = np.split(t, np.cumsum(rng.multinomial(n, mixture.weights))[:-1])
        components = zip(parts, mixture.means, mixture.factors, strict=True)
        return np.concatenate([mean + part @ root.T for part, mean, root in components])

    def log_density(self, points: Array) -> Array:
        return self.mixture.log_prob(points.T)


def resample(weights: Array, n: int, rng: np.random.Generator) -> Array:
    """(n,) indices in random order. None comes twice unless it has over 1/n of the weight."""
    order = rng.permutation(len(weights))
    ends = np.cumsum(weights[order] / weights.sum())[:-1]
    return rng.permutation(order[np.searchsorted(ends, (rng.random() + np.arange(n)) / n)])
