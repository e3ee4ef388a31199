"""What takes all of one observation's draws: calibrated draws, densities, modes and noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.parameters.correction import frame_of
from cp4sbi_cli.parameters.marginals import Marginals, quantiles_of
from cp4sbi_cli.parameters.rule import ParameterRule

BINS = 60
_DENSITY_POINTS = 4_000
_PARTS, _DIVISIONS = 4, 3
# Modes are separate where the density between them falls below this share of the lower peak.
_VALLEY = 1 / 3


@dataclass(frozen=True)
class Observed:
    rule: ParameterRule
    row: Marginals  # one, unflagged
    draws: Array  # (S, k) those that it summarises
    rng: np.random.Generator
    unrepaired: Array | None = None  # (·, k) draws from before a repair, if there is one

    @cached_property
    def ordered(self) -> Array:
        """(k, S)."""
        return np.sort(self.draws.T, axis=1)

    @cached_property
    def raw(self) -> Array:
        """(k, ·) the ordered draws of the posterior as it was given."""
        return self.ordered if self.unrepaired is None else np.sort(self.unrepaired.T, axis=1)

    def noise(self, alpha: float, simultaneous: bool) -> Array:
        """(k,) the sd of an end from seed to seed, by its scatter over parts of the draws."""
        ends = self.rule.intervals(self._parts, alpha, simultaneous)
        ends = np.where(np.isfinite(ends), ends, 0).reshape(_DIVISIONS, _PARTS, -1, 2)
        return np.sqrt(ends.var(axis=1, ddof=1).mean(axis=(0, 2)) / _PARTS)

    def separate_modes(self) -> Array:
        """(k,) whether the draws have them, before calibration or after."""
        count = self.ordered.shape[1]
        after = np.sort(
            self._values(np.tile((np.arange(count) + 0.5) / count, (len(self.ordered), 1)))
        )
        # A narrowed marginal rests on fewer of the draws, so it is judged by longer stretches.
        kept = frame_of(self.row, self.rule.correction).scale[0].clip(0.2, 1)
        size = max(count // 25, 30)
        found = [
            _has_valley(before, size) or _has_valley(moved, round(size / share))
            for before, moved, share in zip(self.ordered, after, kept, strict=True)
        ]
        return np.array(found) & ~self.rule.whole

    def calibrated(self, draws: Array, rng: np.random.Generator) -> Array:
        """(M, k) of the posterior's → (M, k). In each column, the draws keep their order."""
        shuffled = rng.permutation(len(draws))
        ranks = np.empty(draws.T.shape)
        order = shuffled[np.argsort(draws[shuffled].T, axis=1, kind="stable")]
        np.put_along_axis(ranks, order, np.arange(len(draws)), axis=1)
        return self._values((ranks + rng.random(ranks.shape)) / len(draws)).T

    def densities(self) -> tuple[Array, Array, Array]:
        """(k, BINS + 1) edges, and (k, BINS) the calibrated and the raw marginal densities."""
        levels = (np.arange(_DENSITY_POINTS) + 0.5) / _DENSITY_POINTS
        both = self._values(np.tile(levels, (len(self.ordered), 1))), self.raw
        ends = np.hstack([_bulk(values) for values in both])
        low, high = ends.min(axis=1), ends.max(axis=1)
        room = np.where(high > low, 0.08 * (high - low), np.maximum(1e-6 * np.abs(low), 0.5))
        span = np.column_stack([low - room, high + room])
        inside = span.clip(self.rule.bounds[:, :1], self.rule.bounds[:, 1:])
        inside = np.where(inside[:, :1] < inside[:, 1:], inside, span)
        edges = np.linspace(inside[:, 0], inside[:, 1], BINS + 1, axis=1)
        calibrated, raw = (
            np.array([np.histogram(v, e)[0] for v, e in zip(values, edges, strict=True)])
            / (values.shape[1] * np.diff(edges))
            for values in both
        )
        return edges, calibrated, raw

    def _values(self, levels: Array) -> Array:
        rule, frame = self.rule, frame_of(self.row, self.rule.correction)
        values = rule.transport.values(frame, rule.bounds, self.ordered, levels)
        return np.where(rule.whole[:, None], np.rint(values), values)

    @cached_property
    def _parts(self) -> Marginals:
        """The row as each part of its draws would give it, for a few random divisions."""
        size = len(self.draws) // _PARTS
        orders = [self.rng.permutation(len(self.draws))[: size * _PARTS] for _ in range(_DIVISIONS)]
        parts = np.sort(self.draws.T[:, np.reshape(orders, (-1, size))], axis=-1).swapaxes(0, 1)
        copies = self.row.take(np.zeros(len(parts), int))
        return replace(copies, quantiles=quantiles_of(parts), draws=size)


def _bulk(ordered: Array) -> Array:
    """(k, 2) where nearly all the draws are, less a tail so long that the peak would be one bin."""
    inner = quantiles_of(ordered, np.array([0.025, 0.975]))
    room = 0.3 * np.diff(inner)
    outer = quantiles_of(ordered, np.array([0.004, 0.996]))
    return np.where(room > 0, outer.clip(inner[:, :1] - room, inner[:, 1:] + room), outer)


def _has_valley(ordered: Array, size: int) -> bool:
    """Whether a stretch of this many draws is far sparser than one on each side of it."""
    widths = ordered[size:] - ordered[:-size]
    # Tied draws, from a chain that stuck or a discrete parameter, make no peak.
    peaks = np.where(widths > 0, widths, np.inf)
    left, right = np.minimum.accumulate(peaks), np.minimum.accumulate(peaks[::-1])[::-1]
    return bool((_VALLEY * widths > np.maximum(left, right)).any())
