"""Types shared by every part."""

import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

PathLike: TypeAlias = str | os.PathLike[str]

Array: TypeAlias = NDArray[Any]

# Named arrays as they are stored; a "/" in a name makes an HDF5 group.
Arrays: TypeAlias = dict[str, Array]


def are_whole(values: Array, axis: int = 0) -> Array:
    """Whether all along an axis are whole numbers. Large ones do not count: every float32 is.

    >>> are_whole(np.array([[1, 1, 1], [-3, 0.5, 1e9]])).tolist()
    [True, False, False]
    """
    return ((values == np.rint(values)) & (np.abs(values) < 2**20)).all(axis=axis)


def nest(group: str, arrays: Arrays) -> Arrays:
    """The same arrays, inside `group`."""
    return {f"{group}/{name}": array for name, array in arrays.items()}


def unnest(group: str, arrays: Arrays) -> Arrays:
    """The arrays inside `group`, by their names within it."""
    prefix = f"{group}/"
    return {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}
