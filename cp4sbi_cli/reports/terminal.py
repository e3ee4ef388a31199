"""Blocks as text. Lines break only at spaces, and never inside a figure or an interval."""

import re
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest

from rich.cells import cell_len
from rich.console import Console

from cp4sbi_cli.reports.blocks import Banner, Block, Facts, Heading, Listing, Note

# A log has no width to fit, and folded lines are hard to grep.
_UNLIMITED = 10_000
_GAP, _NARROW_COLUMN = 2, 24
_STYLES = {"failed": "bold red", "doubtful": "bold yellow", "passed": "bold green", "plain": "bold"}
# Numbers in brackets, and the two sides of a relation.
_UNBROKEN = re.compile(r"[\[(][-+\d∞][^\[\]()a-df-z]*[\])]| [≤≥<>=±×] ")
_GLUE = "\0"

Line = tuple[str, str]  # its text and its style


def plain_console() -> Console:
    """A console on stdout that reads no markup, so that users' names and paths stay text."""
    width = None if sys.stdout.isatty() else _UNLIMITED
    return Console(markup=False, emoji=False, highlight=False, width=width)


def show(console: Console, blocks: Iterable[Block]) -> None:
    for text, style in _lines(blocks, console.width):
        console.print(text, style=style, soft_wrap=True)


def show_facts(console: Console, facts: Mapping[str, str]) -> None:
    show(console, [Facts(facts)])


def as_text(blocks: Iterable[Block], width: int = 80) -> str:
    return "\n".join(text for text, _ in _lines(blocks, width))


def wrap(text: str, width: int, first: str = "", rest: str = "") -> list[str]:
    """
    >>> wrap("it is within [0.25, 0.75] where x ≤ 1", 20)
    ['it is within', '[0.25, 0.75] where', 'x ≤ 1']
    """
    glued = _UNBROKEN.sub(lambda found: found[0].replace(" ", _GLUE), text)
    lines = textwrap.wrap(
        glued,
        max(width, 1),
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace(_GLUE, " ") for line in lines]


def _lines(blocks: Iterable[Block], width: int) -> Iterator[Line]:
    for i, block in enumerate(blocks):
        if i and not isinstance(block, Note):
            yield "", ""
        match block:
            case Heading(text):
                yield from _styled(wrap(text, width), "bold")
            case Note(text):
                yield from _styled(wrap(text, width))
            case Facts(named):
                indent = max(map(len, named)) + _GAP
                for name, value in named.items():
                    yield from _styled(wrap(value, width, name.ljust(indent), " " * indent))
            case Banner(state, headline, lines):
                yield from _styled(wrap(headline, width), _STYLES[state])
                for line in lines:
                    yield from _styled(wrap(line, width, "  ", "    "))
            case Listing(title):
                yield from _styled(wrap(title, width), "bold")
                yield from _styled(_fitted(block, width))


def _styled(lines: Iterable[str], style: str = "") -> Iterator[Line]:
    return ((line, style) for line in lines)


def _fitted(listing: Listing, width: int) -> Iterator[str]:
    """A listing that is too wide even when folded goes on beneath, with its words repeated."""
    count, text = len(listing.headings), listing.text
    for end in range(count, text, -1):
        part = listing.columns(range(end))
        widths = _widths(part, width, _NARROW_COLUMN if end > text + 1 else 1)
        if _total(widths) <= width or end == text + 1:
            yield from _set(part, widths)
            if end < count:
                yield ""
                yield from _fitted(listing.columns([*range(text), *range(end, count)]), width)
            return
    yield from _set(listing, _widths(listing, width, 1))


def _widths(listing: Listing, width: int, narrowest: int) -> list[int]:
    """As wide as the cells; then headings fold, then the widest cells, until the listing fits."""

    def needed(heading_room: int, cell_room: int) -> list[int]:
        rows = [[wrap(heading, heading_room) for heading in listing.headings]]
        rows += [_folded(listing, row, [cell_room] * len(row)) for row in listing.rows]
        return [
            max((cell_len(line) for cell in column for line in cell), default=0)
            for column in zip(*rows, strict=True)
        ]

    rooms = [(1, room) for room in (*range(min(width, 200), narrowest, -4), narrowest)]
    for heading_room, cell_room in [(_UNLIMITED, _UNLIMITED), *rooms]:
        if _total(widths := needed(heading_room, cell_room)) <= width:
            break
    return widths


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _folded(listing: Listing, row: Sequence[str], widths: Sequence[int]) -> list[list[str]]:
    """A cell of numbers folds only between the pieces of a union."""
    prose = [j for j in range(listing.text) if listing.headings[j] not in listing.whole]
    return [
        [cell]
        if cell_len(cell) <= width
        else wrap(cell if j in prose else re.sub("(?<!∪) ", _GLUE, cell), width)
        for j, (cell, width) in enumerate(zip(row, widths, strict=True))
    ]


def _set(listing: Listing, widths: Sequence[int]) -> Iterator[str]:
    def lines(cells: list[list[str]]) -> Iterator[str]:
        for line in zip_longest(*cells, fillvalue=""):
            spaces = [" " * (w - cell_len(part)) for part, w in zip(line, widths, strict=True)]
            padded = [
                part + space if j < listing.text else space + part
                for j, (part, space) in enumerate(zip(line, spaces, strict=True))
            ]
            yield (" " * _GAP).join(padded).rstrip()

    headings = [
        wrap(heading, width) for heading, width in zip(listing.headings, widths, strict=True)
    ]
    depth = max(map(len, headings))
    yield from lines([[""] * (depth - len(heading)) + heading for heading in headings])
    yield "─" * _total(widths)
    for row in listing.rows:
        yield from lines(_folded(listing, row, widths))
