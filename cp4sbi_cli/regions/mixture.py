"""A mixture of Gaussians that takes the shape of a cloud of points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array

_DEEPEST_SPLIT = 5
_SMALLEST_MODE = 4
# How much less volume a finer mixture must cover: the first split must be clearly needed.
_FIRST_GAIN, _LATER_GAIN = math.log(0.8), math.log(0.98)
_VALUES_AT_ONCE = 2**17


@dataclass(frozen=True)
class Mixture:
    """Component c is means[c] + z @ roots[c] for a standard normal z."""

    shares: Array  # (C,)
    means: Array  # (C, k)
    roots: Array  # (C, k, k)

    def widened(self, factor: float) -> "Mixture":
        return replace(self, roots=self.roots * factor)

    def log_size(self) -> float:
        """The log of its components' total volume, but for a constant."""
        return float(np.logaddexp.reduce(_log_dets(self.roots)))

    def place(self, choices: Array, normals: Array) -> Array:
        """(n, k) points, from (n,) uniforms that pick components and (n, k) normals."""
        order, points = np.argsort(choices, kind="stable"), np.empty_like(normals)
        ends = np.searchsorted(choices[order], np.cumsum(self.shares)[:-1])
        parts = zip(np.split(normals[order], ends), self.means, self.roots, strict=True)
        points[order] = np.concatenate([mean + z @ root for z, mean, root in parts])
        return points

    def log_density(self, points: Array) -> Array:
        count, k = self.means.shape
        inverses = np.linalg.inv(self.roots).transpose(0, 2, 1)
        peaks = np.log(self.shares) - _log_dets(self.roots) - 0.5 * k * math.log(2 * math.pi)
        values = np.empty(len(points))
        step = max(_VALUES_AT_ONCE // (count * k), 1)
        for start in range(0, len(points), step):
            columns = np.ascontiguousarray(points[start : start + step].T)
            z = inverses @ (columns - self.means[:, :, None])
            terms = peaks[:, None] - 0.5 * np.einsum("ckn,ckn->cn", z, z)
            top = terms.max(axis=0)
            # The floor keeps exp off its slow subnormal path.
            sums = np.exp(np.maximum(terms - top, -50.0)).sum(axis=0)
            values[start : start + step] = top + np.log(sums)
        return values


def blend(*parts: tuple[float, Mixture]) -> Mixture:
    """The mixture of mixtures with these relative shares."""
    shares = np.concatenate([share * part.shares for share, part in parts])
    return Mixture(
        shares / shares.sum(),
        np.concatenate([part.means for _, part in parts]),
        np.concatenate([part.roots for _, part in parts]),
    )


def fit_mixture(points: Array, weights: Array) -> Mixture:
    """Halve the cloud along its longest axis for as long as the pieces enclose it more tightly.

    An ellipsoid stays one piece; a crescent or separate modes become many.
    """
    k = points.shape[1]
    centre, scale = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-300)
    cells = [_Cell.of((points - centre) / scale, weights / weights.sum())]
    best = cells
    for _ in range(_DEEPEST_SPLIT):
        finer = [half for cell in cells for half in cell.halves(fewest=4 * k + 4)]
        # Two halvings that gain nothing show that the cloud is already simple.
        if len(finer) == len(cells) or len(cells) >= 4 * len(best):
            break
        cells = finer
        if _log_size(cells) < _log_size(best) + (_FIRST_GAIN if len(best) == 1 else _LATER_GAIN):
            best = cells
    # Pieces overlap a little, so that the seams between them are covered.
    overlap = 1.05 if len(best) == 1 else 1 + 0.6 / k
    return Mixture(
        np.array([0.8 * cell.weights.sum() + 0.2 / len(best) for cell in best]),
        centre + scale * np.array([cell.mean for cell in best]),
        overlap * scale * np.array([(cell.axes * cell.lengths).T for cell in best]),
    )


def effective_size(weights: Array) -> float:
    """How many equally weighted points these are worth."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


@dataclass(frozen=True)
class _Cell:
    points: Array  # (n, k)
    weights: Array  # (n,)
    mean: Array  # (k,)
    axes: Array  # (k, k) in columns, the longest last
    lengths: Array  # (k,) standard deviations along them

    @classmethod
    def of(cls, points: Array, weights: Array) -> "_Cell":
        shares = weights / weights.sum()
        mean = shares @ points
        centred = points - mean
        covariance, k, size = (centred.T * shares) @ centred, len(mean), effective_size(shares)
        if size < 2 * k + 2:
            # Too few to show correlations.
            covariance = (covariance + np.diag(np.diag(covariance))) / 2
        variances, axes = np.linalg.eigh(covariance)
        # Few points understate the spread of what they were drawn from.
        allowance = 1 + min((k + 2) / size, 1)
        floor = max(variances[-1] * 1e-14, 1e-24)
        return cls(points, weights, mean, axes, np.sqrt(np.maximum(variances, floor) * allowance))

    def halves(self, fewest: int) -> list["_Cell"]:
        """Cut at a wide gap, which parts even a small mode from the rest; else at the mean."""
        along = (self.points - self.mean) @ self.axes[:, -1]
        ordered = np.sort(along)
        gaps = np.diff(ordered[_SMALLEST_MODE - 1 : len(along) - _SMALLEST_MODE + 1])
        apart = len(gaps) > 0 and gaps.max() > 0.3 * (ordered[-1] - ordered[0])
        upper = along > (ordered[_SMALLEST_MODE - 1 + gaps.argmax()] if apart else 0)
        sides = [(self.points[side], self.weights[side]) for side in (upper, ~upper)]
        if not apart and any(effective_size(weights) < fewest for _, weights in sides):
            return [self]
        return [_Cell.of(*side) for side in sides]


def _log_size(cells: list[_Cell]) -> float:
    return float(np.logaddexp.reduce(np.log([cell.lengths for cell in cells]).sum(axis=1)))


def _log_dets(roots: Array) -> Array:
    return np.linalg.slogdet(roots)[1]
