"""One array of an input with its axes settled, read by row in bounded memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.inputs.tree import Table, Variable

_WINDOW_VALUES = 2**21
_CHUNK_VALUES = 2**25


@dataclass(frozen=True)
class Layout:
    """One way to read the axes of a stored array."""

    row_axis: int | None  # None: the array is one row
    inner: tuple[int, ...]  # the other stored axes, in the order in which they are read
    n: int
    shape: tuple[int, ...]  # of one row; it may add or drop axes of length one

    def effect(self, stored: tuple[int, ...]) -> tuple[object, ...]:
        """Equal for layouts that give the same rows."""
        axes = self.inner if self.row_axis is None else (self.row_axis, *self.inner)
        return self.n, self.shape, tuple(axis for axis in axes if stored[axis] != 1)


@dataclass(frozen=True)
class Field:
    """Rows of one array: θ, x, draws or their densities."""

    variable: Variable
    layout: Layout
    names: tuple[str, ...] | None = None
    columns: tuple[int, ...] | None = None  # a choice along a row's last axis
    # The last window read: its first row and its values.
    _window: list[tuple[int, Array]] = field(default_factory=list, init=False, repr=False)

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.layout.shape
        return shape if self.columns is None else (*shape[:-1], len(self.columns))

    def take(self, columns: Sequence[int]) -> "Field":
        """These columns, in this order."""
        names = self.names and tuple(self.names[i] for i in columns)
        if isinstance(self.variable.values, Table):
            layout = replace(self.layout, shape=(*self.shape[:-1], len(columns)))
            return Field(self.variable.take(columns), layout, names)
        kept = self.columns or range(self.shape[-1])
        return replace(self, names=names, columns=tuple(kept[i] for i in columns))

    def read(self, rows: Array) -> Array:
        """(B,) increasing row numbers, B > 0 → (B, *shape), in the stored type."""
        pieces, done = [], 0
        while done < len(rows):
            start, values = self._window_at(int(rows[done]), int(rows[-1]))
            stop = int(np.searchsorted(rows, start + len(values)))
            pieces.append(values[rows[done:stop] - start])
            done = stop
        joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        joined = joined.reshape(len(rows), *self.layout.shape)
        return joined if self.columns is None else joined[..., list(self.columns)]

    def release(self) -> None:
        """Forget the rows that were read ahead."""
        self._window.clear()

    def _window_at(self, first: int, last: int) -> tuple[int, Array]:
        for start, values in self._window:
            if start <= first < start + len(values):
                return start, values
        self._window.clear()
        axis, index = self.layout.row_axis, [slice(None)] * len(self.variable.shape)
        if axis is None:
            start = 0
            values = np.asarray(self.variable.values[tuple(index)]).transpose(self.layout.inner)
            values = values[None]
        else:
            start, stop = self._span(axis, first, last)
            index[axis] = slice(start, stop)
            values = self.variable.values[tuple(index)].transpose(axis, *self.layout.inner)
        self._window.append((start, values))
        return start, values

    def _span(self, axis: int, first: int, last: int) -> tuple[int, int]:
        """The rows to fetch. Reading ahead spares scattered reads and inflating a chunk twice."""
        width = max(math.prod(self.layout.shape), 1)
        length = max(_WINDOW_VALUES // width, 1)
        chunks = self.variable.chunks
        if chunks is None and axis == 0:
            return first, min(first + length, last + 1)
        if chunks is not None and axis < len(chunks):
            step = min(chunks[axis], max(_CHUNK_VALUES // width, 1))
            first -= first % step
            length = max(length // step, 1) * step
        return first, min(first + length, self.n)
