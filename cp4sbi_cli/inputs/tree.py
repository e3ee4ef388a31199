"""Every input as one kind of thing: a tree of arrays that are read only when sliced."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError

Index: TypeAlias = tuple[slice, ...]

# What is known of the writer. "rows": it keeps rows on the first axis. "columns": it reverses
# axes, as MATLAB does. Julia and R do too, but mostly leave no mark.
Major: TypeAlias = Literal["rows", "columns", "unknown"]


class Values(Protocol):
    """Real numbers, wherever they are kept."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Index, /) -> Array:
        """One slice per axis → those numbers, in their stored type."""


@dataclass(frozen=True)
class Table:
    """Values whose last axis is a choice of columns. Columns left out are never read."""

    cells: tuple[int, ...]  # the shape of one column
    columns: tuple[int, ...]
    load: Callable[[Index, tuple[int, ...]], Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.cells, len(self.columns))

    def __getitem__(self, index: Index, /) -> Array:
        return self.load(index[:-1], self.columns[index[-1]])


@dataclass(frozen=True)
class Place:
    """Where something is, for messages."""

    file: str
    key: str = ""  # "/sims/theta"; empty for a whole file

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    def child(self, name: str) -> "Place":
        return Place(self.file, f"{self.key}/{name}")

    def __str__(self) -> str:
        return f"{self.file}: {self.key}" if self.key else self.file


@dataclass(frozen=True)
class Axis:
    """A dimension as netCDF and xarray describe it."""

    name: str
    labels: tuple[str, ...] | None  # its coordinate, if that is text


@dataclass(frozen=True)
class Variable:
    """An array in an input, with its axes as they are stored."""

    place: Place
    values: Values
    names: tuple[str, ...] | None = None
    major: Major = "unknown"
    ordered: bool = True  # False where the file does not record the order of the columns
    picked: bool = False  # its columns are already those that the options list
    labels: frozenset[str] = frozenset()  # columns of text, such as notes and dates
    chunks: tuple[int, ...] | None = None
    weights: tuple["Variable", ...] = ()  # arrays stored beside it that look like weights
    axes: Callable[[], tuple[Axis, ...]] = lambda: ()  # none unless the file names them
    members: tuple[Place, ...] = ()  # the arrays of a group that are its columns
    taken_from: "Variable | None" = None

    @property
    def original(self) -> "Variable":
        """The same with all the columns that the file has."""
        return self.taken_from or self

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def take(self, columns: Sequence[int]) -> "Variable":
        """These columns of the last axis, in this order."""
        table = self.values if isinstance(self.values, Table) else _as_table(self.values)
        values = replace(table, columns=tuple(table.columns[i] for i in columns))
        names = self.names and tuple(self.names[i] for i in columns)
        return replace(self, values=values, names=names, taken_from=self.original)


@dataclass(frozen=True)
class Labels:
    """A list of strings, which may name another array's columns."""

    place: Place
    texts: tuple[str, ...]


@dataclass(frozen=True)
class Unusable:
    """Something that is not real numbers. It is an error only if it is needed."""

    place: Place
    why: str  # completes "file: /key …"

    def error(self) -> InputError:
        return InputError(f"{self.place} {self.why}")


@dataclass(frozen=True)
class Group:
    """Named nodes, listed on first use."""

    place: Place
    load: Callable[[], dict[str, "Node"]]
    ordered: Callable[[], bool] = lambda: True
    searched: bool = True  # False: what it holds is read only where an option names it

    @cached_property
    def children(self) -> dict[str, "Node"]:
        return self.load()

    def walk(self) -> Iterator["Node"]:
        """Everything below, nearest first, up to the limit on objects."""
        waiting, seen = deque([self]), 0
        while waiting and seen < limits.OBJECTS:
            for node in waiting.popleft().children.values():
                seen += 1
                yield node
                if isinstance(node, Group) and node.searched:
                    waiting.append(node)


Node: TypeAlias = Variable | Labels | Unusable | Group


def whole(values: Values) -> Array:
    """All the numbers at once."""
    return np.asarray(values[(slice(None),) * len(values.shape)])


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    """A shape without its axes of length one."""
    return tuple(size for size in shape if size != 1)


def typed_node(place: Place, values: Values, dtype: np.dtype[Any], major: Major) -> Node:
    """The node for an array of any type: numbers, records, or something unusable."""
    if dtype.kind == "c" or dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
        return Unusable(place, "holds complex numbers. Save the two parts as real columns.")
    if dtype.names:
        return _records(place, values, dtype)
    if dtype.kind not in "biuf":
        return Unusable(place, f"holds values of type {dtype}, not numbers. Save it as floats.")
    return Variable(place, values, major=major)


def frame_node(
    place: Place,
    n: int,
    columns: Sequence[tuple[str, Values | None]],
    index: Sequence[str] = (),
    chunk: int | None = None,
) -> Node:
    """A data frame of n rows: a table, or a group if its cells hold whole arrays.

    A column without values holds no numbers. Those in `index` label the rows.
    """
    chunks = (chunk,) if chunk else None
    if any(values is not None and len(values.shape) > 1 for _, values in columns):
        nodes: dict[str, Node] = {
            name: Labels(place.child(name), ())
            if values is None or name in index
            else Variable(place.child(name), values, major="rows", chunks=chunks)
            for name, values in columns
        }
        return Group(place, lambda: nodes)

    def column(i: int, rows: Index) -> Array:
        name, values = columns[i]
        if values is None:
            raise _not_numbers(place, name)
        return values[rows]

    def load(rows: Index, chosen: tuple[int, ...]) -> Array:
        return np.stack([column(i, rows) for i in chosen], axis=-1)

    table = Table((n,), tuple(range(len(columns))), load)
    names = tuple(name for name, _ in columns)
    labels = frozenset(name for name, values in columns if values is None or name in index)
    return Variable(place, table, names, "rows", labels=labels, chunks=chunks)


def _not_numbers(place: Place, column: str) -> InputError:
    return InputError(
        f"{place} has a column {column!r} that is not numbers. "
        "Name the ones to read with --theta-columns or --x-columns."
    )


def _as_table(values: Values) -> Table:
    def load(index: Index, columns: tuple[int, ...]) -> Array:
        return values[(*index, slice(None))][..., list(columns)]

    return Table(values.shape[:-1], tuple(range(values.shape[-1])), load)


@dataclass(frozen=True)
class _Member:
    """One field of an array of records."""

    records: Values
    name: str
    shape: tuple[int, ...]

    def __getitem__(self, index: Index, /) -> Array:
        rank = len(self.records.shape)
        member: Array = self.records[index[:rank]][self.name]
        return member[(slice(None),) * rank + index[rank:]]


def _records(place: Place, values: Values, dtype: np.dtype[Any]) -> Node:
    names = dtype.names or ()
    if any(dtype[name].shape or dtype[name].names for name in names):
        members = {n: _Member(values, n, values.shape + dtype[n].shape) for n in names}
        nodes = {n: typed_node(place.child(n), members[n], dtype[n].base, "rows") for n in names}
        return Group(place, lambda: nodes)

    def load(index: Index, columns: tuple[int, ...]) -> Array:
        for name in (names[i] for i in columns):
            if dtype[name].kind not in "biuf":
                raise _not_numbers(place, name)
        records = values[index]
        return np.stack([records[names[i]] for i in columns], axis=-1)

    table = Table(values.shape, tuple(range(len(names))), load)
    labels = frozenset(name.strip() for name in names if dtype[name].kind in "SUOM")
    return Variable(place, table, tuple(name.strip() for name in names), "rows", labels=labels)
