"""`evaluate`: can these calibrators be trusted, and where do they fail?"""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.inputs.sources import source_paths
from cp4sbi_cli.metrics.gates import Gates
from cp4sbi_cli.metrics.parameters import ParameterResult
from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.pipeline.evaluate.cases import Case, list_cases, sharing_draws
from cp4sbi_cli.pipeline.evaluate.inputs import Inputs, Ready, TestSource, split_test
from cp4sbi_cli.pipeline.evaluate.measuring import FEWEST_LOCAL_ROWS, Measuring
from cp4sbi_cli.pipeline.rows.posterior_source import PosteriorSource, files_behind
from cp4sbi_cli.pipeline.score.step import origin_of, score_in_memory
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.results.calibrator import Calibrator, as_calibrator
from cp4sbi_cli.results.evaluation import Evaluation, check_reports
from cp4sbi_cli.results.scores import Scores
from cp4sbi_cli.scores.targets import JOINT
from cp4sbi_cli.storage.provenance import Provenance


def evaluate(
    calibrators: Calibrator | PathLike | Sequence[Calibrator | PathLike],
    test: TestSource | None = None,
    posterior: PosteriorSource | None = None,
    *,
    reference: Source | None = None,
    alpha: float | Sequence[float] | None = None,
    targets: str | Sequence[str] = (),
    simultaneous: bool = False,
    score: str | None = None,
    quick: bool = False,
    volume_rows: int = 100,
    seed: int = 0,
    check: bool = False,
    check_leaves: bool = False,
    false_alarm: float = 0.01,
    max_ert: float | None = None,
    max_mae: float | None = None,
    max_volume: float | None = None,
    report: PathLike | Sequence[PathLike] | None = None,
    force: bool = False,
    loading: LoadOptions = LoadOptions(),
    reading: ReadOptions = ReadOptions(),
    execution: Execution = Execution(),
) -> Evaluation:
    """Measure calibrators on fresh simulations, on reference posteriors, or on both.

    `test` is simulations, as `score` takes them, or what `score` made of them. `reference` has
    "x" (n, …) and "reference_draws" (n, K, d). A failed gate raises nothing: see
    `Evaluation.passed`. The other arguments are the options of `cp4sbi evaluate`.
    """
    gates = Gates(check, check_leaves, false_alarm, max_ert, max_mae, max_volume)
    plan = _Plan(gates, not quick, 0 if quick else volume_rows, simultaneous, seed, execution)
    sources = [*_many(calibrators), *source_paths(test), *source_paths(reference), posterior, score]
    check_reports(_many(report), force, files_behind(*sources, *loading.imports))
    loaded = [as_calibrator(source) for source in _many(calibrators)]
    if not loaded:
        raise InputError("No calibrator was given.")
    if score is not None and not any(one.recipe.custom_score for one in loaded):
        raise InputError("--score names your own score again, but no calibrator has one. Drop it.")
    for calibrator in loaded:
        calibrator.parameters_for("--simultaneous" if simultaneous else None)
    inputs = Inputs(*split_test(test, loaded), reference, posterior, score, loading, reading)
    plan.refuse_uncomputable(inputs)
    cases = list_cases(loaded, _many(targets), [float(level) for level in _many(alpha)])
    results, parameters, caveats, used = plan.run(cases, inputs)
    notes = caveats + plan.notes(results, parameters, inputs)
    evaluation = Evaluation(
        results, gates, notes, tuple(loaded), Provenance(used, seed), parameters
    )
    evaluation.report(*_many(report), force=force)
    return evaluation


