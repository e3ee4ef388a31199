"""One region, {θ : s(θ; x) ≤ t}: how large it is and how far it reaches."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.extent import push_outwards
from cp4sbi_cli.regions.intervals import find_intervals
from cp4sbi_cli.regions.shapes import Exact, closed_form
from cp4sbi_cli.regions.view import View
from cp4sbi_cli.regions.volume import UNKNOWN, Survey, Volume, survey
from cp4sbi_cli.scores.pcp import Pcp

_MOST_POINTS = 20_000


@dataclass(frozen=True)
class Region:
    """Each part is worked out when it is first asked for, and does not depend on the others."""

    view: View
    cutoff: float  # NaN: there is no such region
    seed: int

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    @cached_property
    def exact(self) -> Exact | None:
        if not (self.view.searchable and math.isfinite(self.cutoff)):
            return None
        return closed_form(self.view, self.cutoff, self.rng(0))

    @cached_property
    def survey(self) -> Survey:
        return survey(self.view, [self.cutoff], self.rng(0))[0]

    @property
    def draws_only(self) -> bool:
        """Whether all that is known of its reach is which draws lie in it."""
        too_many = self.view.dim > limits.SEARCH_DIMENSIONS and self.exact is None
        return self.cutoff != math.inf and (too_many or not self.view.searchable)

    @cached_property
    def volume(self) -> Volume:
        if math.isnan(self.cutoff):
            return UNKNOWN
        if self.view.dim > 1 or self.draws_only or self.cutoff == math.inf:
            return self.survey.volume
        length = float(np.diff(self.intervals).sum())
        return Volume(math.log(length) if length else -math.inf, 0.0)

    @cached_property
    def intervals(self) -> Array:
        """(m, 2) the pieces of a one-dimensional region. A separate value has no length."""
        view = self.view
        if self.cutoff == math.inf:
            return np.column_stack([view.low, view.high])
        if math.isnan(self.cutoff):
            return np.empty((0, 2))
        if self.exact is not None:
            ends = np.column_stack([self.exact.low, self.exact.high])
            return ends[~np.isnan(ends[:, 0])]
        if view.searchable:
            return find_intervals(view, self.cutoff, self.rng(1))
        if view.discrete[0]:
            return np.repeat(np.unique(view.draws_inside(self.cutoff))[:, None], 2, axis=1)
        order = np.argsort(view.seen.draws[:, 0])
        inside = np.concatenate([[0], view.seen.draw_scores[order] <= self.cutoff, [0]])
        runs = np.flatnonzero(np.diff(inside)).reshape(-1, 2) - [0, 1]
        return view.seen.draws[order, 0][runs]

    @cached_property
    def points(self) -> Array:
        """(·, k) points from all over the region."""
        draws = self.view.draws_inside(self.cutoff)
        if self.draws_only or not math.isfinite(self.cutoff):
            return draws
        if self.view.dim == 1:
            ends = self.intervals[np.isfinite(self.intervals).all(axis=1)]
            return np.linspace(ends[:, 0], ends[:, 1], 64).reshape(-1, 1)
        found = [cloud.inside(self.cutoff) for cloud in self.survey.clouds]
        step = sum(map(len, found)) // _MOST_POINTS + 1
        return np.concatenate([*(points[::step] for points in found), draws])

    @cached_property
    def extent(self) -> Array:
        """(k, 2) the least and greatest value of each column; NaN if the region is empty."""
        view, function = self.view, self.view.seen.function
        if math.isnan(self.cutoff):
            return _span(np.empty((0, view.dim)))
        if view.dim == 1:
            return _span(self.intervals.reshape(-1, 1))
        if self.draws_only:
            return _span(self.points)
        if self.exact is not None:
            return np.column_stack([self.exact.low, self.exact.high])
        if self.cutoff == math.inf or math.isnan(self.volume.log):
            return np.column_stack([view.low, view.high])
        if isinstance(function, Pcp) and self.cutoff > 0:
            span = _span(function.centres) + np.outer(self.cutoff * function.scale, [-1, 1])
        else:
            pushed = push_outwards(view, self.cutoff, self.points)
            span = _span(np.concatenate([self.points, pushed]))
        hair = 1e-5 * (span[:, 1] - span[:, 0])
        low = np.where(span[:, 0] <= view.interior[0] + hair, view.low, span[:, 0])
        high = np.where(span[:, 1] >= view.interior[1] - hair, view.high, span[:, 1])
        return np.column_stack([low, high])


def _span(points: Array) -> Array:
    if not len(points):
        return np.full((points.shape[1], 2), np.nan)
    return np.column_stack([points.min(axis=0), points.max(axis=0)])
