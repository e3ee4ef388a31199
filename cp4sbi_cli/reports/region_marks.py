"""Drawing regions on axes. Colours are Okabe and Ito's, and dashes tell them apart in grey."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.reports.region_panels import Layer, Panel

_BLUE, _VERMILION, _GREY = "#0072B2", "#D55E00", "#9a9a9a"
_OTHERS = (
    ("#009E73", (0, (5, 1.2, 1, 1.2))),
    ("#CC79A7", (0, (7, 1.5))),
    ("#E69F00", (0, (2, 1))),
    ("#56B4E9", (0, (4, 1, 1, 1, 1, 1))),
    ("#555555", (0, (3, 3))),
)
_ORDER = {"raw": 1, "other": 2, "calibrated": 3, "reference": 4}
_TRUTH: dict[str, Any] = {
    "marker": "*",
    "markersize": 10,
    "color": "black",
    "markeredgecolor": "white",
    "markeredgewidth": 0.5,
    "linestyle": "none",
    "zorder": 9,
}


@dataclass(frozen=True)
class _Look:
    colour: str
    dashes: Any
    fill: float = 0.0  # opacity

    def patch(self) -> dict[str, Any]:
        face = to_rgba(self.colour, self.fill)
        return {"facecolor": face, "edgecolor": self.colour, "ls": self.dashes, "lw": 1.1}

    def dots(self) -> dict[str, Any]:
        """Rings for a filled region, so that other regions' dots show inside them."""
        size, face = (4, "none") if self.fill else (1.6, self.colour)
        return {"marker": "o", "ms": size, "mfc": face, "mec": self.colour, "mew": 0.5, "ls": ""}


def draw_plane(axes: Axes, panel: Panel) -> None:
    axes.plot(*panel.draws[:1000].T, ".", color=_GREY, ms=1.4, mew=0, zorder=0.5, rasterized=True)
    layers = list(zip(panel.layers, _looks(panel), strict=True))
    for layer, look in layers:
        if layer.scattered:
            axes.plot(*layer.shape.T, rasterized=True, **look.dots())
        elif len(layer.shape):
            axes.add_patch(PathPatch(_path(layer.shape), zorder=_ORDER[layer.role], **look.patch()))
    points = [layer.shape for layer in panel.layers] + [_bulk(panel.draws)]
    if panel.theta is not None:
        axes.plot(*panel.theta, **_TRUTH)
        points.append(panel.theta[None])
    shown = np.concatenate(points)
    axes.set(xlim=_span(shown[:, 0]), ylim=_span(shown[:, 1]))
    axes.set(xlabel=printable(panel.names[0]), ylabel=printable(panel.names[1]))
    axes.locator_params(nbins=5)


def draw_line(axes: Axes, panel: Panel) -> None:
    """The posterior's draws as a histogram, with each region as a bar beneath."""
    depth = 0.11 * (len(panel.layers) + 1)
    theta = None if panel.theta is None else panel.theta[0]
    bulk = _bulk(panel.draws)[:, 0]
    draw_bars(axes, panel, [layer.shape for layer in panel.layers], theta, depth, bulk)
    if len(bulk):
        counts, edges = np.histogram(panel.draws, 40, _span(bulk))
        axes.stairs(counts / counts.max(), edges, fill=True, color=_GREY, alpha=0.55, lw=0)
    axes.set(ylim=(-depth, 1.05), xlabel=printable(panel.names[0]))


def draw_bars(
    axes: Axes,
    panel: Panel,
    intervals: Sequence[Array],
    theta: float | None,
    depth: float,
    also: Array | Sequence[float] = (),
) -> None:
    """Each layer's (m, 2) intervals as a bar between −depth and 0, with room for `also`."""
    marked = [] if theta is None else [theta]
    span = _span(np.concatenate([*(ends.ravel() for ends in intervals), also, marked]))
    step = depth / (len(intervals) + 1)
    for i, (ends, look) in enumerate(zip(intervals, _looks(panel), strict=True), start=1):
        bars = [(a, b - a) for a, b in np.clip(ends, *span) if b >= a]
        axes.broken_barh(bars, (-(i + 0.34) * step, 0.68 * step), **look.patch())
    if theta is not None:
        axes.axvline(theta, color="black", lw=0.6)
        axes.plot(theta, 1, transform=axes.get_xaxis_transform(), clip_on=False, **_TRUTH)
    axes.set(xlim=span, ylim=(-depth, 0), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=5)


def legend_of(panels: Sequence[Panel]) -> list[Artist]:
    entries: dict[str, Artist] = {}
    for panel in panels:
        for layer, look in zip(panel.layers, _looks(panel), strict=True):
            entries[layer.label] = _entry(layer, look)
    if any(len(panel.names) <= 2 and len(panel.draws) for panel in panels):
        dots = Line2D([], [], color=_GREY, marker=".", ls="none", label="posterior draws")
        bars = Patch(facecolor=_GREY, alpha=0.55, label="posterior draws")
        entries["draws"] = dots if len(panels[-1].names) == 2 else bars
    if panels[0].theta is not None:
        entries["theta"] = Line2D([], [], label="true value", **_TRUTH)
    return list(entries.values())


def printable(name: str) -> str:
    """A name without control characters, which would break an SVG, and short enough to fit."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    return text if len(text) <= 60 else f"{text[:29]}…{text[-30:]}"


def _entry(layer: Layer, look: _Look) -> Artist:
    # matplotlib leaves out a label that starts with an underscore.
    label = " " * layer.label.startswith("_") + printable(layer.label)
    if layer.scattered:
        return Line2D([], [], label=label, **look.dots())
    return Patch(label=label, **look.patch())


def _looks(panel: Panel) -> list[_Look]:
    others, fills = itertools.cycle(_OTHERS), itertools.count(0.18, 0.16)
    fixed = {"raw": _Look(_VERMILION, (0, (3.5, 1.5))), "reference": _Look("black", (0, (1, 1)))}
    return [
        fixed.get(layer.role)
        or (_Look(*next(others)) if layer.role == "other" else _Look(_BLUE, "-", next(fills)))
        for layer in panel.layers
    ]


def _path(rings: Array) -> Path:
    parts = np.split(rings, np.flatnonzero(np.isnan(rings[:, 0])) + 1)[:-1]
    return Path.make_compound_path(*(Path(part[:-1], closed=True) for part in parts))


def _bulk(draws: Array) -> Array:
    """(2, k) where nearly all the draws are: a few strays should not shrink the region to a dot."""
    return np.quantile(draws, [0.005, 0.995], axis=0) if len(draws) else draws


def _span(values: Array) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    if not len(values):
        return -1.0, 1.0
    low, high = float(values.min()), float(values.max())
    room = 0.06 * (high - low) or 0.06 * abs(low) or 1.0
    return low - room, high + room
