"""Filling in the results of calibrators that share their draws, a kind of figure at a time."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.execution.blocks import run_blocks
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.execution.progress import progress
from cp4sbi_cli.methods.cutoffs import cutoffs, raw_cutoffs
from cp4sbi_cli.methods.protocol import UnsupportedLevel
from cp4sbi_cli.metrics.conditional import conditional_mae
from cp4sbi_cli.metrics.coverage import (
    coverage_curve,
    covered_by_level,
    leaf_coverage,
    raw_coverage,
    tallies,
)
from cp4sbi_cli.metrics.ert import ert, ert_features
from cp4sbi_cli.metrics.gates import Gates
from cp4sbi_cli.metrics.parameters import ParameterResult
from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.metrics.slab import Slabs
from cp4sbi_cli.metrics.volume import median_log_volume
from cp4sbi_cli.pipeline.calibrate.merging import caveats_of
from cp4sbi_cli.pipeline.calibrate.near import neighbourhood_of
from cp4sbi_cli.pipeline.evaluate.cases import Case
from cp4sbi_cli.pipeline.evaluate.intervals import IntervalTest
from cp4sbi_cli.pipeline.evaluate.references import References, ReferenceScorer
from cp4sbi_cli.pipeline.evaluate.volumes import VolumeMeasurer
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened
from cp4sbi_cli.results.scores import Scores
from cp4sbi_cli.rounds.weights import effective_rows, resampled

# The test rows that ERT and the worst slab need, and the most that they use.
FEWEST_LOCAL_ROWS, MOST_LOCAL_ROWS = 100, 20_000
_FEWEST_EFFECTIVE_ROWS = 20


@dataclass(frozen=True)
class Measuring:
    """Each `add_` method replaces the cases' entries in `results` with fuller ones."""

    cases: Sequence[Case]
    results: dict[Case, Result]
    intervals: dict[Case, list[ParameterResult]]
    caveats: list[str]  # of the test rows
    execution: Execution
    seed: int
    # Of the test rows: their weights, where they have any, and whether each is covered.
    weights: dict[Case, Array] = field(default_factory=dict)
    inside: dict[Case, Array] = field(default_factory=dict)

    def on(self, test: Scores) -> "Measuring":
        """Test rows from a proposal, or of a calibrator for one observation, count by weight."""
        plain = any(case.calibrator.neighbourhood is None for case in self.cases)
        weights, own = {}, neighbourhood_of(test) if plain else None
        for caveat in caveats_of(test) + (own.doubts if own else ()):
            self.caveats.append(f"Caveat of the test rows in {test.label}: {caveat}")
        for case in self.cases:
            if (near := case.calibrator.neighbourhood or own) is not None:
                log_ratio = 0.0 if test.log_ratio is None else test.log_ratio
                weights[case] = near.weights(test.table(), log_ratio)
                if (size := effective_rows(weights[case])) < _FEWEST_EFFECTIVE_ROWS:
                    raise InputError(
                        f"Near the observation of {case.calibrator.label}, the {len(test):,} rows "
                        f"of {test.label} are worth only {size}. Test on a second round, from "
                        "`cp4sbi propose` with another --seed."
                    )
        return replace(self, weights=weights)

    def add_coverage(self, test: Scores, gates: Gates, level: float) -> None:
        for case in self.cases:
            rows = test.table(case.target)
            by_level = covered_by_level(case.rule, rows, case.alpha)
            inside = self.inside[case] = by_level[case.alpha]
            weights = self.weights.get(case)
            whole, leaves = tallies(case.rule, rows, inside, case.alpha, weights)
            result = replace(
                self.results[case],
                n_test=len(rows),
                n_flagged=int(rows.flagged.sum()),
                n_effective=None if weights is None else whole.law.rows,
                n_dropped=test.dropped,
                coverage=whole.coverage,
                raw_coverage=raw_coverage(rows, case.alpha, weights),
                expected_coverage=whole.law.band(),
                p_value=whole.p_value,
                leaves=tuple(map(leaf_coverage, leaves)),
                curve=coverage_curve(by_level, rows, weights),
            )
            decided = gates.significance(result, whole, leaves, level)
            self.results[case] = replace(result, gates=tuple(decided))

    def add_intervals(self, test: Scores, simultaneous: bool, level: float | None) -> None:
        rows = test.marginals()
        for case in self.cases:
            made = case.calibrator
            if case.has_intervals(test) and rows is not None and made.parameters is not None:
                made.warn_of_too_few(case.alpha, simultaneous)
                tested = IntervalTest(
                    made.label,
                    made.parameters,
                    rows,
                    simultaneous,
                    self.seed,
                    self.weights.get(case),
                )
                self.intervals[case] = tested.results(case.alpha, level)

    def add_local(self, test: Scores) -> None:
        """ERT and the worst slab, after `add_coverage`."""
        if not (cases := [case for case in self.cases if case not in self.weights]):
            return
        chosen = self._some(len(test), MOST_LOCAL_ROWS)
        first = test.table().take(chosen)
        slabs = Slabs.of(first.features, first.feature_names, self.seed)
        total = len(chosen) * len(cases)
        with progress("Looking for local failures", 0, total, self.execution.progress) as advance:
            for case in cases:
                rows = test.table(case.target).take(chosen)
                inside = self.inside[case][chosen]
                error = ert(ert_features(rows), inside, case.alpha, self.seed)
                slab = slabs.worst(inside)
                self.results[case] = replace(self.results[case], ert=error, worst_slab=slab)
                advance(len(rows))

    def add_conditional(self, reference: Opened) -> None:
        """The reference draws' scores are reduced block by block, so memory stays flat."""
        calibrated: dict[Case, list[Array]] = {case: [] for case in self.cases}
        raw: dict[Case, list[Array]] = {case: [] for case in self.cases}
        task, recipe = ReferenceScorer(reference.scorer), reference.scorer.recipe
        blocks = run_blocks(task, reference.rows, reference.kept, self.execution, "References")
        with contextlib.closing(blocks):
            for block in blocks:
                for case in self.cases:
                    part = References.of(block, recipe, case.target)
                    calibrated[case].append(part.coverage(case.rule, case.alpha))
                    with contextlib.suppress(UnsupportedLevel):
                        raw[case].append(part.coverage(None, case.alpha))
        for case in self.cases:
            coverage, n = np.concatenate(calibrated[case]), len(reference.kept)
            before = np.concatenate([np.empty(0), *raw[case]])
            self.results[case] = replace(
                self.results[case],
                n_reference=n,
                conditional_coverage=coverage,
                conditional_mae=conditional_mae(coverage, case.alpha),
                raw_conditional_mae=conditional_mae(before, case.alpha)
                if len(before) == n
                else None,
            )

    def add_volumes(self, observations: Opened, most_rows: int) -> None:
        """Each case on rows that are typical under its own weights."""
        sharing: dict[tuple[int, ...], list[Case]] = {}
        for case in self.cases:
            if (weights := self.weights.get(case)) is None:
                some = self._some(len(observations.kept), most_rows)
            else:
                some = np.unique(resampled(weights, min(most_rows, effective_rows(weights))))
            sharing.setdefault(tuple(observations.kept[some]), []).append(case)
        for chosen, cases in sharing.items():
            replace(self, cases=cases)._add_volumes(observations, np.array(chosen))

    def _add_volumes(self, observations: Opened, chosen: Array) -> None:
        calibrated = [(c.target, partial(cutoffs, c.rule, alpha=c.alpha)) for c in self.cases]
        raw = [(c.target, partial(raw_cutoffs, alpha=c.alpha)) for c in self.cases]
        sightings = max((case.calibrator.sightings for case in self.cases), key=len)
        task = VolumeMeasurer(observations.scorer, (*calibrated, *raw), sightings)
        blocks = run_blocks(task, observations.rows, chosen, self.execution, "Volumes")
        logs = np.concatenate([block["log_volume"] for block in blocks])
        for j, case in enumerate(self.cases):
            self.results[case] = replace(
                self.results[case],
                n_volume=len(chosen),
                median_log_volume=median_log_volume(logs[:, j], case.alpha),
                raw_median_log_volume=median_log_volume(logs[:, len(self.cases) + j]),
            )

    def _some(self, n: int, most: int) -> Array:
        """At random, since a file may be sorted."""
        return np.sort(np.random.default_rng(self.seed).permutation(n)[:most])
