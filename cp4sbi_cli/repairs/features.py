"""The few numbers that stand for x: its own columns if it is narrow, else summaries of it."""

from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.repairs.warps import Warps, grid_steps

_POOLED = 512  # a longer x is first cut to this many means of consecutive values
_NARROW = 32  # columns
_LIMIT = 30.0  # deviations
_LEAST_BLUR = 1e-3  # deviations; an atom would otherwise have an infinite density


def pooled(x: Array) -> Array:
    """(n, …) observations → (·, n). NaN, which pads some posteriors' x, counts as 0."""
    flat = x.reshape(len(x), -1).astype(float)
    flat[np.isnan(flat)] = 0
    if flat.shape[1] > _POOLED:
        edges = np.arange(_POOLED + 1) * flat.shape[1] // _POOLED
        flat = np.add.reduceat(flat, edges[:-1], axis=1) / np.diff(edges)
    return flat.T


@dataclass(frozen=True)
class Features:
    columns: Array  # of the pooled x
    warps: Warps
    steps: Array  # (·, 1) the spacing of the columns that are counts
    projection: Array | None  # for a wide x: (·, columns) linear predictions of θ
    borrowed: Array  # which of the draws' standardised moments are added

    @classmethod
    def fit(cls, x: Array, theta: Array, moments: Array) -> tuple["Features", Array]:
        """From (·, n) pooled x, standardised θ, and the draws' (2d, n) means and log-spreads.

        Also gives these rows' features, as they would be had each been left out of the fit.
        """
        columns = np.flatnonzero(x.min(axis=1) < x.max(axis=1))
        if len(columns) > _NARROW:
            columns = columns[_depends(x[columns], theta)]
        steps = grid_steps(x[columns])
        warps = Warps.fit(x[columns], theta, steps)
        features = cls(columns, warps, steps, None, np.zeros(0, int))
        own = features(x, moments)
        if 0 < len(columns) <= _NARROW:
            return features, own
        projection, predictions = _ridge(own, theta)
        errors = ((theta - predictions) ** 2).mean(axis=1)
        kept = errors < 0.95 * theta.var(axis=1)
        spread = predictions[kept].std(axis=1, keepdims=True)
        # Where the posterior knows clearly more than a regression on x, its moments carry that.
        lacking = np.flatnonzero(errors > 1.3 * _unexplained(moments, theta))
        borrowed = np.concatenate([lacking, len(theta) + lacking])
        features = replace(features, projection=projection[kept] / spread, borrowed=borrowed)
        return features, np.vstack([predictions[kept] / spread, moments[borrowed]])

    def __call__(self, x: Array, moments: Array | None) -> Array:
        """(·, n) for pooled x. The moments are needed only if some are borrowed."""
        with np.errstate(all="ignore"):
            own = np.fmin(np.fmax(self.warps(x[self.columns]), -_LIMIT), _LIMIT)
        own = own if self.projection is None else self.projection @ own
        return own if moments is None else np.vstack([own, moments[self.borrowed]])

    def blur(self, x: Array) -> Array:
        """(·, n) the deviation of the noise that gives the features a smooth density."""
        n = x.shape[1]
        if self.projection is not None:
            return np.full((len(self.projection) + len(self.borrowed), n), _LEAST_BLUR)
        with np.errstate(all="ignore"):
            own = np.nan_to_num(0.35 * self.steps * self.warps.slopes(x[self.columns]), posinf=0)
        return np.vstack([own, np.zeros((len(self.borrowed), n))]).clip(_LEAST_BLUR, 1)


def _depends(x: Array, theta: Array) -> Array:
    """Whether each column's level or spread changes with θ, by a χ² test on ranks."""
    from scipy.stats import chi2, rankdata

    n = x.shape[1]
    ranks, levels = (2 * rankdata(values, axis=1) / (n + 1) - 1 for values in (theta, x))
    bases = [np.vstack([ranks, ranks**2, ranks**3, ranks**4])]
    if 1 < len(theta) <= 12:
        first, second = np.triu_indices(len(theta), 1)
        bases.append(ranks[first] * ranks[second])
    telling = np.zeros(len(x), bool)
    for basis in bases:
        axes = np.linalg.qr((basis - basis.mean(axis=1, keepdims=True)).T)[0]
        for values in (levels, levels**2):
            explained = ((values @ axes) ** 2).sum(axis=1)
            limit = chi2.isf(0.005 / len(x), axes.shape[1])
            telling |= explained > limit * values.var(axis=1) + 1e-9
    return telling


def _ridge(x: Array, theta: Array) -> tuple[Array, Array]:
    """The (d, p) regression of θ on x, each penalty chosen by its (d, n) leave-one-out fits."""
    axes, sizes, directions = np.linalg.svd(x.T, full_matrices=False)
    loadings = theta @ axes
    projection, predictions = np.zeros((len(theta), len(x))), np.zeros(theta.shape)
    for penalty in np.geomspace(1e-5, 10, 13) * x.shape[1]:
        shrink = sizes**2 / (sizes**2 + penalty)
        left_out = theta - (theta - (loadings * shrink) @ axes.T) / (1 - axes**2 @ shrink)
        better = ((theta - left_out) ** 2).sum(axis=1) < ((theta - predictions) ** 2).sum(axis=1)
        predictions[better] = left_out[better]
        projection[better] = (loadings[better] * sizes / (sizes**2 + penalty)) @ directions
    return projection, predictions


def _unexplained(moments: Array, theta: Array) -> Array:
    """(d,) the share of each parameter's variance that the draws' moments leave."""
    return ((theta - _ridge(moments, theta)[1]) ** 2).mean(axis=1)
