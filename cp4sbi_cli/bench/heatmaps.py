"""The paper's two heat maps: conditional MAE and marginal coverage, by task and method."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.results import Summary

# The ends of the colour scales: MAE over the task's least, and coverage's distance from nominal.
_WORST_RATIO, _WORST_GAP = 3.0, 0.1


def heat_maps(summaries: Sequence[Summary], alpha: float) -> Figure:
    """For the summaries of one estimator and budget. Each cell gives its 95% interval."""
    errors = [s for s in summaries if s.metric == "conditional_mae"]
    coverages = [s for s in summaries if s.metric == "coverage"]
    panels = [cells for cells in (errors, coverages) if cells]
    heights = [0.42 * len(_labels(cells)[0]) + 1.0 for cells in panels]
    width = max(1.0 * len(_labels(coverages)[1]) + 2.2, 8.0)
    figure = Figure(figsize=(width, sum(heights) + 0.4), layout="constrained")
    axes = figure.subplots(len(panels), 1, height_ratios=heights, squeeze=False)[:, 0]
    if errors:
        means = _means(errors)
        ratio = means / np.maximum(np.nanmin(means, axis=1, keepdims=True), 1e-9)
        shade = 1 - np.log(np.maximum(ratio, 1)) / np.log(_WORST_RATIO)
        _draw(axes[0], errors, 0.55 * shade, "Greens", (0, 1))
        axes[0].set_title("Conditional MAE (darkest: the task's best; white: 3 times that)")
    gap = np.clip((_means(coverages) - (1 - alpha)) / _WORST_GAP, -1, 1)
    _draw(axes[-1], coverages, 0.6 * gap, "RdBu", (-1, 1))
    axes[-1].set_title(f"Marginal coverage (red: below {1 - alpha:g}; blue: above)")
    first = coverages[0]
    figure.suptitle(
        f"{first.estimator.upper()}, {first.budget:,} simulations; posteriors × calibration sets: "
        f"{first.posteriors} × {first.runs // first.posteriors}; 95% intervals",
        fontweight="bold",
    )
    return figure


def _labels(cells: Sequence[Summary]) -> tuple[list[str], list[str]]:
    """The tasks and the methods, in order of appearance."""
    tasks, methods = zip(*((cell.task, cell.method) for cell in cells), strict=True)
    return list(dict.fromkeys(tasks)), list(dict.fromkeys(methods))


def _means(cells: Sequence[Summary]) -> Array:
    tasks, methods = _labels(cells)
    means = np.full((len(tasks), len(methods)), np.nan)
    for cell in cells:
        means[tasks.index(cell.task), methods.index(cell.method)] = cell.mean
    return means


def _draw(
    axes: Axes, cells: Sequence[Summary], shade: Array, colours: str, ends: tuple[float, float]
) -> None:
    tasks, methods = _labels(cells)
    axes.imshow(shade, cmap=colours, vmin=ends[0], vmax=ends[1], aspect="auto")
    for cell in cells:
        x, y = methods.index(cell.method), tasks.index(cell.task)
        lift = 0.0 if cell.high is None else 0.16
        axes.text(x, y - lift, f"{cell.mean:.3f}", ha="center", va="center", size=10)
        if cell.high is not None:
            axes.text(
                x, y + 0.24, f"±{cell.high - cell.mean:.3f}", ha="center", va="center", size=8
            )
    axes.set_xticks(range(len(methods)), [method.replace("+", "\n+") for method in methods])
    axes.set_yticks(range(len(tasks)), tasks)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
