"""Calibrated draws: each parameter's draws, moved in order to where true values really fall."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.parameters.correction import Correction, Frame, frame_of
from cp4sbi_cli.parameters.curves import KNOT_LEVELS, KNOTS, Line
from cp4sbi_cli.parameters.marginals import Marginals, quantiles_of
from cp4sbi_cli.parameters.normal import mass_below, normal_score

_GRID = np.linspace(-5, 5, 101)
# In residuals: the depth inside a bound of the prior over which draws slow down to stay within it.
_EDGE = 0.4


@dataclass(frozen=True)
class Transport:
    """The calibration rows' residuals, stretched so that the prior's bounds lie at infinity."""

    quantiles: Array  # (k, len(_GRID)) by normal score; increasing

    @staticmethod
    def stretched(
        correction: Correction | None, bounds: Array, rng: np.random.Generator, rows: Marginals
    ) -> Array:
        """(N, k) those of unflagged rows."""
        frame = frame_of(rows, correction)
        low, high = _limits(frame, bounds)
        residuals = frame.residuals(rows, rng)
        above, below = (
            np.log(-np.expm1(-np.maximum(room / _EDGE, 1e-4)))
            for room in (residuals - low, high - residuals)
        )
        return residuals + _EDGE * (above - below)

    @classmethod
    def learn(cls, stretched: Array) -> "Transport":
        """From (n, k) of them. Past the third from each end, the tails run on straight."""
        ordered, n = np.sort(stretched.T, axis=1), len(stretched)
        z = normal_score(np.arange(1, n + 1) / (n + 1))
        inner = _GRID.clip(z[min(2, n // 4)], -z[min(2, n // 4)])
        line = Line.of(quantiles_of(ordered, KNOT_LEVELS), n)
        body = np.array([np.interp(inner, z, column) for column in ordered])
        values = body + line.spread[:, None] * (_GRID - inner)
        return cls(line.smoothed(values, _GRID))

    def levels(self, stretched: Array) -> Array:
        """(N, k) the calibrated draws' mass below each true value."""
        pairs = zip(stretched.T, self.quantiles, strict=True)
        return mass_below(np.column_stack([np.interp(v, known, _GRID) for v, known in pairs]))

    def values(self, frame: Frame, bounds: Array, ordered: Array, levels: Array) -> Array:
        """(k, m) levels → (N, k, m) values, for the rows whose sorted draws are (N, k, S)."""
        pairs = zip(normal_score(levels), self.quantiles, strict=True)
        stretched = np.array([np.interp(z, _GRID, known) for z, known in pairs]) / _EDGE
        if np.isfinite(bounds).any():
            low, high = (limit[..., None] / _EDGE for limit in _limits(frame, bounds))
            stretched = np.logaddexp(stretched, low) - np.logaddexp(0, stretched - high)
        z, count = frame.z(_EDGE * stretched), ordered.shape[2]
        values = frame.curves.at(z)
        # Between the knots a rough marginal may have gaps, which the draws themselves show.
        own = np.nonzero(frame.rough[..., None] & (np.abs(z) < KNOTS[-1]))
        ranks = (mass_below(z[own]) * count).astype(int).clip(max=count - 1)
        values[own] = ordered[own[0], own[1], ranks]
        return values.clip(bounds[:, :1], bounds[:, 1:])


def _limits(frame: Frame, bounds: Array) -> tuple[Array, Array]:
    """(N, k) and (N, k): the prior's bounds as residuals."""
    low, high = (np.broadcast_to(side, frame.shift.shape) for side in bounds.T)
    return frame.span(low)[0], frame.span(high)[1]
