"""Plots that can stand alone, share a sheet, or make the pages of a PDF."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import FigureBase

from cp4sbi_cli.reports.canvas import Sheet, sheet, writing
from cp4sbi_cli.reports.html import Picture

WIDTH = 5.2  # inches; a plot that is wider takes a whole row


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    draw: Callable[[FigureBase], None]
    height: float
    width: float = WIDTH

    def figure(self) -> Sheet:
        with sheet(self.width, self.height) as figure:
            self.draw(figure)
        return figure

    def picture(self) -> Picture:
        svg = self.figure().to_bytes("svg", metadata={"Date": None, "Creator": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
        return Picture(self.title, self.caption, source, self.width > WIDTH)


def side_by_side(plots: Sequence[Plot], warning: str) -> Sheet:
    """Two to a row."""
    rows: list[list[Plot]] = []
    for plot in plots:
        if rows and len(rows[-1]) == 1 and max(rows[-1][0].width, plot.width) <= WIDTH:
            rows[-1].append(plot)
        else:
            rows.append([plot])
    heights = [max(plot.height for plot in row) + 0.35 for row in rows]
    with sheet(max(sum(plot.width for plot in row) for row in rows), sum(heights)) as figure:
        grid = figure.add_gridspec(len(rows), 2, height_ratios=heights)
        alone = figure.get_figwidth() < 2 * WIDTH
        for i, row in enumerate(rows):
            for j, plot in enumerate(row):
                cell = grid[i, :] if alone or plot.width > WIDTH else grid[i, j]
                plot.draw(part := figure.add_subfigure(cell))
                part.suptitle(plot.title, x=0.01, ha="left", weight="bold")
        if warning:
            figure.suptitle(warning)
    return figure


def as_pdf(figures: Mapping[str, Sheet]) -> bytes:
    """A page for each, with its title in a note that does not print."""
    with writing(), PdfPages(buffer := io.BytesIO()) as pages:
        for title, figure in figures.items():
            pages.attach_note(title)
            pages.savefig(figure)
    return buffer.getvalue()
