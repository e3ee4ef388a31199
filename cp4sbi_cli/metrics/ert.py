"""The excess risk of target coverage (ERT): conditional error without a true posterior."""

import math

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.scaling import ranks
from cp4sbi_cli.metrics.estimate import Estimate, mean
from cp4sbi_cli.metrics.forest import out_of_bag
from cp4sbi_cli.scores.summaries import Scored

# Each row's outcome also helps to predict its neighbours', which can double the variance.
_DEPENDENCE = 2.0


def ert_features(rows: Scored) -> Array:
    """(N, ·) the observation, and what its posterior's draws say of it. None depends on θ."""
    columns = [rows.features, rows.mean, rows.spread, rows.log_variance, rows.log_acceptance]
    return ranks(np.column_stack(columns))


def ert(features: Array, inside: Array, alpha: float, seed: int) -> Estimate:
    """The mean of sign(h(xᵢ) − t) · (cᵢ − t), with t = 1 − α and cᵢ = 1 for a covered row.

    h predicts c from x without having seen row i, so the expectation is that of
    ±(P(c = 1 | x) − t): a lower bound on the conditional MAE that is reached when h has the
    right sign everywhere. Here h is a random forest's out-of-bag prediction.
    """
    excess = inside - (1 - alpha)
    # A leaf must expect a few misses, or the sign of its mean is noise.
    leaf = min(2.5 / min(alpha, 1 - alpha), len(inside) / 10) + len(inside) / 200
    rng = np.random.default_rng([seed, 3])
    signs = np.sign(out_of_bag(features, excess, math.ceil(leaf), rng))
    # Rows that happen to hold no miss must not look certain.
    variance = max(float(np.var(signs * excess)), alpha * (1 - alpha))
    return mean(signs * excess, _DEPENDENCE * variance)
