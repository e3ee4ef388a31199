"""The plots of one target at one level, as SVG."""

import base64
import io
import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cp4sbi_cli.metrics.estimate import Estimate
from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.reports.numbers import RAW

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS, _GREY, _LONGEST_LABEL = "osD^v", "#555555", 28
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # the browser has the glyphs of every script
    "svg.hashsalt": "cp4sbi",
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    source: str  # a data URI


def plots(results: Sequence[Result], curves: bool) -> list[Plot]:
    """Those for which the results have figures. The `curves` are the same at every level."""
    made = []
    if results[0].coverage is not None:
        caption = (
            "The grey band is where the overall coverage of a sound calibrator falls 95% of the "
            "time. A worst slab far to the left marks observations whose regions are too small."
        )
        made.append(Plot("Coverage, overall and in parts", caption, _svg(_parts, results)))
    if results[0].coverage is not None and curves:
        caption = (
            "Below zero the regions are too small, above it too large. Bars are 95% intervals; "
            "the points of one curve share their test rows, so they move together."
        )
        made.append(Plot("Coverage against nominal level", caption, _svg(_curves, results)))
    if results[0].conditional_coverage is not None:
        caption = (
            "The true posterior's mass in the region, one dot per reference observation. The "
            "conditional MAE is the dots' mean distance from the dashed line."
        )
        made.append(Plot("Conditional coverage", caption, _svg(_conditional, results)))
    if any(_finite(result.median_log_volume) for result in results):
        caption = "Of two calibrators that cover equally well, the smaller regions say more."
        made.append(Plot("Median volume", caption, _svg(_volumes, results)))
    return made


def _svg(draw: Callable[[Axes, Sequence[Result]], None], results: Sequence[Result]) -> str:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(5.6, max(1.6 + 0.42 * len(results), 3.0)), layout="constrained")
        draw(figure.add_subplot(), results)
        figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _parts(axes: Axes, results: Sequence[Result]) -> None:
    handles = {}
    for y, (result, colour) in enumerate(zip(results, itertools.cycle(_COLOURS))):
        assert result.expected_coverage is not None
        low, high = result.expected_coverage
        axes.barh(y, 100 * (high - low), 0.8, left=100 * low, color="#e4e4e4")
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
    axes.figure.legend(handles.values(), handles, loc="outside upper right", ncols=3)


def _curves(axes: Axes, results: Sequence[Result]) -> None:
    raw = {tuple((p.alpha, p.raw_coverage) for p in r.curve or ()): r.score for r in results}
    lines = [
        (RAW + (f" ({score})" if len(raw) > 1 else ""), curve, {"color": _GREY, "linestyle": dash})
        for (curve, score), dash in zip(raw.items(), itertools.cycle(("--", ":", "-.")))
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
    axes.figure.legend(
        handles,
        [line[0] for line in lines],
        loc="outside upper right",
        ncols=2 + (max(len(line[0]) for line in lines) < 18),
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
            axes.plot([log.value / np.log(10)] * 2, [y - 0.5, y + 0.5], "--", color=_GREY, lw=1)
    axes.set_xlabel(f"log₁₀ of the median volume (dashed: {RAW})")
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
    name = "".join(letter if letter.isprintable() else "?" for letter in result.calibrator)
    return name if len(name) <= _LONGEST_LABEL else "…" + name[1 - _LONGEST_LABEL :]


def _finite(log: Estimate | None) -> bool:
    return log is not None and bool(np.isfinite(log.value))
