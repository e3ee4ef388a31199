"""Opening HDF5 files for reading."""

import contextlib
from collections.abc import Iterator

import h5py

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.files.rows import PathLike


@contextlib.contextmanager
def open_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """Open a file read-only; what keeps it from opening is reported as bad input."""
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise InputError(f"{path} cannot be read as HDF5: {error}") from error
    with file:
        yield file
