"""An excess that is measured from the row's own quantile at every level, not at one.

A row's score is carried to the score of the same mass in the typical row, and then stretched to
suit the spread of the true θs' scores. With no shift the regions are those of `cdf`, less the noise
of the draws, at any α and however wide or narrow the posterior is.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array, nest, unnest
from cp4sbi_cli.methods.curves import Curves, increasing
from cp4sbi_cli.methods.excess import LARGEST, Excess, round_up
from cp4sbi_cli.methods.protocol import State
from cp4sbi_cli.scores.summaries import Scored

_MOST_ROWS = 5_000
_BEYOND = 0.75  # with more of the true θs nearer the peak than any draw, cutoffs must be too
_COMPARED_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
_CLEARLY = 2.5  # standard errors
_NORMAL = np.array([-1.5, -0.6, 0.0, 0.5, 1.0, 1.7])
_SHARES = (0.067, 0.274, 0.5, 0.691, 0.841, 0.955)  # of a normal distribution, below those
_MEDIAN = _SHARES.index(0.5)
_LEAST_SLOPE = 0.05  # of the steps, which tied scores would otherwise join


@dataclass(frozen=True, kw_only=True)
class AlignedExcess(Excess):
    """Its low end is logarithmic, so that a shift scales the smallest regions.

    If `logarithmic`, it is evened out until the true θs' values are about normal: a shift then
    means the same at every level. Otherwise it is linear above their median.
    """

    curves: Curves
    typical: Array  # (Q,) the typical row's knots, from 0 and in units of `unit`
    steps: Array  # quantiles of the true θs' values at `_SHARES`, on the logarithmic scale
    unit: float
    held: bool  # no knot lies below the row's best draw, where the region might be empty
    common: bool = False  # scores are taken as they are, as by `global`
    floor: float = 0.0  # no cutoff is below this point of the typical row
    origin: float = 0.0
    bend: float = 1.0

    @classmethod
    def learn(cls, rows: Scored, alpha: float, rng: np.random.Generator) -> "AlignedExcess":
        """From rows in random order."""
        rows = rows.take(slice(_MOST_ROWS))
        curves = Curves.learn(rows, rng)
        _, units, knots = curves(rows)
        beyond = float(np.mean(rows.score < rows.score_quantiles[:, 0]))
        found = cls(
            Excess.at(alpha).level,
            curves=curves,
            typical=increasing((knots / knots[:, -1:]).mean(axis=0) * np.median(knots[:, -1])),
            steps=_NORMAL,
            unit=float(np.median(units)),
            held=not curves.alike and beyond < _BEYOND,
        )
        # A region keeps 1% of the posterior, unless true θs are often nearer its peak than that.
        inner = found.typical[np.searchsorted(rows.levels, 0.009)]
        found = replace(found, floor=float(min(inner, *found._quantiles(rows, 0.02))))
        if rows.comparable:
            common = replace(found, common=True)
            saved = found._losses(rows) - common._losses(rows)
            if saved.mean() > _CLEARLY * saved.std() / np.sqrt(len(rows)) + 1e-9 * found.unit:
                found = common
        return found._stretched(rows)

    def state(self) -> State:
        arrays = {"typical": self.typical, "steps": self.steps}
        settings = {k: v for k, v in vars(self).items() if k not in ("curves", *arrays)}
        return settings, arrays | nest("curves", asdict(self.curves))

    def of(self, rows: Scored) -> Array:
        with np.errstate(over="ignore"):
            values = (self._aligned(rows) - self.origin) / self.bend
            if self.logarithmic:
                return _carried(np.arcsinh(values), self.steps, _NORMAL, 1 / self._slope)
            turn = self.steps[_MEDIAN]
            beyond = np.maximum(values - np.sinh(turn), 0) / np.cosh(turn)
            return np.minimum(np.arcsinh(values), turn) + beyond

    def score(self, rows: Scored, excess: Array) -> Array:
        with np.errstate(over="ignore"):
            excess, turn = round_up(excess), self.steps[_MEDIAN]
            if self.logarithmic:
                values = np.sinh(_carried(excess, _NORMAL, self.steps, self._slope))
            else:
                beyond = np.maximum(excess - turn, 0) * np.cosh(turn)
                values = np.sinh(np.minimum(excess, turn)) + beyond
            return self._scores(rows, self.origin + self.bend * values)

    @property
    def _slope(self) -> float:
        return float((self.steps[-1] - self.steps[_MEDIAN]) / _NORMAL[-1])

    def _stretched(self, rows: Scored) -> "AlignedExcess":
        least, low, high = self._quantiles(rows, 0.01, 0.1, 0.9).tolist()
        origin = least if self.common else min(least, 0.0)
        bend = max(low - origin, 1e-3 * (high - origin), 1e-6 * (1 + abs(origin)))
        steps = np.arcsinh((self._quantiles(rows, *_SHARES) - origin) / bend)
        steps = np.maximum.accumulate(steps - _LEAST_SLOPE * _NORMAL) + _LEAST_SLOPE * _NORMAL
        return replace(self, origin=origin, bend=bend, steps=steps)

    def _quantiles(self, rows: Scored, *shares: float) -> Array:
        return np.quantile(self._aligned(rows).clip(-LARGEST, LARGEST), shares)

    def _aligned(self, rows: Scored) -> Array:
        """(N,) the true θs' scores, carried to the typical row."""
        with np.errstate(over="ignore"):
            if self.common:
                return rows.score / self.unit
            lowest, knots, slope = self._frames(rows)
            return _carried(rows.score - lowest, knots, self.typical, 1 / slope)

    def _scores(self, rows: Scored, values: Array) -> Array:
        """The inverse of `_aligned`, from above, and no lower than the floor."""
        lowest, knots, slope = self._frames(rows)
        aligned = np.full(len(rows), self.floor) if self.common else np.maximum(values, self.floor)
        above = _carried(aligned, self.typical, knots, slope)
        scores = lowest + above * (1 + 1e-12 * np.sign(above))
        return np.maximum(scores, values * self.unit) if self.common else scores

    def _frames(self, rows: Scored) -> tuple[Array, Array, Array | float]:
        """(N,) lowest scores, (N, Q) knots above them, and the slope past the knots' ends."""
        lowest, unit, knots = self.curves(rows)
        if self.held:
            best = np.maximum(rows.score_quantiles[:, 0], lowest)
            lowest, knots = best, increasing(np.maximum(knots, ((best - lowest) / unit)[:, None]))
        # Log-densities share their unit already, and a row's estimated one would only add noise.
        return lowest, knots * unit[:, None], self.unit if rows.log_density else unit

    def _losses(self, rows: Scored) -> Array:
        """(N,) pinball losses of the unshifted cutoffs, less what depends on the score alone."""
        losses, values = np.zeros(len(rows)), self._quantiles(rows, *_COMPARED_LEVELS)
        for level, value in zip(_COMPARED_LEVELS, values, strict=True):
            cutoffs = self._scores(rows, np.full(len(rows), value))
            losses += (1 - level) * cutoffs - np.minimum(cutoffs, rows.score)
        return losses


def read_excess(state: State) -> Excess:
    settings, arrays = state
    if not arrays:
        return Excess(**settings)
    curves = Curves(**unnest("curves", arrays))
    return AlignedExcess(
        **settings, curves=curves, typical=arrays["typical"], steps=arrays["steps"]
    )


def _carried(values: Array, source: Array, target: Array, slope: Array | float) -> Array:
    """(…, N) by the broken line through (Q,) or (N, Q) knots, with `slope` past its ends."""
    row = np.arange(values.shape[-1])
    source, target = (np.broadcast_to(k, (len(row), k.shape[-1])) for k in (source, target))
    inside = np.clip(values, source[:, 0], source[:, -1])
    right = np.maximum((source < inside[..., None]).sum(axis=-1), 1)
    share = (inside - source[row, right - 1]) / (source[row, right] - source[row, right - 1])
    low, high = target[row, right - 1], target[row, right]
    return np.minimum(low + share * (high - low), high) + (values - inside) * slope
