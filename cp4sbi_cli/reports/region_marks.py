"""Drawing regions on axes. Dashes tell the colours apart in grey."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.reports.canvas import BLUE, OTHERS, VERMILION, lettering, printable
from cp4sbi_cli.reports.labels import Label
from cp4sbi_cli.reports.region_panels import Densities, Layer, Panel

_GREY = "#8a8a8a"
_RAW_DASHES = (0, (3.5, 1.5))
_OTHER_DASHES = ((5, 1.2, 1, 1.2), (7, 1.5), (2, 1), (4, 1, 1, 1, 1, 1), (3, 3))
_ORDER = {"calibrated": 1, "raw": 2, "other": 3, "reference": 4}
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
    fill: float = 0.0  # how deep a tint of the colour

    @classmethod
    def of(cls, layer: Layer) -> "_Look":
        if layer.role == "calibrated":
            return cls(BLUE, "-", 0.2 + 0.22 * layer.rank)
        if layer.role == "other":
            return cls(OTHERS[layer.rank], (0, _OTHER_DASHES[layer.rank]))
        return cls(VERMILION, _RAW_DASHES) if layer.role == "raw" else cls("black", (0, (1, 1)))

    def patch(self) -> dict[str, Any]:
        face = tuple(1 - self.fill * (1 - np.array(to_rgb(self.colour)))) if self.fill else "none"
        return {"facecolor": face, "edgecolor": self.colour, "ls": self.dashes, "lw": 1.1}

    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "ls": self.dashes, "lw": 1.2}

    def dots(self) -> dict[str, Any]:
        """Rings for a filled region, so that other regions' dots show inside them."""
        size, face = (4, "none") if self.fill else (1.6, self.colour)
        return {"marker": "o", "ms": size, "mfc": face, "mec": self.colour, "mew": 0.5, "ls": ""}


def draw_plane(axes: Axes, panel: Panel) -> None:
    axes.plot(*panel.draws.T, ".", color=_GREY, ms=1.4, mew=0, zorder=1.5, rasterized=True)
    for layer in panel.layers:
        look = _Look.of(layer)
        if layer.scattered:
            axes.plot(*layer.shape.T, rasterized=True, **look.dots())
        elif len(layer.shape):
            patch = PathPatch(_path(layer.shape), zorder=_ORDER[layer.role], **look.patch())
            # `add_patch` would walk each edge in Python, for limits that are set below.
            axes.add_artist(patch)
    points = [layer.shape for layer in panel.layers] + [_bulk(panel.draws)]
    if panel.theta is not None:
        axes.plot(*panel.theta, **_TRUTH)
        points.append(panel.theta[None])
    shown = np.concatenate(points)
    axes.set(xlim=_span(shown[:, 0]), ylim=_span(shown[:, 1]))
    name_axis(axes.xaxis, panel.labels[0])
    name_axis(axes.yaxis, panel.labels[1])
    axes.locator_params(nbins=5)


def draw_line(axes: Axes, panel: Panel) -> None:
    """The densities, or a histogram of the draws, with each region as a bar beneath."""
    if panel.densities is not None:
        reach = _draw_densities(axes, panel.densities, panel.layers)
    elif len(reach := _bulk(panel.draws)[:, 0]):
        counts, edges = np.histogram(panel.draws, 40, _span(reach))
        axes.stairs(counts / counts.max(), edges, fill=True, color=_GREY, alpha=0.55, lw=0)
    depth = 0.085 * (len(panel.layers) + 1)
    draw_bars(axes, panel, 0, depth, reach)
    axes.set_ylim(-depth, 1.08 if len(reach) else 0)
    name_axis(axes.xaxis, panel.labels[0])
    if panel.measurement is not None and (tex := panel.measurement.tex()):
        axes.set_title(f"${tex}$", parse_math=True, fontsize=10)


