"""Whether a proposal leaves out a part of the prior, for which no weight can make up."""

from collections.abc import Callable

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.rounds.weights import normalised

_FLAT = 0.01  # the range of a log-density that is constant but for rounding
_FEWEST_ROWS = 50


def share_reached(
    theta: Array,
    log_proposal: Array,
    log_ratio: Array,
    span: Array,
    log_prior: Callable[[Array], Array] | None,
) -> float:
    """About the most of the prior's mass that a proposal reaches. `span` is the prior's (d,) width.

    It is measured for the proposals that have an edge by nature: a flat one, and a truncated
    prior. Any other gives 1, and is judged by its weights' tail.
    """
    (n, dim), flat, alike = theta.shape, np.ptp(log_proposal) < _FLAT, np.ptp(log_ratio) < _FLAT
    if n < _FEWEST_ROWS + 2 * dim or not (flat or alike):
        return 1.0
    # With normalised densities, that mass is the mean of prior / proposal.
    ratios = np.exp(log_ratio - log_ratio.max())
    log_mean = log_ratio.max() + np.log(ratios.mean() + 3 * ratios.std() / np.sqrt(n))
    shares = [np.exp(min(log_mean, 0))]
    # But a truncated prior is often given the prior's own density.
    if flat and alike:
        sides = np.ptp(theta, axis=0) * (1 + 8 / n) / span
        shares.append(np.prod(sides[sides > 0].clip(max=1)))
    if log_prior is not None:
        shares.append(1 / (1 + _beyond(theta, normalised(log_ratio), log_prior)))
    return float(min(shares))


def _beyond(theta: Array, weights: Array, log_prior: Callable[[Array], Array]) -> float:
    """The prior's mass at the rows' edge, less theirs: measured by pushing them outwards."""
    dim, centre = theta.shape[1], theta.mean(axis=0)
    standard = (theta - centre) / np.where(np.ptp(theta, axis=0) > 0, theta.std(axis=0), 1)
    inverse = np.linalg.pinv(np.atleast_2d(np.cov(standard.T)))
    radii, factor = np.sqrt((standard @ inverse * standard).sum(axis=1)), 1 + 0.7 / np.sqrt(dim)
    edge = np.quantile(radii, 0.95)
    if not (out := factor * radii > edge).any():
        return 0.0
    gain = log_prior(centre + factor * (theta[out] - centre)) - log_prior(theta[out])
    outer = weights[out] @ np.nan_to_num(np.exp(gain.clip(max=0))) * factor**dim
    return max(float(outer - weights[radii > edge].sum()), 0.0)
