"""One region, {θ : s(θ; x) ≤ t}: how large it is and how far it reaches."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.discrete import discrete_points
from cp4sbi_cli.regions.estimate import EMPTY, UNKNOWN, Volume
from cp4sbi_cli.regions.extent import push_outwards
from cp4sbi_cli.regions.intervals import Scan, between_draws
from cp4sbi_cli.regions.shapes import Exact, closed_form
from cp4sbi_cli.regions.view import View
from cp4sbi_cli.regions.volume import Survey, survey
from cp4sbi_cli.scores.pcp import Pcp


@dataclass(frozen=True)
class Region:
    """Each part is worked out when it is first asked for, and does not depend on the others."""

    view: View
    cutoff: float  # NaN: there is no such region
    seed: int | Callable[[], int]  # or what gives it: most regions of a long run need none

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed() if callable(self.seed) else self.seed, stream])

    @cached_property
    def exact(self) -> Exact | None:
        if not (self.view.searchable and math.isfinite(self.cutoff)):
            return None
        return closed_form(self.view, self.cutoff)

    @cached_property
    def survey(self) -> Survey:
        return survey(self.view, [self.cutoff], self.rng(0))[0]

    @property
    def draws_only(self) -> bool:
        """Whether it cannot be searched, so that it has no grid and no uniform points."""
        too_many = self.view.dim > limits.SEARCH_DIMENSIONS and self.exact is None
        return self.cutoff != math.inf and (too_many or not self.view.searchable)

    @cached_property
    def missed(self) -> bool:
        """Whether the calibration rows show that it has parts which the search did not find."""
        if self.draws_only or self.exact is not None or not math.isfinite(self.cutoff):
            return False
        if self.view.dim > 1:
            return self.survey.missed
        return self.view.misses_shown(self.cutoff, lambda: self._scanned.reshape(-1, 1))

    @cached_property
    def volume(self) -> Volume:
        if math.isnan(self.cutoff) or self.missed:
            return UNKNOWN
        if self.view.dim > 1 or self.draws_only or self.cutoff == math.inf:
            return self.survey.volume
        if not (length := float(np.diff(self.intervals).sum())):
            return UNKNOWN if len(self.intervals) else EMPTY
        if length == math.inf or self.view.score_name in (None, "hpd"):
            return Volume(math.log(length), 0.0)
        # A score made from draws changes with them, by about this much for a Gaussian.
        least = 1 / math.sqrt(len(self.view.seen.draws))
        return Volume(math.log(length), max(self._scan.noise() / length, least))

    @property
    def intervals(self) -> Array:
        """(m, 2) the pieces of a one-dimensional region, if they are known.

        A separate value has no length.
        """
        return np.empty((0, 2)) if self._intervals is None else self._intervals

    @property
    def extent(self) -> Array:
        """(k, 2) the least and greatest value of each column; NaN if it is empty or unknown."""
        return _span(np.empty((0, self.view.dim))) if self._extent is None else self._extent

    @property
    def extent_unknown(self) -> bool:
        return self._extent is None

    @cached_property
    def points(self) -> Array:
        """(·, k) points from all over the region."""
        if self.draws_only or not math.isfinite(self.cutoff):
            return self.view.draws_inside(self.cutoff)
        if self.view.dim == 1:
            ends = self.intervals[np.isfinite(self.intervals).all(axis=1)]
            return np.linspace(ends[:, 0], ends[:, 1], 64).reshape(-1, 1)
        if self.exact is not None:
            return self.view.draws_inside(self.cutoff)
        # All that is asked of them goes column by column.
        return np.asfortranarray(self.survey.points(self.view, self.cutoff))

    def overshoot(self, inside: Array) -> float:
        """How far any of these points of the region lies beyond its ranges, in their widths."""
        if not (len(inside) and math.isfinite(self.cutoff)) or self.extent_unknown:
            return 0.0
        ends = self.intervals[:, None] if self.view.dim == 1 else self.extent[None]
        if not len(ends) or np.isnan(ends).any():
            return math.inf
        beyond = np.maximum(ends[..., 0] - inside[:, None], inside[:, None] - ends[..., 1])
        widths = np.clip(ends[..., 1] - ends[..., 0], 1e-100, 1e100)
        return float((np.maximum(beyond, 0) / widths).max(axis=2).min(axis=1).max())

    @cached_property
    def _scan(self) -> Scan:
        return Scan.of(self.view, self.cutoff, self.rng(1))

    @cached_property
    def _scanned(self) -> Array:
        return self._scan.intervals()

    @cached_property
    def _intervals(self) -> Array | None:
        view = self.view
        if self.cutoff == math.inf:
            return np.column_stack([view.low, view.high])
        if math.isnan(self.cutoff) or self.missed:
            return None
        if self.exact is not None:
            ends = np.column_stack([self.exact.low, self.exact.high])
            return ends[~np.isnan(ends[:, 0])]
        if view.searchable:
            return self._scanned
        if not view.discrete[0]:
            return between_draws(view, self.cutoff)
        values = discrete_points(view, self.cutoff)
        return None if values is None else np.repeat(np.unique(values)[:, None], 2, axis=1)

    @cached_property
    def _extent(self) -> Array | None:
        view = self.view
        if view.dim == 1:
            return None if self._intervals is None else _span(self._intervals.reshape(-1, 1))
        if self.cutoff == math.inf:
            return np.column_stack([view.low, view.high])
        if self.exact is not None:
            return np.column_stack([self.exact.low, self.exact.high])
        if math.isnan(self.cutoff) or (points := self._outermost()) is None:
            return None
        span = _span(points)
        hair = 1e-5 * (span[:, 1] - span[:, 0])
        low = np.where(span[:, 0] <= view.interior[0] + hair, view.low, span[:, 0])
        high = np.where(span[:, 1] >= view.interior[1] - hair, view.high, span[:, 1])
        return np.column_stack([low, high])

    def _outermost(self) -> Array | None:
        """(·, k) points that span the region; None if there is no telling."""
        view, function = self.view, self.view.seen.function
        if isinstance(function, Pcp) and self.cutoff > 0 and view.searchable:
            return (_span(function.centres) + np.outer(self.cutoff * function.scale, [-1, 1])).T
        if view.dim > limits.SEARCH_DIMENSIONS:
            return None
        if self.draws_only:
            return discrete_points(view, self.cutoff)
        if not self.survey.complete:
            return None
        return np.concatenate([self.points, push_outwards(view, self.cutoff, self.points)])


def _span(points: Array) -> Array:
    if not len(points):
        return np.full((points.shape[1], 2), np.nan)
    return np.column_stack([points.min(axis=0), points.max(axis=0)])