def draw_bars(
    axes: Axes, panel: Panel, j: int, depth: float, also: Array | Sequence[float] = ()
) -> None:
    """Each layer's reach along column j as a bar between −depth and 0, with room for `also`."""
    reaches = [one.shape[[j]] if panel.shadows else one.shape for one in panel.layers]
    marked = [] if panel.theta is None else [panel.theta[j]]
    span = _span(np.concatenate([*(ends.ravel() for ends in reaches), also, marked]))
    step = depth / (len(reaches) + 1)
    # A bar without end must leave the panel, even once a corner plot has widened that.
    beyond = np.array(span) + np.ptp(span) * np.array([-100, 100])
    for i, (ends, layer) in enumerate(zip(reaches, panel.layers, strict=True), start=1):
        bars = [(a, b - a) for a, b in np.clip(ends, *beyond) if b >= a]
        look: dict[str, Any] = _Look.of(layer).patch() | {"lw": 0.9}
        axes.broken_barh(bars, (-(i + 0.3) * step, 0.6 * step), **look)
    for theta in marked:
        axes.axvline(theta, color="black", lw=0.6)
        axes.plot(theta, 0, transform=axes.get_xaxis_transform(), clip_on=False, **_TRUTH)
    axes.set(xlim=span, ylim=(-depth, 0), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=4)


def name_axis(axis: Axis, label: Label, **look: Any) -> None:
    text, properties = lettering(label)
    axis.set_label_text(text, **properties, **look)


def legend_of(panels: Iterable[Panel]) -> dict[str, Artist]:
    regions: dict[str, Artist] = {}
    marks: dict[str, Artist] = {}
    for panel in panels:
        regions |= {printable(layer.label): _key(layer) for layer in panel.layers}
        drawn = len(panel.draws) and not panel.shadows
        if drawn and len(panel.labels) == 2:
            marks["posterior draws"] = Line2D([], [], color=_GREY, marker=".", ls="")
        elif drawn and panel.densities is None:
            marks.setdefault("posterior draws", Patch(facecolor=_GREY, alpha=0.55))
        if panel.theta is not None:
            marks["true value"] = Line2D([], [], **_TRUTH)
    return regions | {label: marks[label] for label in sorted(marks)}


def _draw_densities(axes: Axes, densities: Densities, layers: Sequence[Layer]) -> Array:
    """Both on one scale, the calibrated one shaded over its regions. Returns their bulk."""
    edges = densities.edges
    both = _smoothed(densities.calibrated), _smoothed(densities.raw)
    top = np.max(both)
    at = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
    calibrated, raw = (np.pad(d / top, 1, "edge") for d in both)
    axes.plot(at, raw, **_Look(VERMILION, _RAW_DASHES).line())
    axes.plot(at, calibrated, **_Look(BLUE, "-").line())
    for layer in layers:
        for low, high in (
            np.clip(layer.shape, *edges[[0, -1]]) if layer.role == "calibrated" else ()
        ):
            under = np.r_[low, at[(at > low) & (at < high)], high]
            face = _Look.of(layer).patch()["facecolor"]
            axes.fill_between(under, np.interp(under, at, calibrated), facecolor=face, lw=0)
    visible = np.maximum(calibrated / (calibrated.max() or 1), raw / (raw.max() or 1)) > 0.02
    return at[visible][[0, -1]]


def _smoothed(histogram: Array) -> Array:
    """By a kernel a quarter as wide as the highest peak, mirrored at ends that may be bounds."""
    width = 0.11 * histogram.sum() / (histogram.max() or 1)
    reach = min(int(4 * width) + 1, len(histogram))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(width, 0.1)) ** 2)
    return np.convolve(np.pad(histogram, reach, "symmetric"), kernel / kernel.sum(), "valid")


def _key(layer: Layer) -> Artist:
    look = _Look.of(layer)
    return Line2D([], [], **look.dots()) if layer.scattered else Patch(**look.patch())


def _path(rings: Array) -> Path:
    parts = np.split(rings, np.flatnonzero(np.isnan(rings[:, 0])) + 1)
    return Path.make_compound_path(*(Path(p[:-1], closed=True) for p in parts if len(p) > 1))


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
