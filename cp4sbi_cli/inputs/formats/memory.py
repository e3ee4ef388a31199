"""Arrays that are already in memory: NumPy's, lists, tensors, data frames and dicts of them."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.inputs.names import clean
from cp4sbi_cli.inputs.tree import (
    Group,
    Labels,
    Major,
    Node,
    Place,
    Unusable,
    frame_node,
    typed_node,
)


def is_frame(value: Any) -> bool:
    """Whether a value is a table of pandas, Polars or Arrow."""
    return hasattr(value, "columns") and hasattr(value, "shape")


def memory_tree(place: Place, value: Any, major: Major = "rows", frame: bool = False) -> Node:
    """The node for a value. Plain arrays are not copied. `frame` takes a dict for columns."""
    if frame or is_frame(value):
        return _frame(place, value)
    if isinstance(value, Mapping):
        items = {str(name): item for name, item in value.items() if item is not None}
        return Group(
            place, lambda: {n: memory_tree(place.child(n), v, major) for n, v in items.items()}
        )
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(_without_torch(value))
    except (ValueError, TypeError, RuntimeError):
        return Unusable(place, "is not a rectangular array. Give every row the same shape.")
    if array.dtype.kind in "SU" or (array.size and all(isinstance(v, str) for v in array.flat)):
        return Labels(place, clean(array.ravel().tolist()))
    return typed_node(place, array, array.dtype, major)


def _frame(place: Place, frame: Any) -> Node:
    if hasattr(frame, "items"):
        items = list(frame.items())
    else:
        items = [(name, frame[name]) for name in getattr(frame, "column_names", frame.columns)]
    # An index with a name was once a column.
    index = [name for name in getattr(getattr(frame, "index", None), "names", ()) if name]
    index = [name for name in index if name not in dict(items)]
    items += [(name, frame.index.get_level_values(name)) for name in index]
    columns = [(clean([name])[0], _numbers(column)) for name, column in items]
    return frame_node(place, len(items[0][1]) if items else 0, columns, clean(index))


def _numbers(column: Any) -> Array | None:
    """A frame's column, with NaN for what is missing. None if it holds words or times."""
    values = np.asarray(column)
    if values.dtype.kind == "O":
        cells = [
            np.nan if type(cell).__name__ in ("NoneType", "NAType") else cell for cell in values
        ]
        if not all(isinstance(cell, str) for cell in cells if cell is not np.nan):
            with contextlib.suppress(ValueError, TypeError):
                return np.array(_without_torch(cells), np.float64)
        return None
    return values if values.dtype.kind in "biuf" else None


def _without_torch(value: Any) -> Any:
    if isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        return [_without_torch(item) for item in value]
    if not hasattr(value, "detach"):
        return value
    tensor = value.detach().cpu()
    # NumPy has no bfloat16.
    return (tensor.float() if "bfloat" in str(tensor.dtype) else tensor).numpy()
