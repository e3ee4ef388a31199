"""What MATLAB's -v7.3 files add to HDF5."""

import h5py
import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.inputs.names import clean


def unusable(item: h5py.HLObject) -> str | None:
    """Why an object that looks like numbers is not; None if it is what it seems."""
    if "MATLAB_class" not in item.attrs:
        return None
    if "MATLAB_empty" in item.attrs:
        return "is empty."
    if "MATLAB_sparse" in item.attrs:
        return "is a sparse matrix. Save it through full()."
    if "MATLAB_object_decode" in item.attrs:
        return f"is a MATLAB {_class(item)}, which only MATLAB reads. Save a plain matrix."
    return None


def texts(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    """The rows of a char matrix, or the items of a cell array of them; else None."""
    if dataset.size > limits.OBJECTS:
        return None
    if _class(dataset) == "char" and dataset.ndim == 2:
        return clean(row.astype("<u2").tobytes().decode("utf-16-le") for row in dataset[()].T)
    if _class(dataset) != "cell" or h5py.check_ref_dtype(dataset.dtype) is None:
        return None
    items = [dataset.file[reference] for reference in np.ravel(dataset[()])]
    if not all(_class(item) == "char" for item in items):
        return None
    return tuple(text for item in items for text in texts(item) or ("",))


def fields(group: h5py.Group) -> tuple[str, ...]:
    """The fields of a struct, in order."""
    return clean(name.tobytes() for name in group.attrs.get("MATLAB_fields", ()))


def _class(item: h5py.HLObject) -> str:
    return clean([item.attrs.get("MATLAB_class", "")])[0]
