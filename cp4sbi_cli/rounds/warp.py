"""Coordinates in which skewed draws are nearly normal, so that widening them keeps their shape."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array

_POWERS = (0.5, 0.25, 0.0)
_CLEAR_GAIN = 0.02  # in a normal's mean log-density


@dataclass(frozen=True)
class Warp:
    """One parameter's distance from an end of the prior, to a power (Box and Cox 1964)."""

    end: float
    unit: float  # negative below an upper end
    power: float  # 0 for the logarithm

    def forward(self, theta: Array) -> Array:
        distance = np.maximum((theta - self.end) / self.unit, 0)
        with np.errstate(divide="ignore"):
            return distance**self.power if self.power else np.log(distance)

    def back(self, points: Array) -> Array:
        """NaN where no θ gives the point."""
        if self.power:
            distance = np.where(points > 0, points, np.nan) ** (1 / self.power)
        else:
            distance = np.exp(np.where(np.abs(points) < 80, points, np.nan))
        return self.end + self.unit * distance

    def log_stretch(self, points: Array) -> Array:
        """log |dθ / d point|"""
        if not self.power:
            return np.log(abs(self.unit)) + points
        return np.log(abs(self.unit) / self.power) + (1 / self.power - 1) * np.log(points)


def warps_of(draws: Array, bounds: Array, log_prior: Callable[[Array], Array]) -> dict[int, Warp]:
    """By column, for those of the (n, d) draws that clearly gain. `bounds` is (d, 2)."""
    warps = {}
    for j, column in enumerate(draws.T):
        # A scale's natural origin is 0, wherever its prior begins, and whether or not that is said.
        mirrored = draws[:100] * np.where(np.arange(draws.shape[1]) == j, -1, 1)
        one_sided = (column > 0).all() and not np.isfinite(log_prior(mirrored)).any()
        ends = [end for end in (*bounds[j], 0.0 if one_sided else np.inf) if np.isfinite(end)]
        best = -np.log(column.std()) + _CLEAR_GAIN
        # Draws on an end are clipped ones, and have no logarithm.
        for end in (end for end in ends if (column != end).all()):
            for power in _POWERS:
                warp = Warp(end, float(np.median(column - end)), power)
                points = warp.forward(column)
                if (merit := -np.log(points.std()) - warp.log_stretch(points).mean()) > best:
                    best, warps[j] = merit, warp
    return warps
