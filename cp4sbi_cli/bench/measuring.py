"""Calibrating one posterior by each method, and measuring the regions."""

import json
import math
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from cp4sbi_cli.bench.cache import Cache, Trained, make_folder
from cp4sbi_cli.bench.design import Design, Unit, Variant
from cp4sbi_cli.bench.repaired import Repaired
from cp4sbi_cli.bench.results import Run
from cp4sbi_cli.methods.cutoffs import cutoffs
from cp4sbi_cli.metrics.conditional import conditional_mae
from cp4sbi_cli.metrics.coverage import covered
from cp4sbi_cli.metrics.volume import exponential, median_log_volume
from cp4sbi_cli.pipeline.calibrate.step import calibrate
from cp4sbi_cli.pipeline.evaluate.volumes import VolumeMeasurer
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.scores.targets import JOINT
from cp4sbi_cli.storage.atomic import write_text
from cp4sbi_cli.storage.store import damage_in
from cp4sbi_cli.version import VERSION

_SPLIT = 0.5
VOLUME_OBSERVATIONS = 100


def measure(cache: Cache, unit: Unit, design: Design) -> list[Run]:
    """The runs of one posterior. Those that the cache holds are not repeated."""
    plain = [variant for variant in design.variants if variant not in design.repaired]
    runs = _measure(Trained(cache, unit), plain, design)
    if design.repaired:
        runs += _measure(Repaired(cache, unit), design.repaired, design)
    return runs


def _measure(trained: Trained, variants: list[Variant], design: Design) -> list[Run]:
    wanted = design.volumes or bool(design.repaired) or len(trained.task.names) <= 2
    sized = trained.reference is not None and wanted
    # A release may improve a method, so it trusts only its own results.
    tag = trained.cache.tag(trained.task)
    folder = make_folder(trained.folder / f"runs{tag}-{VERSION}-alpha-{design.alpha!r}")
    paths = {
        (variant, number): folder / f"{variant}-{number}.json"
        for variant in variants
        for number in range(design.sets)
    }
    runs = {key: _recall(path, trained.reference is not None, sized) for key, path in paths.items()}
    fresh = {key: _run(trained, *key, design.alpha) for key, run in runs.items() if run is None}
    new_runs = [run for run, _ in fresh.values()]
    if sized and fresh:
        new_runs = _with_volumes(trained, list(fresh.values()), design.alpha)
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


def _run(trained: Trained, variant: Variant, number: int, alpha: float) -> tuple[Run, Calibrator]:
    """A run without its volumes, and its calibrator."""
    calibrator = calibrate(
        trained.calibration_scores(number),
        variant.method,
        alpha,
        split=_SPLIT if variant.modifier == "split" else None,
        cross_fit=variant.modifier == "cross-fit",
        learn_from=trained.training_scores if variant.modifier == "learn-from" else None,
    )
    rule, unit, references = calibrator.targets[JOINT].rule, trained.unit, trained.references
    coverage = float(covered(rule, trained.test_scores.table(), alpha).mean())
    error = None
    if references is not None:
        error = conditional_mae(references.coverage(rule, alpha), alpha).value
    cell = (unit.task, unit.estimator, unit.budget, str(variant))
    return Run(*cell, unit.posterior, number, coverage, error, None, None), calibrator


def _with_volumes(
    trained: Trained, fitted: list[tuple[Run, Calibrator]], alpha: float
) -> list[Run]:
    """All of a posterior's runs at once: one search of an observation serves every cutoff."""
    rules = (calibrator.targets[JOINT].rule for _, calibrator in fitted)
    regions = tuple((JOINT, partial(cutoffs, rule, alpha=alpha)) for rule in rules)
    sightings = max((calibrator.sightings for _, calibrator in fitted), key=len)
    measurer = partial(VolumeMeasurer, regions=regions, sightings=sightings)
    logs = trained.over_reference(measurer, "Volumes", VOLUME_OBSERVATIONS)["log_volume"]
    runs = []
    for (run, _), own in zip(fitted, logs.T, strict=True):
        median = exponential(median_log_volume(own, alpha))
        typical = math.nan if median is None else median.value
        runs.append(replace(run, mean_volume=float(np.exp(own).mean()), median_volume=typical))
    return runs
