"""Calibrating one posterior by each method, and measuring the regions."""

import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.cache import Trained, make_folder
from cp4sbi_cli.bench.design import Design, Variant
from cp4sbi_cli.bench.reference import reference_volumes
from cp4sbi_cli.bench.results import Run
from cp4sbi_cli.files.atomic import write_text
from cp4sbi_cli.files.store import damage_in
from cp4sbi_cli.methods.cutoffs import cutoffs
from cp4sbi_cli.metrics.conditional import conditional_mae, true_coverage
from cp4sbi_cli.metrics.coverage import covered
from cp4sbi_cli.pipeline.calibrate import calibrate
from cp4sbi_cli.scores.summaries import Scored
from cp4sbi_cli.scores.targets import JOINT
from cp4sbi_cli.version import VERSION

_SPLIT = 0.5


def measure(trained: Trained, design: Design) -> list[Run]:
    """The runs of one posterior. Those that the cache holds are not repeated."""
    sized = trained.reference is not None and (design.volumes or len(trained.task.names) <= 2)
    # A release may improve a method, so it trusts only its own results.
    folder = make_folder(trained.folder / f"runs-{VERSION}-alpha-{design.alpha!r}")
    paths = {
        (variant, number): folder / f"{variant}-{number}.json"
        for variant in design.variants
        for number in range(design.sets)
    }
    runs = {key: _recall(path, trained.reference is not None, sized) for key, path in paths.items()}
    fresh = {key: _run(trained, *key, design.alpha) for key, run in runs.items() if run is None}
    new_runs = [run for run, _ in fresh.values()]
    if sized and fresh:
        new_runs = _with_volumes(trained, new_runs, np.array([t for _, t in fresh.values()]))
    for key, run in zip(fresh, new_runs, strict=True):
        write_text(paths[key], json.dumps(asdict(run)), force=True)
        runs[key] = run
    finished = [run for run in runs.values() if run is not None]
    return [r if sized else replace(r, mean_volume=None, median_volume=None) for r in finished]


def _recall(path: Path, needs_mae: bool, needs_volume: bool) -> Run | None:
    if not path.exists():
        return None
    with damage_in(path):
        run = Run(**json.loads(path.read_text()))
    lacking = (needs_mae and run.conditional_mae is None) or (
        needs_volume and run.mean_volume is None
    )
    return None if lacking else run


def _run(trained: Trained, variant: Variant, number: int, alpha: float) -> tuple[Run, Array | None]:
    """A run without its volumes, and its cutoffs (n,) at the reference observations."""
    calibrator = calibrate(
        trained.calibration_scores(number),
        variant.method,
        alpha,
        split=_SPLIT if variant.modifier == "split" else None,
        cross_fit=variant.modifier == "cross-fit",
        learn_from=trained.training_scores if variant.modifier == "learn-from" else None,
    )
    rule, unit = calibrator.targets[JOINT].rule, trained.unit
    coverage = float(covered(rule, trained.test_scores.table(), alpha).mean())
    limits, error = None, None
    if (reference := trained.reference_scores) is not None:
        limits = cutoffs(rule, Scored.of(reference, calibrator.recipe, JOINT), alpha)
        error = conditional_mae(true_coverage(reference["reference_scores"], limits), alpha).value
    cell = (unit.task, unit.estimator, unit.budget, str(variant))
    return Run(*cell, unit.posterior, number, coverage, error, None, None), limits


def _with_volumes(trained: Trained, runs: list[Run], limits: Array) -> list[Run]:
    """All of a posterior's runs at once: one search of an observation serves every cutoff."""
    assert trained.reference is not None
    sizes = reference_volumes(trained.reference, trained.replay, limits.T, trained.cache.execution)
    return [
        replace(run, mean_volume=float(own.mean()), median_volume=float(np.median(own)))
        for run, own in zip(runs, sizes.T, strict=True)
    ]
