"""Each marginal as a curve from the normal score z to the parameter's value.

A right posterior puts the true value at z ~ N(0, 1). The curve follows the draws' quantiles from
2.5% to 97.5% and then runs on straight, so it stays steady far beyond the last draw.
"""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.parameters.marginals import LEVELS
from cp4sbi_cli.parameters.normal import normal_score

KNOT_LEVELS = LEVELS[1:-1]
KNOTS = normal_score(KNOT_LEVELS)
_MIDDLE, _SHOULDER = len(KNOTS) // 2, 3  # the knots at 50% and 16%

# A normal sample's quantiles have this covariance, over the number of draws.
_DENSITY = np.exp(-0.5 * KNOTS**2) / np.sqrt(2 * np.pi)
_BRIDGE = np.minimum.outer(KNOT_LEVELS, KNOT_LEVELS) - np.outer(KNOT_LEVELS, KNOT_LEVELS)
_PRECISION = np.linalg.inv(_BRIDGE / np.outer(_DENSITY, _DENSITY))
_LINE = np.column_stack([np.ones(len(KNOTS)), KNOTS])
_LINE_COVARIANCE = np.linalg.inv(_LINE.T @ _PRECISION @ _LINE)
_FIT = _PRECISION @ _LINE @ _LINE_COVARIANCE
# The χ² per degree of freedom up to which quantiles are taken for a normal's, and from which not.
_NORMAL, _NOT_NORMAL = 2.0, 4.0


@dataclass(frozen=True)
class Line:
    """The normal distribution that fits quantiles best, by generalised least squares."""

    centre: Array  # (…)
    spread: Array  # (…)
    departure: Array  # (…) 0 where noise explains the rest, rising to 1 where it plainly does not

    @classmethod
    def of(cls, knots: Array, draws: int) -> "Line":
        """From (…, len(KNOTS)) quantiles of this many draws."""
        middle = knots[..., _MIDDLE]
        offsets = knots - middle[..., None]
        shift, spread = np.moveaxis(offsets @ _FIT, -1, 0)
        rest = (offsets - shift[..., None]) / np.where(spread > 0, spread, 1.0)[..., None] - KNOTS
        chi2 = draws * ((rest @ _PRECISION) * rest).sum(axis=-1) / (len(KNOTS) - 2)
        departure = np.clip((chi2 - _NORMAL) / (_NOT_NORMAL - _NORMAL), 0, 1)
        return cls(middle + shift, spread, np.where(spread > 0, departure, 1.0))

    @staticmethod
    def spread_noise(draws: int) -> float:
        """The variance of log spread from seed to seed."""
        return float(_LINE_COVARIANCE[1, 1]) / draws

    def smoothed(self, values: Array, z: Array) -> Array:
        """(…, m) quantiles at normal scores z, without the wiggles that noise explains."""
        straight = self.centre[..., None] + self.spread[..., None] * z
        return values + (1 - self.departure[..., None]) * (straight - values)


@dataclass(frozen=True)
class Curves:
    """(N, k) non-decreasing curves that reach every value."""

    knots: Array  # (N, k, len(KNOTS)) their values at KNOTS
    slopes: Array  # (N, k, 2) below the first knot and above the last

    @classmethod
    def of(cls, knots: Array, line: Line, unit: Array | float) -> "Curves":
        """`unit` is the slope of each parameter's tails where its draws tie, and so give none."""
        knots = np.maximum.accumulate(line.smoothed(knots, KNOTS), axis=-1)
        rises = knots[..., [_SHOULDER, -1]] - knots[..., [0, -1 - _SHOULDER]]
        chords, spread = rises / (KNOTS[_SHOULDER] - KNOTS[0]), line.spread[..., None]
        # The spread is the steadier. The tail's own slope takes over for skew or separate modes.
        slopes = np.where(chords > 0, np.clip(spread, chords / 2, 2 * chords), spread)
        return cls(knots, np.where(slopes > 0, slopes, np.asarray(unit)[..., None]))

    def at(self, z: Array) -> Array:
        """(N, k, m) normal scores → values."""
        inner = np.clip(z, KNOTS[0], KNOTS[-1])
        left = np.searchsorted(KNOTS[1:-1], inner, "right")
        low, high = (np.take_along_axis(self.knots, side, axis=-1) for side in (left, left + 1))
        share = (inner - KNOTS[left]) / (KNOTS[left + 1] - KNOTS[left])
        slope = np.where(z < inner, self.slopes[..., :1], self.slopes[..., 1:])
        return np.where(share < 1, low + share * (high - low), high) + (z - inner) * slope

    def first(self, values: Array) -> Array:
        """(N, k) the least z at which each curve reaches its value."""
        inner = np.clip(values, self.knots[..., 0], self.knots[..., -1])
        right = np.minimum((self.knots < values[..., None]).sum(axis=-1), len(KNOTS) - 1)
        left = np.maximum(right - 1, 0)
        low, high = np.moveaxis(
            np.take_along_axis(self.knots, np.stack([left, right], -1), -1), -1, 0
        )
        short = (high - inner) / np.where(high > low, high - low, 1.0)
        slope = np.where(values < inner, self.slopes[..., 0], self.slopes[..., 1])
        return KNOTS[right] - short * (KNOTS[right] - KNOTS[left]) + (values - inner) / slope

    def last(self, values: Array) -> Array:
        """(N, k) the greatest z at which it has not passed it. This differs where draws tie."""
        return -Curves(-self.knots[..., ::-1], self.slopes[..., ::-1]).first(-values)
