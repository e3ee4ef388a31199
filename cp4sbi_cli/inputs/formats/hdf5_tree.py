"""HDF5 as h5py, MATLAB, Julia, R and netCDF write it."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.formats import matlab
from cp4sbi_cli.inputs.formats.arviz import arviz_tree
from cp4sbi_cli.inputs.formats.hdf5_values import DatasetValues
from cp4sbi_cli.inputs.formats.libraries import damage
from cp4sbi_cli.inputs.formats.netcdf import (
    column_labels,
    is_coordinate,
    label_attributes,
    listed_names,
    named_axes,
    texts,
)
from cp4sbi_cli.inputs.formats.pandas_frames import pandas_node
from cp4sbi_cli.inputs.names import natural
from cp4sbi_cli.inputs.tree import (
    Group,
    Labels,
    Major,
    Node,
    Place,
    Table,
    Unusable,
    Variable,
    typed_node,
)
from cp4sbi_cli.inputs.vocabulary import NAME_LISTS
from cp4sbi_cli.storage.store import read_header

_OTHER_USE = {
    "posterior": "pass it as --posterior",
    "repair": "pass it as --repair",
    "scores": "`cp4sbi calibrate` reads it",
    "calibrator": "it is the first argument of `cp4sbi region` and `cp4sbi evaluate`",
}
_ROW_KINDS = ("simulations", "round")
_ORDER_LISTS = (*NAME_LISTS, "column-order")


def hdf5_tree(place: Place, file: h5py.File) -> Node:
    """The tree of an open file."""
    with damage(place):
        _refuse_results(place, file)
        walker = _Walker("rows" if _is_ours(file) else _major(file))
        root = walker.group(place, file, ())
        is_arviz = isinstance(file.get("posterior"), h5py.Group) and "draw" in file["posterior"]
        return arviz_tree(root) if is_arviz else root


def _is_ours(file: h5py.File) -> bool:
    return all(name in file.attrs for name in ("kind", "format_version", "provenance"))


def _refuse_results(place: Place, file: h5py.File) -> None:
    # Reading the header also refuses a newer format.
    if _is_ours(file) and (kind := read_header(place.file).kind) not in _ROW_KINDS:
        use = _OTHER_USE.get(kind, "give the simulations or observations themselves")
        raise InputError(f"{place}: this is a {kind} file, not simulations or observations; {use}.")


def _major(file: h5py.File) -> Major:
    with Path(file.filename).open("rb") as raw:
        start = raw.read(64) if file.userblock_size else b""
    return "columns" if b"MATLAB" in start or b"Julia" in start else "unknown"


@dataclass(frozen=True)
class _Walker:
    major: Major

    def group(self, place: Place, group: h5py.Group, above: tuple[h5py.Group, ...]) -> Group:
        def load() -> dict[str, Node]:
            with damage(place):
                limits.check(f"{place}: the number of objects", len(group), limits.OBJECTS)
                nodes = label_attributes(place, group.attrs)
                for name in _recorded_order(group) or sorted(_members(group), key=natural):
                    node = self._node(place.child(name), group, name, (*above, group))
                    if node is not None:
                        nodes[name] = node
                return nodes

        def ordered() -> bool:
            with damage(place):
                return bool(_recorded_order(group)) or _written_in_name_order(group)

        return Group(place, load, ordered)

    def _node(
        self, place: Place, parent: h5py.Group, name: str, above: tuple[h5py.Group, ...]
    ) -> Node | None:
        try:
            item = parent[name]
        except (KeyError, OSError, RuntimeError):
            return _unopened(place, parent.get(name, getlink=True))
        if reason := matlab.unusable(item):
            return Unusable(place, reason)
        if isinstance(item, h5py.Group):
            if "pandas_type" in item.attrs:
                return pandas_node(place, item)
            if len(item) > limits.OBJECTS:
                return Unusable(
                    place, f"has {len(item):,} objects; the limit is {limits.OBJECTS:,}."
                )
            return None if item in above else self.group(place, item, above)
        if not isinstance(item, h5py.Dataset) or is_coordinate(item):
            return None
        return self._dataset(place, item)

    def _dataset(self, place: Place, dataset: h5py.Dataset) -> Node:
        if dataset.shape is None:
            return Unusable(place, "is empty.")
        if (labels := matlab.texts(dataset) or texts(dataset)) is not None:
            return Labels(place, labels)
        marked = "MATLAB_class" in dataset.attrs or "rhdf5-NA.OK" in dataset.attrs
        values = DatasetValues(place, dataset, _written_shape(place, dataset))
        if dataset.dtype.shape:
            return Unusable(place, "has an array type. Save it as a plain array of floats.")
        node = typed_node(place, values, dataset.dtype, "columns" if marked else self.major)
        if not isinstance(node, Variable):
            return node
        if not isinstance(node.values, Table):
            node = replace(node, names=listed_names(dataset.attrs) or column_labels(dataset))
        weights = [
            Variable(place.child(name), np.asarray(dataset.attrs[name]))
            for name in ("weights", "log_weights")
            if name in dataset.attrs and np.asarray(dataset.attrs[name]).dtype.kind in "iuf"
        ]
        return replace(
            node, chunks=dataset.chunks, weights=tuple(weights), axes=partial(named_axes, dataset)
        )


def _written_shape(place: Place, dataset: h5py.Dataset) -> tuple[int, ...]:
    """emcee makes room for all the steps that it may take, and counts those that it took."""
    attrs = dataset.parent.attrs if dataset.maxshape[:1] == (None,) else {}
    if "nwalkers" in attrs and 0 <= (steps := int(attrs.get("iteration", -1))) < len(dataset):
        if place.name == "chain":
            log.info(
                f"{place}: not using the {len(dataset) - steps:,} steps that were never taken."
            )
        return (steps, *dataset.shape[1:])
    return dataset.shape


def _unopened(place: Place, link: object) -> Unusable:
    if isinstance(link, h5py.ExternalLink):
        return Unusable(place, f"is a link into {link.filename}, which is missing. Put it back.")
    if isinstance(link, h5py.SoftLink):
        return Unusable(place, f"is a link to {link.path}, which is missing.")
    return Unusable(place, "is damaged. Copy or write the file again.")


def _members(group: h5py.Group) -> list[str]:
    # MATLAB keeps the contents of cells under #refs#, and JLD2 its types under _types.
    return [n for n in group if isinstance(n, str) and not n.startswith(("#", "_types"))]


def _recorded_order(group: h5py.Group) -> list[str] | None:
    """The members in the order that the writer gave them, if the file keeps it."""
    members = _members(group)
    for names in (matlab.fields(group), *(listed_names(group.attrs, (a,)) for a in _ORDER_LISTS)):
        if names and sorted(names) == sorted(members):
            return list(names)
    tracked = group["."].id.get_create_plist().get_link_creation_order()
    return members if tracked else None


def _written_in_name_order(group: h5py.Group) -> bool:
    """Objects mostly lie in a file in the order of writing: enough to confirm, not to decide."""
    names = sorted(_members(group), key=natural)
    addresses = [h5py.h5o.get_info(group[name].id).addr for name in names if group.get(name)]
    return addresses == sorted(addresses)
