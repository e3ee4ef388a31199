"""The look of results on a terminal or in a log."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table


def plain_console() -> Console:
    """A console on stdout that reads no markup, so that users' names and paths stay text."""
    # A log has no width to fit, and folded table cells are hard to grep.
    width = None if sys.stdout.isatty() else 240
    return Console(markup=False, emoji=False, highlight=False, width=width)


def table(*headings: str, text: int = 1) -> Table:
    """A table whose first `text` columns are words and whose others are numbers."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i, heading in enumerate(headings):
        made.add_column(heading, justify="left" if i < text else "right", overflow="fold")
    return made


def show_facts(console: Console, facts: dict[str, str]) -> None:
    """Named facts, one to a line."""
    width = max(map(len, facts))
    if console.is_terminal:
        grid = Table.grid(padding=(0, 2))
        grid.add_column(style="bold", no_wrap=True)
        grid.add_column(overflow="fold")
        for name, value in facts.items():
            grid.add_row(name, value)
        console.print(grid)
    else:
        for name, value in facts.items():
            console.print(f"{name:<{width}}  {value}", soft_wrap=True)


def percent(share: float | None) -> str:
    return "n/a" if share is None else f"{100 * share:.1f}%"
