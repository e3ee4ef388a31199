"""Arrays that are already in memory: NumPy arrays, lists, torch tensors and dicts of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cp4sbi_cli.inputs.names import clean
from cp4sbi_cli.inputs.tree import Group, Labels, Major, Node, Place, Unusable, typed_node


def memory_tree(place: Place, value: Any, major: Major = "rows") -> Node:
    """The node for a value. Plain arrays are not copied."""
    if isinstance(value, Mapping) or hasattr(value, "columns"):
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


def _without_torch(value: Any) -> Any:
    if isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        return [_without_torch(item) for item in value]
    if not hasattr(value, "detach"):
        return value
    tensor = value.detach().cpu()
    # NumPy has no bfloat16.
    return (tensor.float() if "bfloat" in str(tensor.dtype) else tensor).numpy()
