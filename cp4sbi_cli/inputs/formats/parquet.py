"""Parquet tables, through pyarrow, read a row group at a time."""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.formats.libraries import damage, optional
from cp4sbi_cli.inputs.tree import Index, Node, Place, frame_node


def parquet_tree(place: Place, path: Path, stack: contextlib.ExitStack) -> Node:
    """A table; or a group of arrays, where its cells are lists."""
    parquet = optional("pyarrow.parquet", place, "a Parquet file")
    with damage(place):
        stream = stack.enter_context(path.open("rb"))
        file = parquet.ParquetFile(stream, page_checksum_verification=True)
        counts = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        starts, schema = np.cumsum([0, *counts]), file.schema_arrow
        if len(set(schema.names)) < len(schema.names):
            raise InputError(f"{place} has two columns of one name. Rename them.")
        columns = [
            (each.name, _Column(place, file, each.name, starts) if _is_numbers(each.type) else None)
            for each in schema
        ]
        index = (schema.pandas_metadata or {}).get("index_columns", ())
        labels = [name for name in index if isinstance(name, str)]
        return frame_node(place, int(starts[-1]), columns, labels, max(counts, default=None))


@dataclass(frozen=True)
class _Column:
    """(N, …) numbers. What is missing is NaN."""

    place: Place
    file: Any
    name: str
    starts: Array  # the first row of each row group, then N

    @cached_property
    def shape(self) -> tuple[int, ...]:
        n, kind = int(self.starts[-1]), self.file.schema_arrow.field(self.name).type
        if n and _is_list(getattr(kind, "storage_type", kind)):
            for batch in self.file.iter_batches(16, columns=[self.name]):
                if len(cells := batch.column(0).drop_null()):
                    return (n, *self._numbers(cells[:1]).shape[1:])
        return (n,)

    def __getitem__(self, index: Index, /) -> Array:
        start, stop, _ = index[0].indices(self.shape[0])
        limits.check(
            f"{self.place}: the size of a cell", math.prod(self.shape[1:]), limits.X_VALUES
        )
        values = np.full((stop - start, *self.shape[1:]), np.nan)
        with damage(self.place):
            for group in np.flatnonzero((self.starts[:-1] < stop) & (self.starts[1:] > start)):
                offset = int(self.starts[group])
                first = max(start, offset)
                cells = self.file.read_row_group(int(group), [self.name], use_threads=False)
                cells = cells.column(0)[first - offset : stop - offset].combine_chunks()
                there = np.flatnonzero(cells.is_valid().to_numpy(zero_copy_only=False))
                if len(there):
                    numbers = self._numbers(cells.drop_null())
                    if numbers.shape[1:] != self.shape[1:]:
                        raise self._ragged()
                    values[first - start + there] = numbers
        return values[(slice(None), *index[1:])]

    def _numbers(self, cells: Any) -> Array:
        shape, tensor = [len(cells)], cells.type
        cells = getattr(cells, "storage", cells)
        while _is_list(cells.type):
            lengths = np.unique(cells.value_lengths().to_numpy(zero_copy_only=False))
            if len(lengths) > 1 or cells.null_count:
                raise self._ragged()
            shape.append(int(lengths.sum()))
            cells = cells.flatten()
        numbers = cells.cast("float64", safe=False).to_numpy(zero_copy_only=False)
        if getattr(tensor, "extension_name", "") != "arrow.fixed_shape_tensor":
            return numbers.reshape(shape)
        order = tensor.permutation or range(len(tensor.shape))
        return numbers.reshape(shape[0], *tensor.shape).transpose(0, *(i + 1 for i in order))

    def _ragged(self) -> InputError:
        return InputError(
            f"{self.place} has lists of unequal length in the column {self.name!r}. "
            "Give every row the same shape."
        )


def _is_list(kind: Any) -> bool:
    return "list" in str(kind).partition("<")[0]


def _is_numbers(kind: Any) -> bool:
    from pyarrow import types

    kind = getattr(kind, "storage_type", kind)
    if _is_list(kind) or types.is_dictionary(kind):
        return _is_numbers(kind.value_type)
    tests = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
    return any(test(kind) for test in tests)
