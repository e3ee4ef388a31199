"""Regions that are known in closed form: ellipsoids, boxes, and the whole support."""

import math
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.view import View
from cp4sbi_cli.scores.adaptive import Estimate
from cp4sbi_cli.scores.quantile import Quantile
from cp4sbi_cli.scores.symmetric import Symmetric

_PROBES = 512


@dataclass(frozen=True)
class Exact:
    log_volume: float
    low: Array  # (k,) the smallest box around the region; NaN if it is empty
    high: Array  # (k,)
    root: Array | None = None  # (k, k) maps the unit ball to an ellipsoid; None for a box

    def uniform(self, n: int, rng: np.random.Generator) -> Array:
        """(n, k) points uniform in the region."""
        k = len(self.low)
        if self.root is None:
            return rng.uniform(self.low, self.high, (n, k))
        z = rng.normal(size=(n, k))
        z *= (rng.random(n) ** (1 / k) / np.linalg.norm(z, axis=1))[:, None]
        return (self.low + self.high) / 2 + z @ self.root


def closed_form(view: View, cutoff: float) -> Exact | None:
    """None where there is none, as for an ellipsoid that the support cuts."""
    function = view.seen.function
    if isinstance(function, Quantile):
        low = np.maximum(function.low - cutoff * function.scale, view.low)
        high = np.minimum(function.high + cutoff * function.scale, view.high)
        if (high < low).any():
            return _empty(view)
        if (high == low).any():
            return None
        exact = Exact(float(np.log(high - low).sum()), low, high)
    elif (ellipsoid := _as_ellipsoid(function, cutoff)) is not None:
        centre, matrix, radius = ellipsoid
        if radius <= 0:
            return _empty(view)
        exact = _ellipsoid(centre, matrix, radius)
        if (exact.low < view.low).any() or (exact.high > view.high).any():
            return None
    else:
        return None
    # The support may be less than its box.
    share = supported_share(view, exact.low, exact.high, _PROBES, np.random.default_rng(0))
    return exact if share == 1 else None


def supported_share(view: View, low: Array, high: Array, n: int, rng: np.random.Generator) -> float:
    """How much of a finite box lies in the support, from n random points."""
    return float(view.seen.contains(low + (high - low) * rng.random((n, view.dim))).mean())


def _as_ellipsoid(function: object, cutoff: float) -> tuple[Array, Array, float] | None:
    """The mean, matrix and radius, if the region is |(θ − mean) @ matrix| ≤ radius."""
    if isinstance(function, Symmetric):
        return function.whitening.mean, function.whitening.matrix, cutoff
    if isinstance(function, Estimate) and len(function.centres) == 1:
        radius = math.sqrt(max(cutoff + function.log_peaks.item(), 0))
        return function.centres[0], function.maps[0].T, radius
    return None


def _ellipsoid(mean: Array, matrix: Array, radius: float) -> Exact:
    k = len(mean)
    ball = 0.5 * k * math.log(math.pi) - math.lgamma(k / 2 + 1) + k * math.log(radius)
    root = radius * np.linalg.inv(matrix)
    reach = np.linalg.norm(root, axis=0)
    return Exact(ball - np.linalg.slogdet(matrix)[1], mean - reach, mean + reach, root)


def _empty(view: View) -> Exact:
    return Exact(-np.inf, np.full(view.dim, np.nan), np.full(view.dim, np.nan))
