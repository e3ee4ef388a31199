"""Measuring the intervals that `region` prints, parameter by parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.rectified import in_parts
from cp4sbi_cli.metrics.coverage import Tally
from cp4sbi_cli.metrics.estimate import share
from cp4sbi_cli.metrics.gates import significant
from cp4sbi_cli.metrics.law import MissLaw
from cp4sbi_cli.metrics.parameters import ALL_AT_ONCE, ParameterResult
from cp4sbi_cli.parameters.marginals import Marginals
from cp4sbi_cli.parameters.rule import ParameterRule
from cp4sbi_cli.parameters.transport import Transport
from cp4sbi_cli.rounds.weights import counted, effective_rows, resampled

_BINS = 20


@dataclass(frozen=True)
class IntervalTest:
    """One calibrator's intervals on test rows."""

    calibrator: str
    rule: ParameterRule
    rows: Marginals
    simultaneous: bool
    seed: int
    weights: Array | None = None

    def results(self, alpha: float, level: float | None) -> list[ParameterResult]:
        """With a `level`, whatever is promised is gated; the parameters share it equally."""
        rows = self.rows
        ends = self.rule.intervals(rows, alpha, self.simultaneous)
        inside = (ends[..., 0] <= rows.theta) & (rows.theta <= ends[..., 1]) | rows.flagged[:, None]
        raw = rows.raw_covered(alpha)
        shown, usable = self._typical, self._typical[~rows.flagged[self._typical]]
        lengths = _medians(np.diff(ends)[shown, :, 0]), _medians(rows.raw_lengths(alpha)[usable])
        results = [
            replace(
                self._counted(name, alpha, inside[:, j], None if raw is None else raw[:, j]),
                median_length=lengths[0][j],
                raw_median_length=lengths[1][j],
                ranks=self._histograms[0][j],
                raw_ranks=self._histograms[1][j],
            )
            for j, name in enumerate(self.rule.names)
        ]
        if not self.simultaneous:
            each = level and level / len(results)
            return [self._judged(*one, each) for one in zip(results, inside.T, strict=True)]
        every = np.asarray(inside.all(axis=1))
        every_raw = None if raw is None else np.asarray(raw.all(axis=1))
        together = self._counted(ALL_AT_ONCE, alpha, every, every_raw)
        return [*results, self._judged(together, every, level)]

    def _counted(
        self, name: str, alpha: float, inside: Array, raw: Array | None
    ) -> ParameterResult:
        n, flagged = len(inside), int(self.rows.flagged.sum())
        hits, size = counted(inside, self.weights)
        before = None if raw is None else share(*counted(raw, self.weights))
        effective = None if self.weights is None else size
        about = self.calibrator, name, alpha, self.simultaneous
        return ParameterResult(*about, n, flagged, share(hits, size), before, effective)

    def _judged(
        self, result: ParameterResult, inside: Array, level: float | None
    ) -> ParameterResult:
        if (leaf := self.rule.leaf(result.alpha, self.simultaneous)) is None:
            return result
        hits, size = counted(inside, self.weights)
        flagged = result.n_flagged if self.weights is None else 0
        tally = Tally(size - hits, law := MissLaw([leaf], [size - flagged], result.alpha, flagged))
        result = replace(result, expected_coverage=law.band(), p_value=tally.p_value)
        # Test rows too few for this share of the false alarms may still do for the region's gate.
        if level is None or tally.lowest_passing(level) is None:
            return result
        return replace(result, gates=(significant("intervals", result, [tally], level),))

    @cached_property
    def _typical(self) -> Array:
        """The numbers of the rows, each about as often as its weight says."""
        weights = self.weights
        return (
            np.arange(len(self.rows))
            if weights is None
            else resampled(weights, effective_rows(weights))
        )

    @cached_property
    def _histograms(self) -> list[Sequence[tuple[int, ...]]]:
        rule, rows = self.rule, self.rows.take(self._typical[~self.rows.flagged[self._typical]])
        rng = np.random.default_rng([self.seed, 2])
        after = before = rows.levels(rng)
        if len(rows):
            stretch = partial(Transport.stretched, rule.correction, rule.bounds, rng)
            after = rule.transport.levels(in_parts(stretch, rows))
        return [
            [tuple(np.histogram(column, _BINS, (0, 1))[0].tolist()) for column in levels.T]
            for levels in (after, before)
        ]


def _medians(values: Array) -> list[float | None]:
    found = np.median(values, axis=0) if len(values) else np.full(values.shape[1], np.nan)
    return [None if np.isnan(value) else float(value) for value in found]
