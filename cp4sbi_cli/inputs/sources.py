"""What a caller may hand over as an input: files, or arrays in memory."""

import os
from collections.abc import Iterable, Mapping
from numbers import Number
from pathlib import Path
from typing import Any

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.formats.memory import is_frame, memory_tree
from cp4sbi_cli.inputs.request import Request
from cp4sbi_cli.inputs.rows import Role
from cp4sbi_cli.inputs.tree import Node, Place

_TAKEN: dict[Role, str] = {
    "simulations": "a tuple (theta, x), a DataFrame or a dict with 'theta' and 'x'",
    "observations": "an array, tensor, list of numbers or DataFrame of x, or a dict with 'x'",
    "reference": "a dict with 'x' and 'reference_draws'",
    "points": "an array, tensor, list of numbers or DataFrame of θ, or a dict with 'theta'",
}


def in_memory(source: object) -> bool:
    """Whether an input is numbers, and not the names of files.

    >>> in_memory([[0.1, 0.2]]), in_memory(["a.h5", "b.h5"])
    (True, False)
    """
    if isinstance(source, list | tuple):
        return any(map(in_memory, source))
    if isinstance(source, Mapping | Number | range) or is_frame(source):
        return True
    if not hasattr(source, "__array__"):
        return False
    of_objects = getattr(getattr(source, "dtype", None), "kind", "f") in "OUT"
    return not of_objects or not source_paths(source.__array__().ravel().tolist())


def source_paths(source: object) -> list[Path]:
    """The files of an input; none for anything else."""
    if isinstance(source, str | os.PathLike):
        return [Path(source)]
    if in_memory(source) or not isinstance(source, Iterable):
        return []
    items = list(source)
    return [*map(Path, items)] if all(isinstance(i, str | os.PathLike) for i in items) else []


def source_tree(label: str, source: Any, request: Request) -> Node:
    """The tree of an input that is not files."""
    place, role = Place(label), request.role
    if isinstance(source, list | tuple) and not source:
        raise InputError("No input file was given.")
    if isinstance(source, Mapping) or is_frame(source):
        return memory_tree(place, source)
    several = isinstance(source, list | tuple)
    if in_memory(source) and role == "simulations":
        if several and len(source) in (2, len(request.needed)):
            return memory_tree(place, dict(zip(request.needed, source, strict=False)))
    elif in_memory(source) and role != "reference":
        if _is_named_row(source, request):
            return memory_tree(place, {name: [value] for name, value in source.items()}, frame=True)
        # A tuple of arrays may be (θ, x) as well as two observations.
        if not (isinstance(source, tuple) and any(getattr(item, "ndim", 0) for item in source)):
            return memory_tree(place, {request.needed[0]: source})
    given = type(source).__name__ + (f" of length {len(source)}" if several else "")
    raise InputError(
        f"Cannot take {role} from this {given}. Pass a path, a list of paths, {_TAKEN[role]}."
    )


def _is_named_row(source: Any, request: Request) -> bool:
    """Whether it is a pandas Series that is one row of a frame, and not one column."""
    expected = request.expected
    single = expected.dim == 1 if request.role == "points" else expected.x_shape == (1,)
    is_series = hasattr(source, "to_frame") and hasattr(source, "items")
    return is_series and not single and all(isinstance(name, str) for name in source.index)
