"""What takes all of one observation's draws: calibrated draws and densities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.parameters.correction import frame_of
from cp4sbi_cli.parameters.marginals import Marginals, quantiles_of
from cp4sbi_cli.parameters.rule import ParameterRule

BINS = 60
_DENSITY_POINTS = 4_000


@dataclass(frozen=True)
class Observed:
    rule: ParameterRule
    row: Marginals  # one, unflagged
    draws: Array  # (S, k) those that it summarises
    unrepaired: Array | None = None  # (·, k) draws from before a repair, if there is one

    @cached_property
    def ordered(self) -> Array:
        """(k, S)."""
        return np.sort(self.draws.T, axis=1)

    @cached_property
    def raw(self) -> Array:
        """(k, ·) the ordered draws of the posterior as it was given."""
        return self.ordered if self.unrepaired is None else np.sort(self.unrepaired.T, axis=1)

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
        return rule.rounded(
            rule.transport.values(frame, rule.bounds, self.ordered[None], levels)[0]
        )


def _bulk(ordered: Array) -> Array:
    """(k, 2) where nearly all the draws are, less a tail so long that the peak would be one bin."""
    inner = quantiles_of(ordered, np.array([0.025, 0.975]))
    room = 0.3 * np.diff(inner)
    outer = quantiles_of(ordered, np.array([0.004, 0.996]))
    return np.where(room > 0, outer.clip(inner[:, :1] - room, inner[:, 1:] + room), outer)
