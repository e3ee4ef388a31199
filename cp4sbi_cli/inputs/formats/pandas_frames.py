"""Data frames as pandas' to_hdf lays them out: blocks of columns of one type."""

import h5py
import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.formats.hdf5_values import DatasetValues
from cp4sbi_cli.inputs.names import clean
from cp4sbi_cli.inputs.tree import Index, Node, Place, Table, Unusable, Variable


def frame_node(place: Place, group: h5py.Group) -> Node:
    """The table of a group that pandas wrote."""
    if clean([group.attrs["pandas_type"]]) != ("frame",) or not {"axis0", "axis1"} <= set(group):
        return Unusable(place, "is not a plain pandas frame. Save one with format='fixed'.")
    names, n = clean(group["axis0"][()].tolist()), len(group["axis1"])
    sources: dict[str, tuple[DatasetValues, int]] = {}
    for block in (key.removesuffix("_items") for key in group if key.endswith("_items")):
        dataset, items = group[f"{block}_values"], clean(group[f"{block}_items"][()].tolist())
        # Blocks of text are pickled, and those of times are marked with a value_type.
        numeric = dataset.dtype.kind in "biuf" and "value_type" not in dataset.attrs
        if numeric and dataset.shape == (n, len(items)):
            values = DatasetValues(place, dataset, dataset.shape)
            sources |= {name: (values, i) for i, name in enumerate(items)}

    def column(name: str, index: Index) -> Array:
        if name not in sources:
            raise InputError(f"{place} has a column {name!r} that is not numbers. Leave it out.")
        values, i = sources[name]
        return values[(*index, slice(i, i + 1))]

    def load(index: Index, columns: tuple[int, ...]) -> Array:
        return np.hstack([column(names[i], index) for i in columns])

    table = Table((n,), tuple(range(len(names))), load)
    return Variable(place, table, names, "rows", labels=frozenset(names) - sources.keys())
