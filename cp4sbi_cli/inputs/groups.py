"""A group of arrays as the columns of one table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.inputs.tree import Group, Index, Table, Variable, squeezed


@dataclass(frozen=True)
class _Member:
    """An array whose axes are either the table's cells or the elements of one parameter."""

    name: str
    variable: Variable
    cell_axes: tuple[int, ...]
    own_axes: tuple[int, ...]

    @property
    def own_shape(self) -> tuple[int, ...]:
        return tuple(self.variable.shape[axis] for axis in self.own_axes)

    def read(self, index: Index) -> Array:
        """(…, elements) these cells."""
        full = dict(zip(self.cell_axes, index, strict=True))
        axes = range(len(self.variable.shape))
        values = np.asarray(self.variable.values[tuple(full.get(a, slice(None)) for a in axes)])
        long = (*self.cell_axes, *self.own_axes)
        values = values.transpose(*long, *(axis for axis in axes if axis not in long))
        return values.reshape(*values.shape[: len(index)], math.prod(self.own_shape))


def element_names(name: str, shape: Sequence[int]) -> list[str]:
    """The columns of a parameter of this shape.

    >>> element_names("sigma", ()), element_names("beta", (2,)), element_names("m", (1, 2))
    (['sigma'], ['beta[0]', 'beta[1]'], ['m[0][0]', 'm[0][1]'])
    """
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(*shape)]


def group_columns(
    group: Group, names: Sequence[str], rank: int, vectors: bool = False
) -> Variable | None:
    """These members as the columns of one table whose cells have at most `rank` axes.

    With `vectors`, a member may have further axes, and then gives a column for each element.
    """
    arrays = [node for name in names if isinstance(node := group.children[name], Variable)]
    if not arrays or len(arrays) != len(names) or any(isinstance(a.values, Table) for a in arrays):
        return None
    # MATLAB's elements come first. Draws of one shape stay as they are stored, for --draws-axes.
    mirrored = arrays[0].major == "columns" and (rank == 1 or len({a.shape for a in arrays}) > 1)
    for step in (-1, 1) if mirrored else (1, -1):
        cells = _cells([array.shape[::step] for array in arrays], rank, vectors)
        if cells is not None:
            break
    else:
        return None
    members = []
    for name, array in zip(names, arrays, strict=True):
        long = tuple(axis for axis, size in enumerate(array.shape) if size != 1)[::step]
        members.append(_Member(name, array, long[: len(cells)], long[len(cells) :]))
    if sum(math.prod(member.own_shape) - 1 for member in members) >= limits.DIMENSIONS:
        return None
    titles = [element_names(member.name, member.own_shape) for member in members]
    sources = [(i, element) for i, own in enumerate(titles) for element in range(len(own))]

    def load(index: Index, columns: tuple[int, ...]) -> Array:
        wanted = [sources[column] for column in columns]
        read = {i: members[i].read(index) for i in dict(wanted)}
        return np.stack([read[i][..., element] for i, element in wanted], axis=-1)

    return Variable(
        group.place,
        Table(cells, tuple(range(len(sources))), load),
        tuple(title for own in titles for title in own),
        arrays[0].major,
        ordered=len(members) == 1 or group.ordered(),
        members=tuple(array.place for array in arrays),
    )


def _cells(shapes: list[tuple[int, ...]], rank: int, vectors: bool) -> tuple[int, ...] | None:
    """The leading axes that all the members share, without those of length one."""
    long = {squeezed(shape) for shape in shapes}
    starts = {shape[:rank] for shape in shapes}
    if vectors and len(starts) == 1 and min(map(len, shapes)) > rank and shapes[0][rank - 1] > 1:
        return squeezed(starts.pop())
    if len(long) > 1 and not vectors:
        return None
    shared = takewhile(lambda sizes: len(set(sizes)) == 1, zip(*long, strict=False))
    cells = tuple(sizes[0] for sizes in shared)
    # Only a parameter of one number shows where the cells end.
    return cells if cells in long and len(cells) <= rank else None
