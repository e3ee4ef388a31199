"""Ridge regressions that shrink each block by a different amount, averaged by their evidence.

Each candidate is a Bayesian linear model with unknown noise, and its weight is its marginal
likelihood: the product of its predictions for each row from the rows before. Blocks that do not
predict are thus left out, and with few rows most are. No result depends on the rows' order.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array

# (C, 5) prior standard deviations by block, in units of the noise. The first is a constant.
_CANDIDATES = np.array(
    list(itertools.product([100.0], [0, 0.25], [0, 0.1, 0.3], [0, 0.3], [0, 0.1, 0.35]))
)


@dataclass(frozen=True)
class Ridges:
    """What the candidates need of an (n, p) design, whatever the response."""

    design: Array
    covariances: Array  # (C, p, p) of the coefficients, in units of the noise
    costs: Array  # (C,) −log evidence, less the part that depends on the response

    @classmethod
    def of(cls, design: Array, blocks: Array, block_costs: Array) -> "Ridges":
        """`blocks` is (p,), and `block_costs` (5,) the −log prior odds of using each."""
        gram = design.T @ design
        covariances = np.zeros((len(_CANDIDATES), *gram.shape))
        costs = (_CANDIDATES > 0) @ block_costs
        for c, sd in enumerate(_CANDIDATES[:, blocks]):
            used = np.ix_(sd > 0, sd > 0)
            scale = np.outer(sd, sd)[used]
            precision = gram[used] * scale + np.eye(len(scale))
            covariances[c][used] = np.linalg.inv(precision) * scale
            costs[c] += np.log(np.diag(np.linalg.cholesky(precision))).sum()
        return cls(design, covariances, costs)

    def doubting(self, odds: float) -> "Ridges":
        """With these further log prior odds in favour of a constant."""
        return replace(self, costs=self.costs + odds * (np.arange(len(self.costs)) > 0))

    def fit(self, response: Array) -> "Fit":
        moments = response @ self.design
        coefficients = self.covariances @ moments
        errors = np.maximum(response @ response - coefficients @ moments, 0.0) + 1e-6
        return Fit(self, coefficients, errors)


@dataclass(frozen=True)
class Fit:
    ridges: Ridges
    each: Array  # (C, p) coefficients
    errors: Array  # (C,) penalised sums of squares

    @property
    def coefficients(self) -> Array:
        """(p,) averaged over the candidates."""
        return _weights(self._costs) @ self.each

    @property
    def evidence(self) -> float:
        """The log odds of the best candidate against a constant."""
        return float(self._costs[0] - self._costs.min())

    @property
    def block_chances(self) -> Array:
        """(5,) the weight of the candidates that use each block."""
        return _weights(self._costs) @ (_CANDIDATES > 0)

    def adding(self, rows: Array) -> "Added":
        """The fits with each of (N, p) rows added alone, ready for any response."""
        directions = (rows @ self.ridges.covariances).transpose(1, 0, 2)
        variances = 1 + (directions @ rows[:, :, None])[:, :, 0]
        return Added(self, directions, variances, rows @ self.each.T)

    @property
    def _costs(self) -> Array:
        return self.ridges.costs + len(self.ridges.design) / 2 * np.log(self.errors)


@dataclass(frozen=True)
class Added:
    """Rank-one updates (Sherman–Morrison): equal to fitting the n + 1 rows afresh."""

    fit: Fit
    directions: Array  # (N, C, p)
    variances: Array  # (N, C) of the predictions
    predictions: Array  # (N, C)

    def coefficients(self, response: float) -> Array:
        """(N, p) averaged over the candidates, were each added row's response this."""
        ridges, surprise = self.fit.ridges, response - self.predictions
        errors = self.fit.errors + surprise**2 / self.variances
        misfit = (len(ridges.design) + 1) * np.log(errors) + np.log(self.variances)
        weights = _weights(ridges.costs + misfit / 2)
        steps = weights * surprise / self.variances
        return weights @ self.fit.each + (steps[:, None, :] @ self.directions)[:, 0]


def _weights(costs: Array) -> Array:
    odds = np.exp(costs.min(axis=-1, keepdims=True) - costs)
    return odds / odds.sum(axis=-1, keepdims=True)
