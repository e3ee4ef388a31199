"""The plots of an evaluation."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from cp4sbi_cli.metrics.estimate import TAIL, Estimate
from cp4sbi_cli.metrics.parameters import ParameterResult
from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.reports.canvas import BLUE, OTHERS, VERMILION, add_legend, lettering, printable
from cp4sbi_cli.reports.labels import Label
from cp4sbi_cli.reports.numbers import before, nominal
from cp4sbi_cli.reports.plots import WIDTH, Plot

_COLOURS, _MARKERS = (BLUE, *OTHERS), "osD^v"
_GREY, _BAND = "#555555", "#e4e4e4"
_LONGEST_LABEL, _MOST_PARAMETERS, _MOST_COLUMNS = 24, 24, 6
_LEGEND: dict[str, Any] = {"loc": "outside lower center", "columnspacing": 1.2}


def region_plots(results: Sequence[Result], curves: bool) -> list[Plot]:
    """Of one target at one level, as far as there are figures. `curves` are alike at all levels."""

    def plot(title: str, caption: str, draw: Callable[[Axes, Sequence[Result]], None]) -> Plot:
        height = max(1.6 + 0.42 * len(results), 2.8)
        return Plot(title, caption, lambda figure: draw(figure.add_subplot(), results), height)

    made = []
    if results[0].coverage is not None:
        caption = (
            "The grey band is where the overall coverage of a sound calibrator falls 95% of the "
            "time. A worst slab far to the left marks observations whose regions are too small."
        )
        made.append(plot("Coverage, overall and in parts", caption, _parts))
    if results[0].coverage is not None and curves:
        caption = (
            "Below zero the regions are too small, above it too large. Bars are 95% intervals; "
            "the points of one curve share their test rows, so they move together."
        )
        made.append(plot("Coverage against nominal level", caption, _curves))
    if results[0].conditional_coverage is not None:
        caption = (
            "The true posterior's mass in the region, one dot per reference observation. The "
            "conditional MAE is the dots' mean distance from the dashed line."
        )
        made.append(plot("Conditional coverage", caption, _conditional))
    if any(_finite(result.median_log_volume) for result in results):
        caption = "Of two calibrators that cover equally well, the smaller regions say more."
        made.append(plot("Median volume", caption, _volumes))
    return made


def interval_plots(
    results: Sequence[ParameterResult], labels: Mapping[str, Label], raw: str
) -> list[Plot]:
    """At each calibrator's first level, for the parameters that are covered least.

    `raw` is what the legends call the posterior ahead of calibration.
    """
    groups: dict[str, list[ParameterResult]] = {}
    for result in results:
        group = groups.setdefault(result.calibrator, [])
        group += [result] if not group or group[0].alpha == result.alpha else []
    made = []
    for name, group in groups.items():
        least = sorted(group, key=lambda result: result.coverage.value)[:_MOST_PARAMETERS]
        shown = [result for result in group if result in least]
        of = f" ({printable(name, 40)})" * (len(groups) > 1)
        some = f" These are the {len(shown)} covered least." * (len(shown) < len(group))
        caption = "Bars are 95% intervals. The grey band is where a sound calibrator falls."
        title = f"Coverage of the {nominal(group[0].alpha)} intervals{of}"
        draw = partial(_intervals, shown, labels, raw)
        made.append(Plot(title, caption + some, draw, max(1.1 + 0.24 * len(shown), 2.1)))
        if ranked := [result for result in shown if result.ranks and sum(result.ranks)]:
            rows = math.ceil(len(ranked) / _MOST_COLUMNS)
            caption = (
                "Where the true values rank among the draws. Flat is right: 95% of the bins then "
                "lie in the grey band. A U means too narrow, a hump too wide, a slope biased."
            )
            width = max(1.7 * math.ceil(len(ranked) / rows), WIDTH)
            draw = partial(_ranks, ranked, labels, raw, rows)
            made.append(Plot(f"Rank histograms{of}", caption, draw, 0.6 + 1.5 * rows, width))
    return made


def _intervals(
    results: Sequence[ParameterResult], labels: Mapping[str, Label], raw: str, figure: FigureBase
) -> None:
    axes = figure.add_subplot()
    for y, result in enumerate(results):
        if result.expected_coverage is not None:
            low, high = result.expected_coverage
            axes.barh(y, 100 * (high - low), 1, left=100 * low, color=_BAND)
        if result.raw_coverage is not None:
            _bar(axes, result.raw_coverage, 100, y + 0.14, color=VERMILION, marker="s", mfc="white")
        _bar(axes, result.coverage, 100, y - 0.14, color=BLUE, marker="o")
    axes.use_sticky_edges = False
    axes.axvline(100 * (1 - results[0].alpha), color="black", linestyle="--", linewidth=0.8)
    texts, properties = zip(
        *(lettering(labels[r.parameter], _LONGEST_LABEL) for r in results), strict=True
    )
    axes.set_yticks(range(len(results)), texts)
    for tick, own in zip(axes.get_yticklabels(), properties, strict=True):
        tick.set(**own)
    axes.set(xlabel="coverage (%)", ylim=(len(results) - 0.5, -0.5))
    keys = axes.plot([], [], "o", color=BLUE) + axes.plot([], [], "s", color=VERMILION, mfc="white")
    figure.legend(keys, ["calibrated", raw], ncols=2, **_LEGEND)


def _ranks(
    results: Sequence[ParameterResult],
    labels: Mapping[str, Label],
    raw: str,
    rows: int,
    figure: FigureBase,
) -> None:
    from scipy.stats import binom

    columns = math.ceil(len(results) / rows)
    for j, result in enumerate(results):
        axes = figure.add_subplot(rows, columns, j + 1)
        after, ahead = np.array(result.ranks), np.array(result.raw_ranks)
        edges, expected = np.linspace(0, 1, len(after) + 1), after.mean()
        band = binom.ppf([TAIL, 1 - TAIL], after.sum(), 1 / len(after)) / expected
        keys = [
            axes.stairs(after / expected, edges, baseline=None, color=BLUE, lw=1.3, zorder=3),
            axes.stairs(ahead / expected, edges, baseline=None, color=VERMILION, lw=1, ls="--"),
            axes.axhspan(*band, color=_BAND, lw=0, zorder=0),
        ]
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1], xticklabels=["0", "½", "1"])
        axes.set_ylim(0, max(axes.get_ylim()[1], 2))
        text, properties = lettering(labels[result.parameter], _LONGEST_LABEL)
        axes.set_title(text, **properties)
        axes.set_ylabel("count / expected" if j % columns == 0 else "")
        axes.set_xlabel("rank" if j >= len(results) - columns else "")
    figure.legend(keys, ["calibrated", raw, "95% band"], ncols=3, **_LEGEND)


def _parts(axes: Axes, results: Sequence[Result]) -> None:
    handles = {}
    for y, (result, colour) in enumerate(zip(results, itertools.cycle(_COLOURS))):
        assert result.expected_coverage is not None
        low, high = result.expected_coverage
        axes.barh(y, 100 * (high - low), 0.8, left=100 * low, color=_BAND)
        leaves = [leaf for leaf in result.leaves or () if leaf.coverage]
        worst = min(leaves, key=lambda leaf: leaf.p_value).coverage if len(leaves) > 1 else None
        slab = result.worst_slab.coverage if result.worst_slab else None
        for name, share, shift, marker, face in (
            ("all rows", result.coverage, -0.22, "o", colour),
            ("worst slab", slab, 0.0, "s", "white"),
            ("worst leaf", worst, 0.22, "^", "white"),
        ):
            if share is not None:
                _bar(axes, share, 100, y + shift, color=colour, marker=marker, mfc=face)
                fill = _GREY if face == colour else face
                (handles[name],) = axes.plot([], [], marker, color=_GREY, mfc=fill)
    axes.use_sticky_edges = False
    _coverage_axis(axes, results, "coverage (%)")
    axes.figure.legend(handles.values(), handles, ncols=3, **_LEGEND)


def _curves(axes: Axes, results: Sequence[Result]) -> None:
    raw = {tuple((p.alpha, p.raw_coverage) for p in r.curve or ()): r for r in results}
    names = {curve: f"{before(r.repaired)} posterior" for curve, r in raw.items()}
    alike = len(set(names.values())) < len(names)
    lines = [
        (names[curve] + f" ({r.score})" * alike, curve, {"color": VERMILION, "ls": dash})
        for (curve, r), dash in zip(raw.items(), itertools.cycle(("--", ":", "-.")))
    ]
    for r, colour, marker in zip(results, itertools.cycle(_COLOURS), itertools.cycle(_MARKERS)):
        curve = tuple((point.alpha, point.coverage) for point in r.curve or ())
        lines.append((_label(r), curve, {"color": colour, "marker": marker}))
    handles: list[Any] = []
    for j, (_, curve, style) in enumerate(lines):
        points = [(1 - a, s.value, *s.interval) for a, s in curve if s and s.interval]
        level, value, low, high = 100 * np.array(points).reshape(-1, 4).T
        # Side by side, so that the bars do not hide each other.
        shift = 1.6 * (j / (len(lines) - 1) - 0.5)
        errors = (value - low, high - value)
        look: dict[str, Any] = {"markersize": 3, "linewidth": 1.2, "elinewidth": 0.6, **style}
        handles.append(axes.errorbar(level + shift, value - level, errors, **look))
    axes.axhline(0, color="black", linewidth=0.8, zorder=0)
    axes.set(xlabel="nominal level (%)", ylabel="coverage − nominal (points)")
    add_legend(
        axes.figure,
        handles,
        [line[0] for line in lines],
        ncols=2 + (max(len(line[0]) for line in lines) < 18),
        **_LEGEND,
    )


def _conditional(axes: Axes, results: Sequence[Result]) -> None:
    for y, (result, colour) in enumerate(zip(results, itertools.cycle(_COLOURS))):
        assert result.conditional_coverage is not None
        rng = np.random.default_rng(0)
        values = 100 * rng.permutation(result.conditional_coverage)[:500]
        jitter = rng.uniform(-0.25, 0.25, len(values))
        axes.plot(values, y + jitter, ".", color=colour, alpha=0.55, markeredgewidth=0)
    _coverage_axis(axes, results, "coverage given x (%)")


def _volumes(axes: Axes, results: Sequence[Result]) -> None:
    for y, (result, colour) in enumerate(zip(results, itertools.cycle(_COLOURS))):
        if (log := result.median_log_volume) and _finite(log):
            _bar(axes, log, 1 / np.log(10), y, color=colour, marker="o")
        if (log := result.raw_median_log_volume) and _finite(log):
            axes.plot([log.value / np.log(10)] * 2, [y - 0.5, y + 0.5], "--", color=VERMILION, lw=1)
    raw = before(*(result.repaired for result in results))
    axes.set_xlabel(f"log₁₀ of the median volume (dashed: {raw} posterior)")
    _name_rows(axes, results)


def _bar(axes: Axes, estimate: Estimate, scale: float, y: float, **look: Any) -> None:
    if estimate.interval and np.isfinite(estimate.interval).all():
        axes.plot(scale * np.array(estimate.interval), [y, y], color=look["color"], linewidth=1.2)
    axes.plot(scale * estimate.value, y, markersize=5, **look)


def _coverage_axis(axes: Axes, results: Sequence[Result], label: str) -> None:
    axes.axvline(100 * (1 - results[0].alpha), color="black", linestyle="--", linewidth=0.8)
    axes.set_xlabel(label)
    _name_rows(axes, results)


def _name_rows(axes: Axes, results: Sequence[Result]) -> None:
    axes.set_yticks(range(len(results)), [_label(result) for result in results])
    axes.set_ylim(len(results) - 0.4, -0.6)


def _label(result: Result) -> str:
    return printable(result.calibrator, _LONGEST_LABEL)


def _finite(log: Estimate | None) -> bool:
    return log is not None and bool(np.isfinite(log.value))
