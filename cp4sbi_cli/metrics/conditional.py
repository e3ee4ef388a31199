"""Conditional coverage, where draws from the true posterior are at hand."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.metrics.estimate import Estimate, mean


def true_coverage(reference_scores: Array, cutoffs: Array) -> Array:
    """(n, K) scores of true draws and (n,) cutoffs → (n,) P(θ in the region | x)."""
    return (reference_scores <= cutoffs[:, np.newaxis]).mean(axis=1)


def conditional_mae(coverage: Array, alpha: float) -> Estimate:
    """The mean over observations of |P(θ in the region | x) − (1 − α)| (Cabezas et al. 2025)."""
    error = mean(np.abs(coverage - (1 - alpha)))
    return Estimate(error.value, error.interval and (max(error.interval[0], 0), error.interval[1]))
