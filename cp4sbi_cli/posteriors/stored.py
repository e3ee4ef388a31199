"""A posterior given as draws stored in the input file."""

import math

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.drawing import Drawn


def stored_draws(draws: Array, log_prob: Array | None, n: int, n_fit: int) -> Drawn:
    """One row's (S, d) draws thinned evenly to n, the n_fit that define a score coming first."""
    chosen = np.arange(n) * len(draws) // n
    if n_fit:
        # Alternate stretches: both parts span every chain and any sorted order, and the
        # repeats of a Markov chain seldom fall in both.
        stretch = np.arange(n) * 16 // n
        chosen = chosen[np.argsort(stretch % 2, kind="stable")]
    return Drawn(draws[chosen], None if log_prob is None else log_prob[chosen])


def cannot_be_normalised(draws: Array, log_prob: Array) -> bool:
    """Whether (S,) log-densities are too low to integrate to 1, given their (S, d) draws.

    No density has more entropy than the Gaussian with its covariance. The test is one-sided:
    values that are too high look like a thin posterior.
    """
    n, d = draws.shape
    if n < 20 * d:
        return False
    sign, log_det = np.linalg.slogdet(np.atleast_2d(np.cov(draws.T)))
    most = 0.5 * (d * math.log(2 * math.pi * math.e) + log_det)
    return bool(sign > 0 and -log_prob.mean() > most + 1 + 5 * log_prob.std() / math.sqrt(n))
