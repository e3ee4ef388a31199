"""Text, named dimensions and packed numbers, as netCDF-4 lays them out and xarray follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.inputs.names import clean
from cp4sbi_cli.inputs.tree import Axis, Labels, Node, Place
from cp4sbi_cli.inputs.vocabulary import NAME_LISTS


@dataclass(frozen=True)
class Coding:
    """Turns stored numbers into the ones that they stand for."""

    missing: Array
    scale: float
    offset: float

    @classmethod
    def of(cls, attrs: Mapping[str, Any], packed: bool) -> "Coding":
        """Unless the array is `packed`, a scale_factor is as likely to be a cosmologist's."""
        marks = [np.ravel(attrs[name]) for name in ("_FillValue", "missing_value") if name in attrs]
        # Also by way of text, so that 1e20 in float32 marks 1e20 in float64.
        marks += [mark.astype(str).astype(np.float64) for mark in marks if mark.dtype.kind == "f"]
        missing = np.concatenate([np.empty(0), *marks]).astype(np.float64)
        scale, offset = (
            (attrs.get("scale_factor", 1), attrs.get("add_offset", 0)) if packed else (1, 0)
        )
        return cls(missing[~np.isnan(missing)], np.ravel(scale).item(0), np.ravel(offset).item(0))

    def __call__(self, values: Array) -> Array:
        if self.missing.size:
            with np.errstate(over="ignore"):
                marks = self.missing.astype(values.dtype if values.dtype.kind == "f" else float)
            values = np.where(np.isin(values, marks), np.nan, values)
        if self.scale == 1 and self.offset == 0:
            return values
        return values * np.float64(self.scale) + self.offset


def missing_filter(dataset: h5py.Dataset) -> int | None:
    """Load the filters that a dataset needs. Returns the number of one that cannot be had."""
    plan = dataset.id.get_create_plist()
    codes = [plan.get_filter(i)[0] for i in range(plan.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, codes)):
        import hdf5plugin  # noqa: F401 (importing it registers Zstd, Blosc, LZ4 and others)
    return next((code for code in codes if not h5py.h5z.filter_avail(code)), None)


def listed_names(
    attrs: Mapping[str, Any], keys: tuple[str, ...] = NAME_LISTS
) -> tuple[str, ...] | None:
    """The first list of names that these attributes hold."""
    lists = (
        texts(np.asarray(attrs[key], object if isinstance(attrs[key], list) else None))
        for key in keys
        if key in attrs
    )
    return next(filter(None, lists), None)


def label_attributes(place: Place, attrs: Mapping[str, Any]) -> dict[str, Node]:
    """A group's attributes that may name the columns of its arrays."""
    keys = [key for key in attrs if isinstance(key, str) and key.endswith("names")]
    found = {key: listed_names(attrs, (key,)) for key in keys}
    return {key: Labels(place.child(key), names) for key, names in found.items() if names}


def texts(array: h5py.Dataset | Array) -> tuple[str, ...] | None:
    """The strings of an array of text; one string is a list with commas. None for numbers."""
    if array.dtype.kind not in "SUO" or array.size * array.dtype.itemsize > 2**24:
        return None
    if array.size > limits.OBJECTS or (array.dtype.kind == "O" and not _holds_text(array)):
        return None
    if isinstance(array, h5py.Dataset) and missing_filter(array) is not None:
        return None
    items = clean(np.ravel(array[()]).tolist())
    if len(items) == 1 and "," in items[0]:
        return clean(part.strip(" '\"") for part in items[0].strip("[]()").split(","))
    return items


def is_coordinate(dataset: h5py.Dataset) -> bool:
    """Whether a dataset only labels a dimension."""
    return bool("CLASS" in dataset.attrs and dataset.is_scale)


def named_axes(dataset: h5py.Dataset) -> tuple[Axis, ...]:
    """Each axis, with the name "" where it has none."""
    return tuple(
        Axis(
            (axis[0].name or "").rpartition("/")[2] if len(axis) else axis.label,
            coordinate_labels(dataset, i),
        )
        for i, axis in enumerate(dataset.dims)
    )


def coordinate_labels(dataset: h5py.Dataset, axis: int) -> tuple[str, ...] | None:
    """The names along an axis, if its coordinate is text."""
    if "DIMENSION_LIST" not in dataset.attrs or not len(dataset.dims[axis]):
        return None
    labels = texts(dataset.dims[axis][0])
    return labels if labels and len(labels) == dataset.shape[axis] else None


def column_labels(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    """The names of the columns: along the last axis, unless that one counts the rows."""
    if dataset.ndim < 2 or "DIMENSION_LIST" not in dataset.attrs:
        return None
    last = dataset.dims[dataset.ndim - 1]
    # Rows are a dimension that θ and x share.
    shared = len(last) and len(last[0].attrs.get("REFERENCE_LIST", ())) > 1
    rows_last = shared and dataset.ndim == 2 and dataset.shape[0] < dataset.shape[1]
    first = coordinate_labels(dataset, 0) if rows_last else None
    return first or coordinate_labels(dataset, dataset.ndim - 1)


def _holds_text(array: h5py.Dataset | Array) -> bool:
    if isinstance(array, h5py.Dataset):
        return h5py.check_string_dtype(array.dtype) is not None
    return all(isinstance(item, str | bytes) for item in array.flat)
