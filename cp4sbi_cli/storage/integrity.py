"""Checks that a file of ours is safe to read, before anything is taken from it."""

import math
import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.storage.seal import is_sealed
from cp4sbi_cli.storage.trial import next_step, try_first

# Our arrays are written whole and plain. This leaves room for padding, and for a user's h5repack.
_FREE_BYTES, _EXPANSION = 128 * 2**20, 32
# What HDF5 spends on each chunk of a read, whether or not the chunk exists.
_BYTES_PER_CHUNK = 4096

# Whether each file that has passed is sealed: a regions file is opened anew for each array.
_passed: dict[tuple[int, ...], bool] = {}


def is_ours(file: h5py.File) -> bool:
    return "kind" in file.attrs and "format_version" in file.attrs


def check_file(file: h5py.File) -> bool:
    """Whether a seal vouches for all of the file; without one, only its structure is judged.

    Damage is a ValueError.
    """
    if file.mode != "r":  # this process is also writing to it
        return False
    with Path(file.filename).open("rb") as raw:
        stat = os.fstat(raw.fileno())
        # The clock's tick can hide a rewrite of a small file.
        state = (stat.st_dev, stat.st_ino, stat.st_ctime_ns, zlib.crc32(raw.read(2**20)))
        if state not in _passed:
            if not (sealed := is_sealed(raw)):
                try_first(lambda: _walk(file), _EXPANSION * stat.st_size)
            _passed[state] = sealed
    return _passed[state]


def check_size(label: str, file: h5py.File, datasets: Iterable[h5py.Dataset]) -> None:
    """Refuse arrays that would take far more memory than the file could fill."""
    size, stored = sum(map(_memory_for, datasets)), file.id.get_filesize()
    limit = min(_FREE_BYTES + _EXPANSION * stored, limits.STORED_BYTES)
    if size > limit:
        raise InputError(
            f"{label}: its arrays would take {size:,} bytes; the limit is {limit:,} for a file of "
            f"{stored:,}. Make it again or, if it was compressed, run `h5repack -f NONE` on it."
        )


def read_values(dataset: h5py.Dataset, rows: slice | None = None) -> Array:
    """The numbers that the file itself holds for a dataset."""
    if dataset.dtype.kind not in "biuf" or dataset.is_virtual or dataset.external:
        raise ValueError(f"{dataset.name} is not a plain array of numbers")
    if dataset.size and not dataset.id.get_storage_size():
        raise ValueError(f"{dataset.name} was never written")
    if dataset.id.get_create_plist().get_nfilters():
        # A compressed chunk is unpacked to its end, whatever size was declared.
        try_first(lambda: _unpack(dataset), 4 * _memory_for(dataset))
    return np.asarray(dataset[() if rows is None else rows])


def _memory_for(dataset: h5py.Dataset) -> int:
    # An empty axis counts as one: what is computed from the array has its other axes.
    shape = [max(size, 1) for size in dataset.shape or ()]
    if not dataset.chunks or not dataset.size:
        return math.prod(shape) * dataset.dtype.itemsize
    chunks = math.prod(-(-size // step) for size, step in zip(shape, dataset.chunks, strict=True))
    unwritten = max(chunks - dataset.id.get_num_chunks(), 0)
    values = max(math.prod(shape), math.prod(dataset.chunks))
    return values * dataset.dtype.itemsize + unwritten * _BYTES_PER_CHUNK


def _unpack(dataset: h5py.Dataset) -> None:
    for chunk in dataset.iter_chunks() if dataset.size else ():
        next_step()
        dataset[chunk]


def _walk(file: h5py.File) -> None:
    """Have HDF5 parse every object, string and index of chunks."""
    seen: set[int] = set()

    def visit(_: str, item: h5py.HLObject) -> None:
        if (address := h5py.h5o.get_info(item.id).addr) in seen:
            raise ValueError("its groups form a loop")
        seen.add(address)
        next_step()
        for name in item.attrs:
            if item.attrs.get_id(name).dtype.hasobject:
                item.attrs[name]
        if isinstance(item, h5py.Dataset):
            _check_layout(item)

    visit("/", file)
    file.visititems(visit)


def _check_layout(dataset: h5py.Dataset) -> None:
    """HDF5 converts from any format of number and fills any gap, so both would go unnoticed."""
    if dataset.dtype.kind in "iuf" and dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
        raise ValueError(f"{dataset.name} has an unknown format of numbers")
    stored = dataset.id.get_storage_size()
    if dataset.dtype.kind in "biuf" and dataset.id.get_offset() and stored != dataset.nbytes:
        raise ValueError(f"{dataset.name} has {stored:,} bytes, which does not suit its shape")
