"""A one-dimensional region as a list of intervals."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.proposal import find_proposal, spread_uniforms
from cp4sbi_cli.regions.view import View

_SCAN = 2048
_DOUBLINGS = 2.0 ** np.arange(-8, 48)
# Each end is narrowed to 16⁻⁵ of the gap between two scanned points.
_SECTIONS, _REFINEMENTS = 16, 5


def find_intervals(view: View, cutoff: float, rng: np.random.Generator) -> Array:
    """(m, 2) in increasing order. An end that is never reached is the support's, or infinite."""
    points = _scan(view, cutoff, rng)
    inside = view.score(points[:, None]) <= cutoff
    changes = np.flatnonzero(np.diff(inside))
    entering = inside[changes + 1]
    inner, outer = points[changes + entering], points[changes + ~entering]
    ends = edge_between(view, cutoff, inner[:, None], outer[:, None])[:, 0]
    first, last = view.low[: int(inside[0])], view.high[: int(inside[-1])]
    return np.concatenate([first, ends, last]).reshape(-1, 2)


def edge_between(view: View, cutoff: float, inner: Array, outer: Array) -> Array:
    """(m, k) the last points inside, on the way from each of `inner` to each of `outer`."""
    steps = np.linspace(0, 1, _SECTIONS + 1)[:, None]
    each = np.arange(len(inner))
    for _ in range(_REFINEMENTS if len(inner) else 0):
        line = inner[:, None] + steps * (outer - inner)[:, None]
        inside = (view.score(line.reshape(-1, view.dim)) <= cutoff).reshape(len(inner), -1)
        inside[:, 0], inside[:, -1] = True, False
        last = _SECTIONS - inside[:, ::-1].argmax(axis=1)
        inner, outer = line[each, last], line[each, last + 1]
    return inner


def _scan(view: View, cutoff: float, rng: np.random.Generator) -> Array:
    """Sorted points: dense over the region, at the draws, and thinning out towards the ends."""
    dense = find_proposal(view, cutoff, rng).place(spread_uniforms(1, _SCAN, 1, rng)[0])
    points = np.concatenate([dense, view.seen.draws])[:, 0]
    far = np.ptp(points) * _DOUBLINGS
    low, high = points.min() - far, points.max() + far
    # Only as far out as the region goes: a model may give anything where it was never trained.
    beyond = [side[: _run_inside(view, side, cutoff) + 1] for side in (low, high)]
    ends = [end for end in view.interior if np.isfinite(end[0])]
    return np.unique(np.clip(np.concatenate([points, *beyond, *ends]), *view.interior))


def _run_inside(view: View, points: Array, cutoff: float) -> int:
    for count, point in enumerate(points):
        if view.score(np.array([[point]]))[0] > cutoff:
            return count
    return len(points)
