"""Data frames as pandas' to_hdf lays them out: blocks of columns of one type."""

from dataclasses import dataclass

import h5py

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.inputs.formats.hdf5_values import DatasetValues
from cp4sbi_cli.inputs.names import clean
from cp4sbi_cli.inputs.tree import Index, Node, Place, Unusable, Values, frame_node, whole


@dataclass(frozen=True)
class _Column:
    block: Values
    position: int
    shape: tuple[int, ...]

    def __getitem__(self, index: Index, /) -> Array:
        return self.block[(*index, slice(self.position, self.position + 1))][:, 0]


def pandas_node(place: Place, group: h5py.Group) -> Node:
    """The table of a group that pandas wrote."""
    if clean([group.attrs["pandas_type"]]) != ("frame",) or not {"axis0", "axis1"} <= set(group):
        return Unusable(place, "is not a plain pandas frame. Save one with format='fixed'.")

    def values(key: str) -> Values:
        return DatasetValues(place, group[key], group[key].shape)

    n = len(group["axis1"])
    sources: dict[str, Values] = {}
    for block in (key.removesuffix("_items") for key in group if key.endswith("_items")):
        dataset, items = group[f"{block}_values"], clean(whole(values(f"{block}_items")).tolist())
        # Blocks of text are pickled, and those of times are marked with a value_type.
        numeric = dataset.dtype.kind in "biuf" and "value_type" not in dataset.attrs
        if numeric and dataset.shape == (n, len(items)):
            numbers = values(f"{block}_values")
            sources |= {name: _Column(numbers, i, (n,)) for i, name in enumerate(items)}
    columns = [(name, sources.get(name)) for name in clean(whole(values("axis0")).tolist())]
    # The name of an index that has none is a pickled None.
    index = [name for name in clean([group["axis1"].attrs.get("name", "N.")]) if name != "N."]
    index = [name for name in index if name not in dict(columns)]
    numbered = clean([group["axis1"].attrs.get("kind")])[0] in ("integer", "float")
    columns += [(name, values("axis1") if numbered else None) for name in index]
    return frame_node(place, n, columns, index)
