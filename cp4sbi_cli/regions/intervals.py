"""A one-dimensional region as a list of intervals."""

import math
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.estimate import DRAWS_BEYOND
from cp4sbi_cli.regions.proposal import find_proposal, plain_proposal, spread_uniforms
from cp4sbi_cli.regions.view import View

_SCAN = 2048
_DOUBLINGS = 2.0 ** np.arange(-8, 48)
# Each refinement narrows an end to a sixteenth of the gap that it is known to lie in.
_SECTIONS = 16
_CROWD = 10  # the gap to a bound is less than this many gaps between draws, 999 times in 1,000
# Further out in the draws' tail, their spacing says little of the noise.
_FEWEST_BEYOND = 25


@dataclass(frozen=True)
class Scan:
    """The score along the axis: densely over a region, and thinning out towards the ends."""

    view: View
    cutoff: float
    points: Array  # (n,) increasing
    scores: Array  # (n,)

    @classmethod
    def of(cls, view: View, cutoff: float, rng: np.random.Generator) -> "Scan":
        proposal = plain_proposal(view, cutoff) or find_proposal(view, cutoff, rng)
        dense = proposal.place(spread_uniforms(1, _SCAN, 1, rng)[0])
        points = np.sort(np.concatenate([dense, view.seen.draws, view.found_inside(cutoff)])[:, 0])
        gaps, far = np.diff(points), np.ptp(points) * _DOUBLINGS
        # Two islands must not be neighbours in the scan.
        between = (points[:-1] + 0.382 * gaps)[gaps > 30 * np.median(gaps)]
        # Only as far out as the region goes: a model may give anything where it was never trained.
        sides = points[0] - far, points[-1] + far
        beyond = [side[: _run_inside(view, side, cutoff) + 1] for side in sides]
        ends = [end for end in view.interior if np.isfinite(end[0])]
        points = np.unique(
            np.clip(np.concatenate([points, between, *beyond, *ends]), *view.interior)
        )
        return cls(view, cutoff, points, view.score(points[:, None]))

    def intervals(self) -> Array:
        """(m, 2) in increasing order. An end that is never reached is the support's."""
        view, inside = self.view, self.scores <= self.cutoff
        inner, outer = (self.points[side, None] for side in _crossings(inside))
        ends = edge_between(view, self.cutoff, inner, outer, refinements=7)[:, 0]
        first, last = view.low[: int(inside[0])], view.high[: int(inside[-1])]
        return np.concatenate([first, ends, last]).reshape(-1, 2)

    def noise(self) -> float:
        """How much length one standard error in the share of the draws inside is worth."""
        ordered = np.sort(self.view.seen.draw_scores)
        n, inside = len(ordered), int((ordered <= self.cutoff).sum())
        ranks = math.ceil(math.sqrt(inside * (n - inside) / n))
        if min(inside, n - inside) < _FEWEST_BEYOND:
            return 0.0
        band = (ordered[inside - 1 - ranks] < self.scores) & (
            self.scores <= ordered[inside - 1 + ranks]
        )
        return float(np.diff(self.points)[band[1:] & band[:-1]].sum() / 2)


def between_draws(view: View, cutoff: float) -> Array | None:
    """(m, 2) from scores at the known points alone. None unless every end shows.

    An end shows where points lie beyond it, or where those inside crowd up to the prior's bound.
    """
    points, first = np.unique(view.known[0][:, 0], return_index=True)
    scores = view.known[1][first]
    if min((scores <= cutoff).sum(), (scores > cutoff).sum()) < DRAWS_BEYOND:
        return None
    # A point on each bound, outside, so that a piece which gets that far ends exactly there.
    crowd = min(_CROWD, len(points) - 1)
    for end, within, bound in ((0, crowd, view.low[0]), (-1, -1 - crowd, view.high[0])):
        if scores[end] <= cutoff and abs(bound - points[end]) <= abs(points[end] - points[within]):
            at = [len(points) if end else 0] * 2
            points = np.insert(points, at, bound)
            scores = np.insert(scores, at, [cutoff, np.inf] if end else [np.inf, cutoff])
    inside = scores <= cutoff
    if inside[0] or inside[-1]:
        return None
    inner, outer = _crossings(inside)
    share = (cutoff - scores[inner]) / (scores[outer] - scores[inner])
    return (points[inner] + share * (points[outer] - points[inner])).reshape(-1, 2)


def edge_between(
    view: View, cutoff: float, inner: Array, outer: Array, refinements: int = 5
) -> Array:
    """(m, k) the last points inside, on the way from each of `inner` to each of `outer`."""
    steps = np.linspace(0, 1, _SECTIONS + 1)[:, None]
    each = np.arange(len(inner))
    for _ in range(refinements if len(inner) else 0):
        line = inner[:, None] + steps * (outer - inner)[:, None]
        inside = (view.score(line.reshape(-1, view.dim)) <= cutoff).reshape(len(inner), -1)
        inside[:, 0], inside[:, -1] = True, False
        last = _SECTIONS - inside[:, ::-1].argmax(axis=1)
        inner, outer = line[each, last], line[each, last + 1]
    return inner


def _crossings(inside: Array) -> tuple[Array, Array]:
    """The indices on the inner and on the outer side of each change."""
    changes = np.flatnonzero(np.diff(inside))
    entering = inside[changes + 1]
    return changes + entering, changes + ~entering


def _run_inside(view: View, points: Array, cutoff: float) -> int:
    for count, point in enumerate(points):
        if view.score(np.array([[point]]))[0] > cutoff:
            return count
    return len(points)
