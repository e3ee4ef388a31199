"""Full conformal prediction (Vovk et al. 2005): the same rows learn a shift and set the cutoff.

For a new x and each score that its θ might have, the regression is refitted with that pair among
the calibration rows. The score is accepted if its residual is among the k smallest of the n + 1.
The fit treats all n + 1 alike, so their residuals are exchangeable and the guarantee is exact.

The regression sees a score only through which of six bins it is in. Six refits therefore cover
every score, and each is a rank-one update. The cutoff is the largest score accepted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cp4sbi_cli.arrays import Array, nest, unnest
from cp4sbi_cli.methods.aligned import AlignedExcess
from cp4sbi_cli.methods.basis import HEIGHT
from cp4sbi_cli.methods.excess import gain, round_up
from cp4sbi_cli.methods.protocol import Leaf, State
from cp4sbi_cli.methods.quantile import supported_rank
from cp4sbi_cli.methods.rectified import UNIT, RectifiedShape, in_parts
from cp4sbi_cli.methods.ridges import Fit, Ridges
from cp4sbi_cli.scores.summaries import Scored

# In units of the window: the bins' edges, and the response that stands for each bin.
_EDGES = np.array([-np.inf, 0, 0.25, 0.5, 0.75, 1, np.inf])
_RESPONSES = np.array([0, 0.125, 0.375, 0.625, 0.875, 1])
_BLOCK_COSTS = np.array([0.0, 0.7, 0.7, 0.7, 0.7])
_DOUBT = 3.0
_DOUBT_IF_ALIKE = 5.0  # a posterior that is the same at every x rarely errs differently
_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Pilot:
    """All that is fixed beforehand, on other rows: the basis, a first shift and the window."""

    shape: RectifiedShape
    low: float
    width: float
    doubt: float  # the log prior odds against any correction, beside those of its blocks

    @classmethod
    def of(cls, shape: RectifiedShape, rows: Scored) -> "Pilot":
        excess = shape.excess
        alike = isinstance(excess, AlignedExcess) and excess.curves.alike
        return cls(shape, *excess.window(shape.conform(rows)), _DOUBT_IF_ALIKE if alike else _DOUBT)

    @property
    def blocks(self) -> Array:
        return np.append(self.shape.basis.blocks, HEIGHT)

    def describe(self, rows: Scored) -> tuple[Array, Array]:
        """The (N, p + 1) design, and (N,) the excess at which each row's window starts."""
        design = self.shape.design(rows)
        shift = round_up(design @ self.shape.coefficients)
        # The first shift is a column too, so that the refit can weaken it.
        design = np.column_stack([design, np.clip(3 * shift / self.width, -100, 100)])
        # Half precision keeps the calibrator small; new rows are rounded alike.
        return design.astype(np.float16), shift + self.low


@dataclass(frozen=True)
class FullConformalRule:
    """It keeps the calibration rows' design, so it serves any α, and its regions nest."""

    pilot: Pilot
    design: Array  # (n, p + 1) float16
    values: Array  # (n,) excesses, in units of the window and from its start
    coefficients: Array  # (p + 1,) fitted to these rows alone

    def __post_init__(self) -> None:
        if self.design.shape != (len(self.values), len(self.pilot.blocks)):
            raise ValueError("its rows and its basis disagree")

    @classmethod
    def calibrated(cls, rows: Scored, pilot: Pilot) -> tuple["FullConformalRule", Fit]:
        """The rule, and the regression on these rows alone."""
        design, start = pilot.describe(rows)
        values = (pilot.shape.excess.of(rows) - start) / pilot.width
        fit = _fit(design, values, pilot)
        rule = cls(pilot, design, values, fit.coefficients)
        vars(rule)["_fit"] = fit  # fills the cache below
        return rule, fit

    @classmethod
    def from_state(cls, state: State) -> "FullConformalRule":
        settings, arrays = state
        shape = RectifiedShape.from_state((settings["shape"], unnest("shape", arrays)))
        pilot = Pilot(shape, settings["low"], settings["width"], settings.get("doubt", 0.0))
        return cls(pilot, arrays["design"], arrays["values"], arrays["coefficients"])

    def state(self) -> State:
        shape, shape_arrays = self.pilot.shape.state()
        settings = vars(self.pilot) | {"shape": shape}
        arrays = {"design": self.design, "values": self.values, "coefficients": self.coefficients}
        return {"kind": "full-conformal", **settings}, arrays | nest("shape", shape_arrays)

    def cutoffs(self, rows: Scored, alpha: float) -> Array:
        return self.cutoffs_by_level(rows, [alpha])[0]

    def cutoffs_by_level(self, rows: Scored, alphas: Sequence[float]) -> Array:
        """(alphas, N). The refits do not depend on α, so one pass serves every level."""
        ranks = np.array([self._rank(alpha) for alpha in alphas])
        found = in_parts(partial(self._cutoffs, ranks=ranks), rows, _ROWS_AT_ONCE)
        return found.reshape(len(rows), len(ranks)).T

    def leaf_of(self, rows: Scored) -> Array:
        return np.zeros(len(rows), dtype=np.int64)

    def leaves(self, alpha: float) -> list[Leaf]:
        rank, n = self._rank(alpha), len(self.values)
        residuals = self.values - gain(self._inside, n) * (self.design @ self.coefficients)
        value = self.pilot.width * float(np.partition(residuals, rank - 1)[rank - 1])
        return [Leaf("all x", n, rank, value, UNIT)]

    def _rank(self, alpha: float) -> int:
        return supported_rank(len(self.values), alpha, None, "the set that fixes the cutoff")

    @cached_property
    def _fit(self) -> Fit:
        return _fit(self.design, self.values, self.pilot)

    @cached_property
    def _inside(self) -> int:
        return int(np.sum((self.values > 0) & (self.values <= 1)))

    def _cutoffs(self, rows: Scored, ranks: Array) -> Array:
        design, start = self.pilot.describe(rows)
        values = self._largest_accepted(design.astype(np.float64), ranks)
        return self.pilot.shape.excess.score(rows, start + self.pilot.width * values.T).T

    def _largest_accepted(self, design: Array, ranks: Array) -> Array:
        """(N, p + 1) → (N, ranks), in units of the window. Bins are tried from the top."""
        added, largest = self._fit.adding(design), np.full((len(design), len(ranks)), np.nan)
        for number in reversed(range(len(_RESPONSES))):
            waiting = np.flatnonzero(np.isnan(largest).any(axis=1))
            if not len(waiting):
                break
            low, high = _EDGES[number : number + 2]
            inside = self._inside + int(low >= 0 and high <= 1)
            coefficients = added.coefficients(_RESPONSES[number])[waiting]
            coefficients *= gain(inside, len(self.values) + 1)
            residuals = self.values - coefficients @ self._fit.ridges.design.T
            if len(ranks) == 1:
                residuals.partition(ranks[0] - 1, axis=1)
            else:
                residuals.sort(axis=1)
            fitted = (coefficients * design[waiting]).sum(axis=1, keepdims=True)
            limit = round_up(residuals[:, ranks - 1] + fitted)
            accepted = np.where((limit > low) | (number == 0), np.minimum(limit, high), np.nan)
            largest[waiting] = np.fmax(largest[waiting], accepted)
        return largest


def _fit(design: Array, values: Array, pilot: Pilot) -> Fit:
    responses = _RESPONSES[np.searchsorted(_EDGES[1:-1], values)]
    ridges = Ridges.of(design.astype(np.float64), pilot.blocks, _BLOCK_COSTS)
    return ridges.doubting(pilot.doubt).fit(responses)
