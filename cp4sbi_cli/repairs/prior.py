"""The density of the simulations' θ, learned from them, since few posteriors can state it."""

import math
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.repairs.mixture import Mixture, gaussian_of, log_sum

_SHOULDER = 0.01  # of a flat column's range: how quickly its density falls beyond it


@dataclass(frozen=True)
class LearnedPrior:
    """Of standardised θ: flat in some columns, and a mixture of Gaussians in the rest."""

    flat: Array  # (d,) bool
    low: Array  # (d, 1) the range of the rows
    high: Array
    mixture: Mixture | None

    @classmethod
    def fit(cls, theta: Array, rng: np.random.Generator) -> "LearnedPrior":
        n = theta.shape[1]
        low, high = theta.min(axis=1, keepdims=True), theta.max(axis=1, keepdims=True)
        levels = (np.sort(theta, axis=1) - low) / (high - low)
        # Kolmogorov's test at about 0.1%.
        flat = np.abs(levels - np.linspace(0, 1, n)).max(axis=1) < 2 / math.sqrt(n)
        correlations = np.atleast_2d(np.corrcoef(theta)) - np.eye(len(theta))
        flat &= np.abs(correlations).max(axis=1) < 4.5 / math.sqrt(n)
        margin = (high - low) / n
        mixture = None if flat.all() else _best_mixture(theta[~flat, :8000], rng)
        return cls(flat, low - margin, high + margin, mixture)

    def log_prob(self, theta: Array) -> Array:
        """(n,) up to a constant."""
        log_prob = np.zeros(theta.shape[1])
        if self.mixture is not None:
            log_prob += self.mixture.log_prob(theta[~self.flat])
        if self.flat.any():
            low, high, values = self.low[self.flat], self.high[self.flat], theta[self.flat]
            beyond = np.maximum(np.maximum(low - values, values - high), 0)
            log_prob -= (1 / (_SHOULDER * (high - low))).T[0] @ beyond
        return log_prob

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        theta = rng.uniform(self.low, self.high, (len(self.flat), n))
        if self.mixture is not None:
            theta[~self.flat] = rng.permutation(self.mixture.sample(n, rng), axis=1)
        return theta


def _best_mixture(points: Array, rng: np.random.Generator) -> Mixture:
    """Of 1, 2, 4, … components, for as long as the Bayesian information criterion improves."""
    dim, n = points.shape
    price = (dim + 1) * (dim + 2) / 4 * math.log(n)
    best = single = gaussian_of(points)
    for size in (2, 4, 8, 16):
        means = points.T[rng.choice(n, size, replace=False)]
        factors = np.repeat(single.factors, size, axis=0) / math.sqrt(2)
        mixture = Mixture(np.full(size, 1 / size), means, factors, single.degrees)
        for _ in range(30):
            terms = mixture.terms(points)
            mixture = mixture.refitted(points, np.exp(terms - log_sum(terms)), 2.0)
        gain = (mixture.log_prob(points) - best.log_prob(points)).sum()
        if gain < price * (size - len(best.weights)):
            break
        best = mixture
    return best
