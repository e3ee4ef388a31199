"""Figures of regions: a panel per observation, a panel per parameter, or a corner plot."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.gridspec import GridSpec

from cp4sbi_cli.reports.canvas import Sheet, add_legend, sheet
from cp4sbi_cli.reports.region_marks import draw_bars, draw_line, draw_plane, legend_of, name_axis
from cp4sbi_cli.reports.region_panels import Panel
from cp4sbi_cli.reports.terminal import wrap

_MOST_COLUMNS = 5
_LETTERS_PER_INCH = 14
# Of a corner plot, in inches: beyond the labels, between the panels, and above the first.
_EDGE, _GAP, _TITLE = 0.05, 0.18, 0.36


def regions_figure(observations: Sequence[tuple[str, Panel]], remarks: Sequence[str]) -> Sheet:
    """One target, with a titled panel for each observation."""
    panels = [panel for _, panel in observations]
    n, k = len(panels), len(panels[0].labels)
    columns = n if n <= 3 else 2 if n == 4 else 3 + (n > 6)
    rows = math.ceil(n / columns)
    width = 4.4 if n == 1 else 2.9
    strip = 0.36 + 0.12 * len(panels[0].layers)
    height = 0.3 + k * strip if panels[0].shadows else width * (0.62 if k == 1 else 0.92)
    with sheet(columns * width, rows * height) as figure:
        cells = figure.add_gridspec(rows, columns)
        for i, (title, panel) in enumerate(observations):
            if not panel.shadows:
                axes = figure.add_subplot(cells[i])
                (draw_line if k == 1 else draw_plane)(axes, panel)
            else:
                strips = cells[i].subgridspec(k, 1)
                axes = _draw_shadows([figure.add_subplot(strips[j]) for j in range(k)], panel)
            axes.set_title(_folded([title], width - 0.6))
        _legend_below(figure, legend_of(panels), remarks)
    return figure


def marginals_figure(
    observations: Sequence[tuple[str, Sequence[Panel]]], remarks: Sequence[str]
) -> Sheet:
    """For each titled observation, a panel per parameter."""
    k = len(observations[0][1])
    rows = math.ceil(k / _MOST_COLUMNS)
    columns = math.ceil(k / rows)
    width = max(1.75 * columns, 3.4 if k == 1 else 6.6 if k > 2 else 5.0)
    height = sum(1.7 * rows + 0.25 * bool(title) for title, _ in observations)
    with sheet(width, height) as figure:
        parts = figure.subfigures(len(observations), squeeze=False)[:, 0]
        for part, (title, panels) in zip(parts, observations, strict=True):
            cells = part.add_gridspec(rows, columns, wspace=0.08, hspace=0.06)
            for j, panel in enumerate(panels):
                draw_line(part.add_subplot(cells[j]), panel)
            if title:
                part.suptitle(title, x=0.005, ha="left", weight="bold")
        entries = legend_of(panel for _, panels in observations for panel in panels)
        _legend_below(figure, entries, remarks)
    return figure


def corner_figure(panels: Mapping[tuple[int, int], Panel], remarks: Sequence[str]) -> Sheet:
    """One observation's panels by row and column: the whole lower triangle."""
    k = max(row for row, _ in panels) + 1
    side = max(min(2.3 * k, 1.3 * k + 2.6), 5.2)
    with sheet(side, side, constrained=False) as figure:
        cells = figure.add_gridspec(k, k)
        grid = {place: figure.add_subplot(cells[place]) for place in sorted(panels)}
        for (row, column), panel in panels.items():
            (draw_line if row == column else draw_plane)(grid[row, column], panel)
        for j in range(k):
            spans = [grid[row, j].get_xlim() for row in range(j, k) if _shows(panels[row, j])]
            spans += [
                grid[j, column].get_ylim() for column in range(j) if _shows(panels[j, column])
            ]
            lows, highs = zip(*spans or [(-1, 1)], strict=True)
            for column in range(j):
                grid[j, column].set_ylim(min(lows), max(highs))
            for row in range(j, k):
                grid[row, j].set_xlim(min(lows), max(highs))
                grid[row, j].locator_params(nbins=4 if k < 5 else 3)
                grid[row, j].label_outer()
        _fit_corner(figure, cells, grid)
        entries = legend_of(panels.values())
        title = _folded(remarks, 0.42 * side)
        add_legend(
            figure,
            [*entries.values()],
            [*entries],
            loc="upper right",
            title=title,
            alignment="left",
        )
    return figure


def _fit_corner(figure: Sheet, cells: GridSpec, grid: Mapping[tuple[int, int], Axes]) -> None:
    """Margins from the outer panels alone: constrained layout measures every panel, many times."""
    k, inch, side = cells.nrows, figure.dpi, figure.bbox.width
    first, last = [grid[j, 0] for j in range(k)], [grid[k - 1, j] for j in range(k)]
    figure.align_ylabels(first)
    figure.align_xlabels(last)
    left = max(axes.bbox.x0 - (axes.yaxis.get_tightbbox() or axes.bbox).x0 for axes in first)
    bottom = max(axes.bbox.y0 - (axes.xaxis.get_tightbbox() or axes.bbox).y0 for axes in last)
    left, bottom = (max(room, 0) + _EDGE * inch for room in (left, bottom))
    right, top, gap = side - _GAP * inch, side - _TITLE * inch, _GAP * inch
    wspace, hspace = (k * gap / (room - (k - 1) * gap) for room in (right - left, top - bottom))
    figure.subplots_adjust(left / side, bottom / side, right / side, top / side, wspace, hspace)


def _shows(panel: Panel) -> bool:
    return bool(panel.layers or len(panel.draws))


def _legend_below(figure: Sheet, entries: Mapping[str, Artist], remarks: Sequence[str]) -> None:
    """The figure grows to make room for it."""
    width, height = figure.get_size_inches()
    widest = max((len(label) + 7 for label in entries), default=1)
    rows = math.ceil(len(entries) / max(int(width * _LETTERS_PER_INCH * 1.15 / widest), 1)) or 1
    title = _folded(remarks, width)
    figure.set_size_inches(width, height + 0.15 + 0.18 * (rows + len(title.splitlines())))
    columns = math.ceil(len(entries) / rows) or 1
    legend = add_legend(
        figure,
        [*entries.values()],
        [*entries],
        loc="outside lower center",
        ncols=columns,
        title=title,
    )
    legend.get_title().set_multialignment("center")


def _folded(remarks: Sequence[str], inches: float) -> str:
    return "\n".join(line for r in remarks for line in wrap(r, int(inches * _LETTERS_PER_INCH)))


def _draw_shadows(rows: Sequence[Axes], panel: Panel) -> Axes:
    """A strip per parameter, each on its own scale. Returns the top one."""
    for j, axes in enumerate(rows):
        draw_bars(axes, panel, j, 1.0)
        name_axis(axes.yaxis, panel.labels[j], rotation=0, ha="right", va="center")
    return rows[0]
