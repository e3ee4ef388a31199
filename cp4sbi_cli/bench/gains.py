"""What a repair gains and costs, beside the same method without it and beside the truth."""

import math
from collections.abc import Sequence
from dataclasses import astuple, replace
from itertools import product
from statistics import fmean

import numpy as np

from cp4sbi_cli.bench.cache import Cache, remembered
from cp4sbi_cli.bench.design import Design, Unit, Variant
from cp4sbi_cli.bench.measuring import VOLUME_OBSERVATIONS
from cp4sbi_cli.bench.repaired import Repaired
from cp4sbi_cli.bench.results import Gain, Summary
from cp4sbi_cli.bench.simulations import seed_for
from cp4sbi_cli.bench.task import Task
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.bench.true_posterior import TruePosterior
from cp4sbi_cli.storage.store import read_stored

OVERALL = "geometric mean"
# Fewer true draws than this, for each parameter, show neither a region's level nor its shape.
_DRAWS_PER_PARAMETER = 20


def repair_gains(design: Design, cache: Cache, summaries: Sequence[Summary]) -> list[Gain]:
    """For each estimator, budget and repaired method: every task, then all of them together."""
    gains = []
    for estimator, budget, variant in product(design.estimators, design.budgets, design.repaired):
        units = [u for u in design.units() if (u.estimator, u.budget) == (estimator, budget)]
        own = [
            _gain([u for u in units if u.task == task], variant, cache, summaries, design.alpha)
            for task in design.tasks
        ]
        gains += [*own, overall(own)] if len(own) > 1 else own
    return gains


def overall(gains: Sequence[Gain]) -> Gain:
    """Geometric means over tasks. A figure that one task lacks is unknown for all together."""
    with np.errstate(divide="ignore", invalid="ignore"):
        means = np.exp(np.log([astuple(gain)[4:] for gain in gains]).mean(axis=0))
    merged = Gain(OVERALL, gains[0].estimator, gains[0].budget, gains[0].method, *means.tolist())
    stderr = math.hypot(*(gain.coverage_stderr for gain in gains)) / len(gains)
    return replace(merged, coverage_stderr=stderr)


def true_volume(cache: Cache, task: Task, alpha: float) -> float:
    """The median volume of the true posterior's smallest regions, where the runs' is measured."""
    path = cache.reference(task)
    if path is None or cache.sizes.draws < _DRAWS_PER_PARAMETER * len(task.names):
        return math.nan

    def measure() -> float:
        rows, rng = read_stored(path, "simulations")[1], np.random.default_rng(seed_for(task.name))
        pairs = list(zip(rows["x"], rows["reference_draws"], strict=True))[:VOLUME_OBSERVATIONS]
        logs = [TruePosterior(task, x).log_volume(draws, alpha, rng) for x, draws in pairs]
        return float(np.exp(np.median(logs)))

    return remembered(path.with_name(f"{path.stem}-volume-alpha-{alpha!r}.json"), measure)


def _gain(
    units: Sequence[Unit],
    variant: Variant,
    cache: Cache,
    summaries: Sequence[Summary],
    alpha: float,
) -> Gain:
    """Of one task's posteriors."""
    cell = (units[0].task, units[0].estimator, units[0].budget)
    own = {(s.method, s.metric): s for s in summaries if (s.task, s.estimator, s.budget) == cell}

    def means(metric: str) -> list[np.float64]:
        found = (own.get((method, metric)) for method in (str(variant), variant.method))
        return [np.float64(math.nan if summary is None else summary.mean) for summary in found]

    volumes, errors = means("median_volume"), means("conditional_mae")
    truth = true_volume(cache, TASKS[cell[0]], alpha)
    coverage, repaired = own[str(variant), "coverage"], [Repaired(cache, unit) for unit in units]
    with np.errstate(divide="ignore", invalid="ignore"):
        return Gain(
            *cell,
            str(variant),
            volume_ratio=float(volumes[0] / volumes[1]),
            mae_ratio=float(errors[0] / errors[1]),
            coverage=coverage.mean,
            coverage_stderr=coverage.stderr or math.nan,
            volume_over_true=float(volumes[0] / truth),
            unrepaired_volume_over_true=float(volumes[1] / truth),
            learning_seconds=fmean(one.learning_seconds() for one in repaired),
            scoring_ratio=fmean(
                one.scoring_seconds() / one.unrepaired.scoring_seconds() for one in repaired
            ),
        )
