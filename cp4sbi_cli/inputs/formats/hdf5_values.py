"""Reading an HDF5 dataset, once it is known that its numbers are really there."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.formats.netcdf import Coding, missing_filter
from cp4sbi_cli.inputs.tree import Index, Place
from cp4sbi_cli.storage.hdf5 import allow_open_files, open_hdf5

_DEEPEST_SOURCE = 8


@dataclass(frozen=True)
class DatasetValues:
    """The numbers of a dataset, with netCDF's packing and missing values undone."""

    place: Place
    dataset: h5py.Dataset
    shape: tuple[int, ...]

    def __getitem__(self, index: Index, /) -> Array:
        try:
            inside = tuple(slice(*s.indices(n)) for s, n in zip(index, self.shape, strict=True))
            return self._coding(np.asarray(self.dataset[inside]))
        except InputError:
            raise
        except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.place} cannot be read, so the file is damaged or incomplete ({error}). "
                "Copy or write it again."
            ) from error

    @cached_property
    def _coding(self) -> Coding:
        _check_storage(self.place, self.dataset, 0)
        attrs = self.dataset.attrs if self.dataset.dtype.kind in "iuf" else {}
        return Coding.of(attrs, packed="DIMENSION_LIST" in attrs)


def _check_storage(place: Place, dataset: h5py.Dataset, depth: int) -> None:
    """HDF5 gives fill values, and no error, for whatever was never written or cannot be found."""
    if dataset.is_virtual:
        _check_sources(place, dataset, depth)
        return
    if not dataset.external and dataset.size and not dataset.id.get_storage_size():
        raise InputError(f"{place} was created but never written. Check the job that made it.")
    if dataset.chunks:
        chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize
        limits.check(f"{place}: the size of a chunk in bytes", chunk_bytes, limits.CHUNK_BYTES)
        if (code := missing_filter(dataset)) is not None:
            raise InputError(
                f"{place} is compressed with HDF5 filter {code}, which is not installed. "
                "Set HDF5_PLUGIN_PATH to its folder, or save the file with gzip."
            )
        chunks = math.prod(-(-s // c) for s, c in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < chunks:
            log.warning(
                f"{place} is only partly written ({written:,} of {chunks:,} chunks); the rest "
                f"reads as {dataset.fillvalue}. Check the job that made it."
            )


def _check_sources(place: Place, dataset: h5py.Dataset, depth: int) -> None:
    if depth > _DEEPEST_SOURCE:
        raise InputError(f"{place} is a virtual dataset that refers to itself. Write it again.")
    mapped, sources = 0, dataset.virtual_sources()
    allow_open_files(len(sources))
    for source in sources:
        own = Path(dataset.file.filename)
        path = own if source.file_name == "." else _source_path(place, own, source.file_name)
        with open_hdf5(path) as file:
            inner = file.get(source.dset_name)
            count = source.vspace.get_select_npoints()
            if not isinstance(inner, h5py.Dataset) or not _covers(inner, source.src_space, count):
                raise InputError(
                    f"{place} is a virtual dataset, and its source {source.dset_name} in {path} "
                    "is missing or too small. Restore it, or build the virtual dataset again."
                )
            _check_storage(Place(str(path), inner.name), inner, depth + 1)
            if count and not _same_first_value(dataset, source.vspace, inner, source.src_space):
                raise InputError(
                    f"{place} is a virtual dataset, and HDF5 does not read its source {path}. "
                    "Raise the limit on open files (ulimit -n), or give the source files as input."
                )
        mapped += count
    if mapped < dataset.size:
        raise InputError(
            f"{place} is a virtual dataset with no source for {dataset.size - mapped:,} of its "
            "values. Build it again from the files that exist."
        )


def _source_path(place: Place, own: Path, name: str) -> Path:
    """Where HDF5 looks for a source: as given if absolute, beside the file, then from here."""
    given = Path(name)
    relative = Path(given.name) if given.is_absolute() else given
    paths = [given] * given.is_absolute() + [own.parent / relative, relative]
    paths.append(own.resolve().parent / relative)
    for path in paths:
        if path.is_file():
            return path
    raise InputError(
        f"{place} is a virtual dataset, and its source file {name} is missing. "
        f"Put it back beside {own.name}."
    )


def _covers(dataset: h5py.Dataset, selection: h5py.h5s.SpaceID, count: int) -> bool:
    if selection.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(dataset.size == count)
    last = selection.get_select_bounds()[1]
    return len(last) == dataset.ndim and all(np.less(last, dataset.shape))


def _same_first_value(
    virtual: h5py.Dataset, target: h5py.h5s.SpaceID, source: h5py.Dataset, origin: h5py.h5s.SpaceID
) -> bool:
    """Whether a source really shows through; HDF5 hides its own failure to open one."""
    values = []
    for dataset, selection in ((virtual, target), (source, origin)):
        everything = selection.get_select_type() == h5py.h5s.SEL_ALL
        corner = (0,) * dataset.ndim if everything else selection.get_select_bounds()[0]
        values.append(np.asarray(dataset[corner], virtual.dtype).tolist())
    return repr(values[0]) == repr(values[1])
