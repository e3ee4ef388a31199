"""MATLAB's .mat files up to its default, -v7, through SciPy. They are read whole."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.inputs.formats.libraries import damage
from cp4sbi_cli.inputs.names import clean
from cp4sbi_cli.inputs.tree import Group, Labels, Node, Place, Unusable, typed_node


def mat_tree(place: Place, path: Path) -> Node:
    """The variables of a file, with their axes as MATLAB shows them."""
    from scipy.io import loadmat, whosmat

    with damage(place), warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
        size = sum(8 * math.prod(shape) for _, shape, _ in whosmat(stream))
        limits.check(f"{place}: the unpacked size in bytes", size, limits.STORED_BYTES)
        stream.seek(0)
        variables = {name: v for name, v in loadmat(stream).items() if not name.startswith("__")}
    return _group(place, variables)


def _group(place: Place, members: dict[str, Any]) -> Group:
    return Group(place, lambda: {name: _node(place.child(name), v) for name, v in members.items()})


def _node(place: Place, value: Any) -> Node:
    if type(value) is not np.ndarray:
        if hasattr(value, "toarray"):
            return Unusable(place, "is a sparse matrix. Save it through full().")
        return Unusable(place, "is an object that only MATLAB reads. Save a plain matrix.")
    if value.dtype.names and value.size:
        # A struct array has a row in each element.
        fields = {name: value[name].ravel() for name in value.dtype.names}
        return _group(place, {n: v[0] if value.size == 1 else v for n, v in fields.items()})
    if value.dtype.kind == "U":
        return Labels(place, clean(value.ravel().tolist()))
    if value.dtype.kind == "O" and value.size:
        return _cells(place, list(value.ravel(order="F")))
    return typed_node(place, value, value.dtype, "rows")


def _cells(place: Place, cells: list[Any]) -> Node:
    """A cell array of names, or of one matrix for each row."""
    if all(type(cell) is np.ndarray and cell.dtype.kind == "U" for cell in cells):
        return Labels(place, clean("".join(cell.ravel()) for cell in cells))
    if any(type(cell) is not np.ndarray for cell in cells) or len({c.shape for c in cells}) > 1:
        return Unusable(place, "has cells of unequal shapes. Give every row the same shape.")
    values = np.stack([np.squeeze(cell) for cell in cells])
    return typed_node(place, values, values.dtype, "rows")
