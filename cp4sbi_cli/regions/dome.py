"""A proposal for a region that is nearly an ellipsoid: flat within one, and fading beyond it.

A Gaussian wastes most of its points on a flat region with a sharp edge. This needs a fifth as many,
and the draws suffice to fit it. Importance sampling is unbiased however badly it fits.
"""

import math
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.view import View

_FEWEST_DRAWS_PER_DIMENSION = 20
# Between the draws' scores and their squared distances from the mean.
_LEAST_CORRELATION = 0.8
# The share of the draws, nearest in rank to the cutoff, that show where the edge is.
_BAND = 0.3
# The standard deviation over directions of k log(the distance to the edge).
_MOST_BLUR = 0.6
# The share of points that go far out, to meet arms and islands.
_GUARD = 0.1


@dataclass(frozen=True)
class Dome:
    """A point lies in a random direction at v = |(θ − mean) @ matrix|ᵏ.

    v has the distribution function v / (1 + vᵖ)^(1/p). Its density is 1 at the centre, and falls
    off around v = 1, the more sharply the greater p is.
    """

    mean: Array  # (k,)
    matrix: Array  # (k, k)
    sharpness: float  # p

    @classmethod
    def around(cls, view: View, cutoff: float) -> "Dome | None":
        """None unless the draws' scores depend on little but their distance from the mean."""
        (n, k), scores = view.seen.draws.shape, view.seen.draw_scores
        if n < _FEWEST_DRAWS_PER_DIMENSION * k:
            return None
        squares = _squares(view.seen.draws, view.whitening.mean, view.whitening.matrix)
        if not _line(scores, squares)[1] > _LEAST_CORRELATION:
            return None
        size = int(_BAND * n)
        first = min(max(int((scores <= cutoff).sum()) - size // 2, 0), n - size)
        band = np.argsort(scores)[first : first + size]
        scores, squares = scores[band], squares[band]
        slope = _line(scores, squares)[0]
        edge = squares.mean() + slope * (cutoff - scores.mean())
        expected = edge + slope * (scores - cutoff)
        if not (slope > 0 and edge > 0 and expected.min() > 0):
            return None
        if (blur := 0.5 * k * float((squares / expected).std())) > _MOST_BLUR:
            return None
        # Flat as far as the edge lies in nearly any direction.
        radius = math.sqrt(edge) * math.exp(2 * blur / k)
        return cls(view.whitening.mean, view.whitening.matrix / radius, 2 / max(blur, 0.05))

    def place(self, choices: Array, normals: Array) -> Array:
        """(n, k) points, from (n,) uniforms that pick distances and (n, k) normals."""
        guards, k = choices >= 1 - _GUARD, len(self.mean)
        u = np.where(guards, (1 - choices) / _GUARD, choices / (1 - _GUARD)).clip(1e-12, 1 - 1e-12)
        p = np.where(guards, self._guard_sharpness, self.sharpness)
        radii = np.exp((np.log(u) - np.log1p(-(u**p)) / p) / k)
        radii /= np.sqrt(np.einsum("nk,nk->n", normals, normals))
        return (np.linalg.inv(self.matrix).T @ normals.T * radii + self.mean[:, None]).T

    def log_density(self, points: Array) -> Array:
        k = len(self.mean)
        log_v = 0.5 * k * np.log(_squares(points, self.mean, self.matrix) + 1e-300)
        main, guard = (
            share * np.exp(-(1 + 1 / p) * np.log1p(np.exp(np.minimum(p * log_v, 200))))
            for share, p in ((1 - _GUARD, self.sharpness), (_GUARD, self._guard_sharpness))
        )
        log_ball = 0.5 * k * math.log(math.pi) - math.lgamma(k / 2 + 1)
        return np.log(main + guard + 1e-300) + np.linalg.slogdet(self.matrix)[1] - log_ball

    @property
    def _guard_sharpness(self) -> float:
        """A tenth of these points lie two or three times as far out as the edge."""
        return min(4 / len(self.mean), 1.0)


def _squares(points: Array, mean: Array, matrix: Array) -> Array:
    z = matrix.T @ (points - mean).T
    return np.einsum("kn,kn->n", z, z)


def _line(x: Array, y: Array) -> tuple[float, float]:
    """The slope of y on x, and their correlation; NaN if one is constant."""
    x, y = x - x.mean(), y - y.mean()
    with np.errstate(all="ignore"):
        return float(x @ y / (x @ x)), float(x @ y / np.sqrt((x @ x) * (y @ y)))
