"""ArviZ InferenceData: the draws for one observation, their axes found by name."""

import math
from dataclasses import replace

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.groups import element_names
from cp4sbi_cli.inputs.tree import Group, Index, Node, Place, Table, Variable, whole
from cp4sbi_cli.inputs.vocabulary import is_weight


def arviz_tree(root: Group, ordered: bool = True) -> Group:
    """The posterior as one table with the chains end to end; any other tree as it is."""
    posterior = _sampled(root, "posterior")
    if not posterior:
        return root
    statistics = _sampled(root, "sample_stats")
    weights = [_table(v.place, {name: v}) for name, v in statistics.items() if is_weight(name)]
    draws = _table(root.place.child("posterior"), posterior)
    draws = replace(draws, weights=tuple(weights), ordered=ordered or len(posterior) == 1)
    # The other groups reuse the names of θ and x for things that are neither.
    data = "observed_data" if "observed_data" in root.children else "constant_data"
    children: dict[str, Node] = {
        name: replace(node, searched=name == data) if isinstance(node, Group) else node
        for name, node in root.children.items()
    }
    return Group(root.place, lambda: children | {"posterior": draws})


def _sampled(root: Group, name: str) -> dict[str, Variable]:
    group = root.children.get(name)
    return {
        key: node
        for key, node in (group.children if isinstance(group, Group) else {}).items()
        if isinstance(node, Variable) and any(axis.name == "draw" for axis in node.axes())
    }


def _table(place: Place, variables: dict[str, Variable]) -> Variable:
    """(chains × draws, columns), each element of a vector variable being a column."""
    size = sum(variable.size for variable in variables.values())
    limits.check(f"{place.file}: draws × parameters", size, limits.DRAW_VALUES)
    names: list[str] = []
    blocks = []
    for name, variable in variables.items():
        axes = variable.axes()
        dims = [axis.name for axis in axes]
        sampling = [dims.index(dim) for dim in ("chain", "draw") if dim in dims]
        own = [axis for axis in range(len(dims)) if axis not in sampling]
        shape = [variable.shape[axis] for axis in own]
        values = whole(variable.values).transpose(*sampling, *own)
        blocks.append(values.reshape(-1, math.prod(shape)))
        if labels := axes[own[0]].labels if len(own) == 1 else None:
            names += labels if len(variables) == 1 else [f"{name}[{label}]" for label in labels]
        else:
            names += element_names(name, shape)
    if len({len(block) for block in blocks}) > 1:
        raise InputError(f"{place} has variables with unequal numbers of draws. Write it again.")
    draws = np.hstack(blocks)

    def load(index: Index, columns: tuple[int, ...]) -> Array:
        return draws[index][:, list(columns)]

    return Variable(place, Table((len(draws),), tuple(range(len(names))), load), tuple(names))
