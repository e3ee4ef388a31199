"""Text and named dimensions in HDF5, as netCDF-4 lays them out."""

import h5py
import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.inputs.names import clean


def texts(array: h5py.Dataset | Array) -> tuple[str, ...] | None:
    """The strings of an array of text; one string is a list with commas. None for numbers."""
    if array.dtype.kind not in "SUO" or array.size * array.dtype.itemsize > 2**24:
        return None
    if array.size > limits.OBJECTS or (array.dtype.kind == "O" and not _holds_text(array)):
        return None
    items = clean(np.ravel(array[()]).tolist())
    if len(items) == 1 and "," in items[0]:
        return clean(part.strip(" '\"") for part in items[0].strip("[]()").split(","))
    return items


def is_coordinate(dataset: h5py.Dataset) -> bool:
    """Whether a dataset only labels a dimension."""
    return bool("CLASS" in dataset.attrs and dataset.is_scale)


def dimension_names(dataset: h5py.Dataset) -> tuple[str, ...]:
    """The name of each axis; "" where it has none."""
    return tuple(
        (axis[0].name or "").rpartition("/")[2] if len(axis) else axis.label
        for axis in dataset.dims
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
