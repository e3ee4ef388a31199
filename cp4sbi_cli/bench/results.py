"""An experiment's measurements, and their means over the repeats."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.metrics.estimate import TAIL

METRICS = ("coverage", "conditional_mae", "mean_volume", "median_volume")


@dataclass(frozen=True)
class Run:
    """One method on one calibration set. None: the task has no reference, or it was not asked."""

    task: str
    estimator: str
    budget: int
    method: str
    posterior: int
    calibration_set: int
    coverage: float
    conditional_mae: float | None
    mean_volume: float | None  # over the reference observations
    median_volume: float | None


@dataclass(frozen=True)
class Summary:
    """One metric's mean over the repeats. One posterior gives an error for coverage only."""

    metric: str
    estimator: str
    budget: int
    task: str
    method: str
    mean: float
    stderr: float | None
    low: float | None  # of the 95% interval
    high: float | None
    posteriors: int
    runs: int


@dataclass(frozen=True)
class Gain:
    """A method with a repair. Ratios are of means over the repeats; NaN where one is unknown."""

    task: str
    estimator: str
    budget: int
    method: str
    volume_ratio: float  # the median volume, over that without the repair
    mae_ratio: float
    coverage: float
    coverage_stderr: float
    volume_over_true: float  # the median volume, over that of the true posterior's regions
    unrepaired_volume_over_true: float
    learning_seconds: float  # of CPU time
    scoring_ratio: float  # CPU time, over that without the repair


@dataclass(frozen=True)
class Finished:
    """What `bench run` did."""

    posteriors: int
    summaries: list[Summary]  # none from a shard: it has only some of the repeats
    files: list[Path]
    observations: dict[str, int] = field(default_factory=dict)  # behind each task's MAE
    repairs: list[Gain] = field(default_factory=list)


def summarise(runs: Sequence[Run], alpha: float, test_rows: int) -> list[Summary]:
    """Every measured metric of every estimator, budget, task and method, in the runs' order."""
    cells: dict[tuple[str, str, int, str, str], list[Run]] = defaultdict(list)
    for metric in METRICS:
        for run in runs:
            if getattr(run, metric) is not None:
                cells[metric, run.estimator, run.budget, run.task, run.method].append(run)
    return [_summary(key[0], cell, alpha, test_rows) for key, cell in cells.items()]


def as_csv(kind: type[Any], rows: Sequence[Any]) -> str:
    """Instances of a dataclass, one to a line, to four significant figures."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(column.name for column in fields(kind))
    for row in rows:
        writer.writerow(f"{v:.4g}" if isinstance(v, float) else v for v in astuple(row))
    return text.getvalue()


def _summary(metric: str, runs: Sequence[Run], alpha: float, test_rows: int) -> Summary:
    from scipy.special import ndtri, stdtrit

    values = np.array([getattr(run, metric) for run in runs])
    posteriors = np.array([run.posterior for run in runs])
    means = np.array([values[posteriors == k].mean() for k in np.unique(posteriors)])
    # Runs of one posterior share its faults and its test rows, so they are one repeat.
    mean, stderr = float(means.mean()), _standard_error(means)
    half = None if stderr is None else float(stdtrit(len(means) - 1, 1 - TAIL)) * stderr
    if metric == "coverage":
        # A few repeats can agree by luck; sampling alone leaves this much.
        tested, calibrated = len(means) * test_rows, len(runs) * (runs[0].budget // 5)
        floor = math.sqrt(alpha * (1 - alpha) * (1 / tested + 1 / calibrated))
        stderr = max(stderr or 0.0, floor)
        half = float(ndtri(1 - TAIL)) * stderr
    low, high = (None, None) if half is None else (max(mean - half, 0.0), mean + half)
    first = runs[0]
    cell = (first.estimator, first.budget, first.task, first.method)
    return Summary(metric, *cell, mean, stderr, low, high, len(means), len(runs))


def _standard_error(values: Array) -> float | None:
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    return float(values.std(ddof=1) / math.sqrt(len(values)))
