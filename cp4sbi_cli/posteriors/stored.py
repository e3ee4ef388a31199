"""A posterior given as draws stored in the input file."""

import math

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.drawing import Drawn

# With fewer effective distinct draws than this, repeats are values that the posterior favours.
_FEWEST_STATES = 10


def stored_draws(
    draws: Array,
    log_prob: Array | None,
    n: int,
    n_fit: int,
    rng: np.random.Generator | None = None,
) -> Drawn:
    """n of one row's (S, d) draws, the n_fit that define a score coming first.

    They are chosen at random, and are the same in whatever order the sampler wrote them.
    Without `rng` they are chosen by a stride, as in revision 1.
    """
    chosen = _by_stride(len(draws), n, n_fit) if rng is None else _at_random(draws, n, n_fit, rng)
    return Drawn(draws[chosen], None if log_prob is None else log_prob[chosen])


def _at_random(draws: Array, n: int, n_fit: int, rng: np.random.Generator) -> Array:
    order = np.argsort(draws[:, 0])
    if (np.diff(draws[order, 0]) > 0).all():
        return order[rng.choice(len(draws), n, replace=False)]
    order = np.lexsort(draws.T[::-1])
    chosen = rng.choice(len(draws), n, replace=False)
    state = np.concatenate([[0], np.diff(draws[order], axis=0).any(axis=1).cumsum()])
    if n_fit and not _is_discrete(draws, np.bincount(state)):
        # A Markov chain repeats a draw when it rejects a move. Ranked against its own copy, such
        # a draw would score better than the true θ can, so copies stay on one side.
        chosen = chosen[np.argsort(rng.permutation(state[-1] + 1)[state[chosen]], kind="stable")]
    return order[chosen]


def _is_discrete(draws: Array, counts: Array) -> bool:
    """Whether the true θ could equal a draw: few values occur, or every column is on a grid."""
    if counts.sum() ** 2 < _FEWEST_STATES * (counts @ counts):
        return True
    gaps = (np.diff(np.unique(column)) for column in draws.T)
    return all(np.median(gap) < 1.01 * gap.min() for gap in gaps if len(gap))


def _by_stride(size: int, n: int, n_fit: int) -> Array:
    chosen = np.arange(n) * size // n
    stretch = np.arange(n) * 16 // n
    return chosen[np.argsort(stretch % 2, kind="stable")] if n_fit else chosen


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
