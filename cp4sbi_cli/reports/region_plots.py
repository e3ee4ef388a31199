"""Figures of regions: a panel per observation, or a corner plot."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib as mpl
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cp4sbi_cli.reports.region_marks import draw_bars, draw_line, draw_plane, legend_of, printable
from cp4sbi_cli.reports.region_panels import Panel

_STYLE = {
    # Names are text: a "$" in one starts no formula.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.frameon": False,
    "savefig.dpi": 200,
    # Journals ask for embedded TrueType fonts.
    "pdf.fonttype": 42,
}


def save_panels(path: Path, kind: str, panels: Sequence[Panel]) -> None:
    """One panel per observation."""
    k = len(panels[0].names)
    columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3 + (len(panels) > 6)
    rows = math.ceil(len(panels) / columns)
    width = 4.4 if len(panels) == 1 else 2.9
    height = {1: 0.62 * width, 2: 0.92 * width}.get(k, 0.3 + k * _row_height(panels[0]))
    with _figure(path, kind, columns * width, rows * height + 0.5) as figure:
        cells = figure.add_gridspec(rows, columns)
        for i, panel in enumerate(panels):
            if k <= 2:
                axes = figure.add_subplot(cells[i])
                (draw_line if k == 1 else draw_plane)(axes, panel)
            else:
                strips = cells[i].subgridspec(k, 1)
                axes = _draw_shadows([figure.add_subplot(strips[j]) for j in range(k)], panel)
            axes.set_title(panel.title)
        title = "Shadows of the joint region, not marginal intervals" if k > 2 else None
        entries = legend_of(panels)
        per_row = min(len(entries), max(int(columns * width / 2), 1))
        figure.legend(handles=entries, loc="outside lower center", ncols=per_row, title=title)


def save_corner(path: Path, kind: str, panels: Sequence[Panel]) -> None:
    """Every single parameter and pair of one observation."""
    names = [panel.names[0] for panel in panels if len(panel.names) == 1]
    k = len(names)
    side = max(min(2.3 * k, 1.3 * k + 2.6), 5.2)
    with _figure(path, kind, side, side) as figure:
        grid = figure.subplots(k, k, squeeze=False)
        for panel in panels:
            column, row = names.index(panel.names[0]), names.index(panel.names[-1])
            (draw_line if row == column else draw_plane)(grid[row, column], panel)
        for j in range(k):
            spans = [grid[row, j].get_xlim() for row in range(j, k)]
            spans += [grid[j, column].get_ylim() for column in range(j)]
            span = min(low for low, _ in spans), max(high for _, high in spans)
            for other in range(k):
                grid[other, j].set_xlim(span)
                if other < j:
                    grid[j, other].set_ylim(span)
                    grid[other, j].set_visible(False)
                grid[other, j].locator_params(nbins=4 if k < 5 else 3)
                grid[other, j].label_outer()
        note = "Each panel is calibrated on its own"
        title = "\n".join(filter(None, [panels[0].title, note]))
        figure.legend(handles=legend_of(panels), loc="upper right", title=title, alignment="left")


@contextlib.contextmanager
def _figure(path: Path, kind: str, width: float, height: float) -> Iterator[Figure]:
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, height), layout="constrained")
        yield figure
        figure.savefig(path, format=kind)


def _row_height(panel: Panel) -> float:
    return 0.36 + 0.12 * len(panel.layers)


def _draw_shadows(rows: Sequence[Axes], panel: Panel) -> Axes:
    """A strip per parameter, each on its own scale. Returns the top one."""
    for j, axes in enumerate(rows):
        theta = None if panel.theta is None else panel.theta[j]
        draw_bars(axes, panel, [layer.shape[j : j + 1] for layer in panel.layers], theta, 1.0)
        axes.set_ylabel(printable(panel.names[j]), rotation=0, ha="right", va="center")
    return rows[0]
