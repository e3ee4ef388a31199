"""The score on a grid that spans its regions, and the outline of a region in the plane."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.region import Region
from cp4sbi_cli.regions.view import View

GRID_DIMENSIONS = 3
DEFAULT_NODES = 200
_FINEST_OUTLINE = 1_600
_MARGIN, _ENLARGEMENTS = 0.05, 4
_POINTS_AT_ONCE = 2**15
# A grid is too coarse if more of a region's points than this have their nearest node outside.
_MISSED = 0.15


@dataclass(frozen=True)
class Grid:
    view: View
    axes: Array  # (k, N) increasing
    scores: Array  # (N, …, N); scores[i, j] is at (axes[0, i], axes[1, j])

    def mask(self, cutoff: float) -> Array:
        if cutoff < np.inf:
            return self.scores <= cutoff
        return self.view.seen.contains(_nodes(self.axes)).reshape(self.scores.shape)

    def clips(self, region: Region) -> bool:
        """Whether the region goes on past a side of the grid."""
        mask, (low, high) = self.mask(region.cutoff), self.view.interior
        return any(
            (axis[0] > low[j] and mask.take(0, j).any())
            or (axis[-1] < high[j] and mask.take(-1, j).any())
            for j, axis in enumerate(self.axes)
        )

    def too_coarse(self, region: Region) -> bool:
        nearest = tuple(
            np.searchsorted((axis[1:] + axis[:-1]) / 2, column)
            for axis, column in zip(self.axes, region.points.T, strict=True)
        )
        hit = self.mask(region.cutoff)[nearest]
        return bool(len(hit) and 1 - hit.mean() > _MISSED)


def make_grid(regions: Sequence[Region], nodes: int) -> Grid | None:
    """One grid over regions of the same view. None if none of them is bounded and known."""
    view = regions[0].view
    spanned = [r for r in regions if not r.draws_only and np.isfinite(r.extent).all()]
    if not spanned or view.seen.function is None or view.discrete.any():
        return None
    pieces = [_pieces(spanned, j) for j in range(view.dim)]
    for attempt in range(_ENLARGEMENTS):
        margin = _MARGIN * 4**attempt
        axes = np.array(
            [
                _axis(pieces[j], margin, view.interior[0][j], view.interior[1][j], nodes)
                for j in range(view.dim)
            ]
        )
        grid = Grid(view, axes, _scores(view, axes))
        if not any(grid.clips(region) for region in spanned):
            break
    return grid


def outline(region: Region, grid: Grid | None = None) -> Array:
    """(·, 2) the closed rings around a plane region, from finer grids if `grid` will not do."""
    if region.extent_unknown:
        return np.empty((0, 2))
    nodes = DEFAULT_NODES
    while grid is None or (grid.too_coarse(region) and nodes <= _FINEST_OUTLINE):
        if (grid := make_grid([region], nodes)) is None:
            return np.empty((0, 2))
        nodes *= 2
    if region.cutoff == np.inf:
        return rings(grid.axes, 1.0 - grid.mask(np.inf), 0.5)
    return rings(grid.axes, grid.scores, region.cutoff)


def rings(axes: Array, scores: Array, cutoff: float) -> Array:
    """(·, 2) the edge of {scores ≤ cutoff}: rings that each end with a row of NaN.

    Outer rings run anticlockwise, and holes clockwise.
    """
    from contourpy import contour_generator

    if not (scores <= cutoff).any():
        return np.empty((0, 2))
    depth = float(cutoff - scores.min()) or 1.0
    heights = np.minimum((scores - cutoff) / depth, 1e3).T
    generator = contour_generator(axes[0], axes[1], heights, fill_type="ChunkCombinedOffset")
    points, offsets, *_ = (chunks[0] for chunks in generator.filled(-2.0, 1e-12))
    return np.insert(np.asarray(points), np.asarray(offsets, int)[1:], np.nan, axis=0)


def _pieces(regions: Sequence[Region], j: int) -> Array:
    """(m, 2) the stretches of axis j that the regions occupy; one, unless most of it is empty."""
    values = np.sort(np.concatenate([np.r_[r.points[:, j], r.extent[j]] for r in regions]))
    whole, gaps = values[-1] - values[0], np.diff(values)
    wide = np.flatnonzero(gaps > whole / 10)
    # A closed form or a whole support is one piece, whatever few points are known of it.
    solid = any(r.exact is not None or r.cutoff == np.inf for r in regions)
    if solid or gaps[wide].sum() < 0.7 * whole:
        wide = wide[:0]
    return np.column_stack([values[np.r_[0, wide + 1]], values[np.r_[wide, -1]]])


def _axis(pieces: Array, margin: float, low: float, high: float, nodes: int) -> Array:
    """Nodes shared equally among the pieces, and evenly spaced within each."""
    lengths = pieces[:, 1] - pieces[:, 0]
    room = np.maximum(lengths, lengths.max() / 10) * margin * (1 if len(pieces) == 1 else 3)
    ends = np.clip(pieces + np.outer(room, [-1, 1]), low, high)
    if nodes < 8 * len(ends) or (ends[1:, 0] <= ends[:-1, 1]).any():
        return np.linspace(ends.min(), ends.max(), nodes)
    counts = np.diff(np.arange(len(ends) + 1) * nodes // len(ends))
    return np.concatenate([np.linspace(a, b, n) for (a, b), n in zip(ends, counts, strict=True)])


def _nodes(axes: Array, part: slice = slice(None)) -> Array:
    k, n = axes.shape
    indices = np.unravel_index(np.arange(*part.indices(n**k)), (n,) * k)
    return np.array([axis[index] for axis, index in zip(axes, indices, strict=True)]).T


def _scores(view: View, axes: Array) -> Array:
    k, n = axes.shape
    scores = np.empty(n**k)
    for start in range(0, len(scores), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        scores[part] = view.score(_nodes(axes, part))
    return scores.reshape((n,) * k)
