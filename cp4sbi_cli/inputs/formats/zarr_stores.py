"""Zarr stores of versions 2 and 3, through zarr, with the conventions of xarray."""

import base64
import contextlib
import math
import warnings
import zipfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.inputs.formats.arviz import arviz_tree
from cp4sbi_cli.inputs.formats.libraries import damage, needs_extra, optional
from cp4sbi_cli.inputs.formats.netcdf import Coding, label_attributes, listed_names
from cp4sbi_cli.inputs.names import clean, natural
from cp4sbi_cli.inputs.tree import (
    Axis,
    Group,
    Index,
    Labels,
    Node,
    Place,
    Table,
    Unusable,
    Variable,
    typed_node,
)

MARKS = ("zarr.json", ".zgroup", ".zarray")


def zarr_tree(place: Place, path: Path, stack: contextlib.ExitStack) -> Node:
    """The tree of a folder or a zip file that has one of the `MARKS` at its top."""
    zarr = optional("zarr", place, "a Zarr store")
    if not hasattr(zarr.storage, "LocalStore"):
        raise needs_extra(place, "a Zarr store", "zarr 3")
    with damage(place), warnings.catch_warnings(action="ignore"):
        folder: Path | zipfile.Path = path
        if path.is_dir():
            store = zarr.storage.LocalStore(path, read_only=True)
        else:
            store = zarr.storage.ZipStore(path, mode="r")
            folder = zipfile.Path(stack.enter_context(zipfile.ZipFile(path)))
        top = zarr.open(store=store, mode="r")
        stack.callback(store.close)
        if not isinstance(top, zarr.Group):
            return _array(place, top, {})
        # A summary of the store's contents may be older than they are.
        top = zarr.open_group(store=store, mode="r", use_consolidated=False)
        return arviz_tree(_group(place, top, folder), ordered=False)


@dataclass(frozen=True)
class _Values:
    place: Place
    array: Any
    shape: tuple[int, ...]

    def __getitem__(self, index: Index, /) -> Array:
        size = math.prod(self.array.chunks) * self.array.dtype.itemsize
        limits.check(f"{self.place}: the size of a chunk in bytes", size, limits.CHUNK_BYTES)
        with damage(self.place):
            return _coding(self.array)(np.asarray(self.array[index]))


def _group(place: Place, group: Any, folder: Path | zipfile.Path) -> Group:
    """Members are opened one by one, so that one which zarr refuses does not hide the rest."""

    def load() -> dict[str, Node]:
        limits.check(f"{place}: the number of objects", len(names), limits.OBJECTS)
        with damage(place), warnings.catch_warnings(action="ignore"):
            members = {name: _member(place.child(name), group) for name in names}
            nodes = label_attributes(place, group.attrs)
            for name, item in members.items():
                if isinstance(item, Unusable):
                    nodes[name] = item
                elif not hasattr(item, "dtype"):
                    nodes[name] = _group(place.child(name), item, folder / name)
                elif _dimensions(item) != (name,):  # a coordinate only labels an axis
                    nodes[name] = _array(place.child(name), item, members)
            return nodes

    inside = [item for item in folder.iterdir() if any((item / m).exists() for m in MARKS)]
    names = sorted((item.name for item in inside), key=natural)
    order = listed_names(group.attrs) or ()
    if ordered := sorted(order) == sorted(names):
        names = list(order)
    return Group(place, load, lambda: ordered)


def _member(place: Place, group: Any) -> Any:
    try:
        return group[place.name]
    except (KeyError, TypeError, ValueError) as error:
        return Unusable(place, f"is damaged, or holds Python objects ({error}). Save plain arrays.")


def _array(place: Place, array: Any, beside: dict[str, Any]) -> Node:
    if _is_pickled(array):
        return Unusable(place, "holds pickled objects, which are never loaded. Save plain arrays.")
    if (texts := _texts(array)) is not None:
        return Labels(place, texts)
    values = _Values(place, array, array.shape)
    node = typed_node(place, values, array.dtype, "rows" if _dimensions(array) else "unknown")
    if not isinstance(node, Variable):
        return node
    axes = partial(_axes, place, array, beside)
    if not isinstance(node.values, Table):
        labelled = [axis.labels for axis in axes() if axis.labels]
        # Of two labelled axes, the longer one counts the rows.
        names = min(labelled[::-1], key=len) if labelled and array.ndim > 1 else None
        node = replace(node, names=listed_names(array.attrs) or names)
    return replace(node, chunks=array.chunks, axes=axes)


def _axes(place: Place, array: Any, beside: dict[str, Any]) -> tuple[Axis, ...]:
    with damage(place):
        return tuple(Axis(name, _texts(beside.get(name))) for name in _dimensions(array))


def _dimensions(array: Any) -> tuple[str, ...]:
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", ())
    return tuple(name or "" for name in names or ())


def _is_pickled(array: Any) -> bool:
    stated = array.metadata.to_dict()
    return (
        "pickle" in repr([stated.get(key) for key in ("filters", "compressor", "codecs")]).lower()
    )


def _texts(array: Any) -> tuple[str, ...] | None:
    if not hasattr(array, "dtype") or array.dtype.kind not in "SUTO":
        return None
    if array.size > limits.OBJECTS or _is_pickled(array):
        return None
    return clean(np.ravel(array[...]).tolist())


def _coding(array: Any) -> Coding:
    attributes, named = dict(array.attrs), bool(_dimensions(array))
    if isinstance(fill := attributes.get("_FillValue"), str):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")
    elif named and array.metadata.zarr_format == 2 and array.fill_value is not None:
        attributes["_FillValue"] = array.fill_value
    return Coding.of(attributes if array.dtype.kind in "iuf" else {}, packed=named)
