"""What a report is made of. Every string is text: each form of output escapes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

MISSING = "n/a"

Cells: TypeAlias = tuple[str, ...]
State: TypeAlias = Literal["failed", "doubtful", "passed", "plain"]


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Note:
    """A remark on the block above it."""

    text: str


@dataclass(frozen=True)
class Facts:
    named: Mapping[str, str]


@dataclass(frozen=True)
class Banner:
    state: State
    headline: str
    lines: Sequence[str] = ()


@dataclass(frozen=True)
class Listing:
    title: str
    headings: Cells
    rows: Sequence[Cells]
    text: int = 1  # the leading columns that are words, not numbers
    whole: Sequence[str] = ()  # the headings of those among them that must not fold

    def columns(self, kept: Sequence[int]) -> "Listing":
        headings, *rows = (tuple(row[j] for j in kept) for row in (self.headings, *self.rows))
        return replace(self, headings=headings, rows=rows, text=sum(j < self.text for j in kept))

    def first(self, most: int) -> "list[Block]":
        """With a note on the rows that are left out."""
        more = len(self.rows) - most
        note = [Note(f"… and {more:,} more; --json lists them all.")] if more > 0 else []
        return [replace(self, rows=self.rows[:most]), *note]

    def compact(self, *optional: str) -> "Listing":
        """Without empty columns, nor those of the `optional` ones that hold a single value."""
        values = [{row[j] for row in self.rows} for j in range(len(self.headings))]
        return self.columns(
            [
                j
                for j, heading in enumerate(self.headings)
                if values[j] - {MISSING, ""} and (len(values[j]) > 1 or heading not in optional)
            ]
        )


Block: TypeAlias = Heading | Note | Facts | Banner | Listing
