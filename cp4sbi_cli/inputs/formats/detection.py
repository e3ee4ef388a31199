"""Telling a file's format from its contents, whatever its name."""

import contextlib
import re
import zipfile
from pathlib import Path

import h5py

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.formats.delimited import text_tree
from cp4sbi_cli.inputs.formats.hdf5_tree import hdf5_tree
from cp4sbi_cli.inputs.formats.matlab_v5 import mat_tree
from cp4sbi_cli.inputs.formats.numpy_files import npy_tree, npz_tree
from cp4sbi_cli.inputs.formats.parquet import parquet_tree
from cp4sbi_cli.inputs.formats.torch_files import torch_tree
from cp4sbi_cli.inputs.formats.zarr_stores import MARKS, zarr_tree
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.tree import Node, Place
from cp4sbi_cli.storage.hdf5 import first_bytes, foreign_format, open_hdf5

_HDF5_ENDINGS = (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".mat", ".jld2")
# It has no signature: a small type code, the numbers of rows and columns, and a flag for complex.
_MAT_V4 = re.compile(rb"(.\0\0\0|\0\0[\x03\x04].)(?!\0{16}).{8}[\0\1]\0\0[\0\1]", re.DOTALL)
_OLD_TORCH = b"\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19"


def open_tree(path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> Node:
    """The tree of a file, which stays readable until `stack` closes."""
    place = Place(str(path))
    if _is_zarr(path):
        return zarr_tree(place, path, stack)
    start = first_bytes(path)
    if start.startswith(b"PAR1"):
        return parquet_tree(place, path, stack)
    if start.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and _MAT_V4.match(start)):
        return mat_tree(place, path)
    if start.startswith(b"\x93NUMPY"):
        return npy_tree(place, path)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_tree(place, path, options, stack)
    if start.startswith(_OLD_TORCH):
        return torch_tree(place, path)
    if path.suffix.lower() in _HDF5_ENDINGS or b"\x89HDF" in start or h5py.is_hdf5(path):
        return hdf5_tree(place, stack.enter_context(open_hdf5(path)))
    if foreign := foreign_format(start):
        raise InputError(f"{path} is {foreign}.")
    if path.suffix.lower() in (".npy", ".npz", ".pt", ".pth"):
        raise InputError(f"{path} is damaged, or is not a {path.suffix} file. Write it again.")
    return text_tree(place, path, options)


def _is_zarr(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return any((path / mark).exists() for mark in MARKS)
    return False


def _archive_tree(
    place: Place, path: Path, options: ReadOptions, stack: contextlib.ExitStack
) -> Node:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} is truncated or damaged. Copy or write it again.") from error
    if any(name.endswith("/data.pkl") for name in names):
        return torch_tree(place, path)
    if set(MARKS) & set(names):
        return zarr_tree(place, path, stack)
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{path} is a spreadsheet or a document. Save the table as CSV.")
    if not names or any(name.endswith(".npy") for name in names):
        return npz_tree(place, path, stack)
    return text_tree(place, path, options)