@dataclass(frozen=True)
class _Plan:
    gates: Gates
    local: bool  # ERT and the worst slab
    volume_rows: int
    simultaneous: bool
    seed: int
    execution: Execution

    def __post_init__(self) -> None:
        for flag, value in (("--volume-rows", self.volume_rows), ("--seed", self.seed)):
            if value < 0:
                raise InputError(f"{flag} is {value}; it must not be negative.")

    def refuse_uncomputable(self, inputs: Inputs) -> None:
        """A gate whose figure is missing must not pass."""
        gates, reference = self.gates, inputs.reference is not None
        test = inputs.simulations is not None or bool(inputs.scores)
        if not (test or reference):
            raise InputError("Nothing to evaluate on. Pass --test, --reference or both.")
        sized = self.volume_rows and (inputs.simulations is not None or reference)
        for flag, asked, met, needs in (
            ("--check", gates.check, test, "--test"),
            ("--check-leaves", gates.check_leaves, test, "--test"),
            ("--max-ert", gates.max_ert, test and self.local, "--test, without --quick"),
            ("--max-mae", gates.max_mae, reference, "--reference"),
            ("--max-volume", gates.max_volume, self.volume_rows, "volumes, which are turned off"),
            ("--max-volume", gates.max_volume, sized, "simulations: scores files give no volume"),
        ):
            if asked and not met:
                raise InputError(f"{flag} needs {needs}.")

    def run(
        self, cases: Sequence[Case], inputs: Inputs
    ) -> tuple[tuple[Result, ...], tuple[ParameterResult, ...], tuple[str, ...], dict[str, str]]:
        """The results of regions and of intervals, and their rows' caveats and fingerprints."""
        caveats: list[str] = []
        intervals: dict[Case, list[ParameterResult]] = {}
        results = {case: case.unmeasured() for case in cases}
        used: dict[str, str] = {}
        with contextlib.ExitStack() as stack:
            groups = [(g, inputs.open(_calibrators(g), stack)) for g in sharing_draws(cases)]
            for _, ready in groups:
                self._refuse_too_few(ready)
            # A case's intervals together count as one more result.
            intervals_tested = sum(c.has_intervals(r.test) for group, r in groups for c in group)
            if self.simultaneous and not intervals_tested:
                raise InputError(
                    "--simultaneous needs intervals to test. They take the joint target, and "
                    "--test simulations, or scores made by this release."
                )
            level = self.gates.level(len(cases) + self.gates.check * intervals_tested)
            for group, ready in groups:
                measuring = Measuring(group, results, intervals, caveats, self.execution, self.seed)
                used |= self._measure(measuring, ready, level)
        # Volumes of different targets have different units, so one limit fits only one of them.
        for case, result in results.items():
            limits = self.gates.limits(result, volume=case.target == cases[0].target)
            results[case] = replace(result, gates=(*result.gates, *limits))
        parameters = tuple(one for case in cases for one in intervals.get(case, ()))
        return tuple(results.values()), parameters, tuple(dict.fromkeys(caveats)), used

    def notes(
        self, results: Sequence[Result], parameters: Sequence[ParameterResult], inputs: Inputs
    ) -> tuple[str, ...]:
        notes = []
        tested = dict.fromkeys(r.calibrator for r in results if r.n_test and r.target == JOINT)
        if lacking := [name for name in tested if all(p.calibrator != name for p in parameters)]:
            notes.append(
                f"No per-parameter intervals for {', '.join(lacking)}: its rows, or the test rows, "
                "were scored by an earlier release. Score them again."
            )
        if repaired := [*dict.fromkeys(r.calibrator for r in results if r.repaired)]:
            notes.append(
                f"The raw figures of {', '.join(repaired)} are of the repaired posterior, before "
                "calibration."
            )
        if weighted := [*dict.fromkeys(r.calibrator for r in results if r.n_effective)]:
            notes.append(
                f"For {', '.join(weighted)}, test rows are weighted to stand for simulations near "
                "one observation" + (", so there is no ERT or worst slab." if self.local else ".")
            )
        if self.local and any(r.n_test and not r.n_effective and r.ert is None for r in results):
            notes.append(f"ERT and the worst slab need at least {FEWEST_LOCAL_ROWS} test rows.")
        if self.volume_rows and inputs.simulations is None:
            notes.append(
                "No volumes: scores files hold no draws. Test on simulations, or add --reference."
                if inputs.reference is None
                else "Volumes are those of the reference observations."
            )
        if any(r.n_volume and r.median_log_volume is None for r in results):
            notes.append(
                "Some volumes cannot be measured: a parameter is discrete or constant, or the "
                "regions reach past what stored log-densities show."
            )
        return tuple(notes)

    def _refuse_too_few(self, ready: Ready) -> None:
        if ready.test is not None and self.gates.max_ert:
            n = len(ready.test if isinstance(ready.test, Scores) else ready.test.kept)
            if n < FEWEST_LOCAL_ROWS:
                raise InputError(f"--max-ert needs {FEWEST_LOCAL_ROWS} test rows; there are {n}.")

    def _measure(self, measuring: Measuring, ready: Ready, level: float) -> dict[str, str]:
        used = {}
        # The short pass goes first, so that what it refuses is refused soon.
        if ready.reference is not None:
            measuring.add_conditional(ready.reference)
            used[ready.reference.rows.info.label] = ready.reference.rows.fingerprint()
        if ready.test is not None:
            test = (
                ready.test
                if isinstance(ready.test, Scores)
                else score_in_memory(ready.test, origin_of(ready.test), self.execution)
            )
            if test.flagged:
                log.warning(
                    f"{test.flagged:,} of {len(test):,} test rows are flagged. Their regions are "
                    "the prior's whole support, so they count as covered."
                )
            measuring = measuring.on(test)
            measuring.add_coverage(test, self.gates, level)
            measuring.add_intervals(test, self.simultaneous, level if self.gates.check else None)
            if self.local and len(test) >= FEWEST_LOCAL_ROWS:
                measuring.add_local(test)
            used[test.label] = ", ".join(dict.fromkeys(o.simulations for o in test.origins))
        if ready.observations is not None and self.volume_rows:
            # The weights are those of the test rows, and references have none.
            sized = (
                measuring if ready.observations is ready.test else replace(measuring, weights={})
            )
            sized.add_volumes(ready.observations, self.volume_rows)
        return used


def _calibrators(cases: Sequence[Case]) -> list[Calibrator]:
    return list({id(case.calibrator): case.calibrator for case in cases}.values())


def _many(given: Any) -> list[Any]:
    """None, one or several, as a list."""
    if given is None:
        return []
    return (
        list(given)
        if isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        else [given]
    )
