"""ArviZ InferenceData in netCDF: the draws for one observation, their axes found by name."""

import math
from dataclasses import replace

import h5py
import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.inputs.formats.netcdf import coordinate_labels, dimension_names
from cp4sbi_cli.inputs.tree import Group, Index, Node, Table, Variable, whole
from cp4sbi_cli.inputs.vocabulary import is_weight


def is_arviz(file: h5py.File) -> bool:
    """Whether a file has a posterior group with a dimension named draw."""
    return isinstance(file.get("posterior"), h5py.Group) and "draw" in file["posterior"]


def arviz_tree(root: Group, file: h5py.File) -> Node:
    """The posterior as one table with the chains end to end, its weights, and the data."""
    posterior = _sampled(root, file, "posterior")
    if not posterior:
        return root
    statistics = _sampled(root, file, "sample_stats")
    weights = [_table({name: v}, file) for name, v in statistics.items() if is_weight(name)]
    draws = replace(
        _table(posterior, file), place=root.place.child("posterior"), weights=tuple(weights)
    )
    # The other groups reuse the names of θ and x for things that are neither.
    data = {n: node for n, node in root.children.items() if n in ("observed_data", "constant_data")}
    return Group(root.place, lambda: {"posterior": draws, **data})


def _sampled(root: Group, file: h5py.File, name: str) -> dict[str, Variable]:
    group = root.children.get(name)
    return {
        key: node
        for key, node in (group.children if isinstance(group, Group) else {}).items()
        if isinstance(node, Variable) and "draw" in dimension_names(file[node.place.key])
    }


def _table(variables: dict[str, Variable], file: h5py.File) -> Variable:
    """(chains × draws, columns), each element of a vector variable being a column."""
    first = next(iter(variables.values()))
    size = sum(variable.size for variable in variables.values())
    limits.check(f"{first.place.file}: draws × parameters", size, limits.DRAW_VALUES)
    names: list[str] = []
    blocks = []
    for name, variable in variables.items():
        dataset = file[variable.place.key]
        dims = dimension_names(dataset)
        sampling = [dims.index(dim) for dim in ("chain", "draw") if dim in dims]
        own = [axis for axis in range(len(dims)) if axis not in sampling]
        shape = [variable.shape[axis] for axis in own]
        values = whole(variable.values).transpose(*sampling, *own)
        blocks.append(values.reshape(-1, math.prod(shape)))
        labels = coordinate_labels(dataset, own[0]) if len(own) == 1 else None
        if labels and len(variables) == 1:
            names += labels
        else:
            elements = labels or ["][".join(map(str, index)) for index in np.ndindex(*shape)]
            names += [f"{name}[{element}]" if own else name for element in elements]
    draws = np.hstack(blocks)

    def load(index: Index, columns: tuple[int, ...]) -> Array:
        return draws[index][:, list(columns)]

    return Variable(first.place, Table((len(draws),), tuple(range(len(names))), load), tuple(names))
