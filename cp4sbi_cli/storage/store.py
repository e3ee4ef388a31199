"""The container of every file that the tool writes: arrays, JSON settings and provenance."""

import contextlib
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.storage.atomic import replacing
from cp4sbi_cli.storage.hdf5 import damage_in as damage_in
from cp4sbi_cli.storage.hdf5 import open_hdf5
from cp4sbi_cli.storage.integrity import check_file, check_size, is_ours, read_values
from cp4sbi_cli.storage.provenance import Provenance, RowChecksum, fingerprint
from cp4sbi_cli.storage.seal import add_seal

FORMAT_VERSIONS = {
    "posterior": 2,
    "scores": 2,
    "calibrator": 2,
    "regions": 2,
    "simulations": 1,
    "repair": 1,
    "round": 1,
}

# Kinds whose every number steers a result, and that nobody has a reason to edit.
_FINGERPRINTED = {"posterior", "calibrator", "repair"}

# A write costs the same for one row as for thousands, and each block has a dozen arrays per target.
_BATCH_BYTES = 32 * 2**20
_ARRAY_BYTES = 256  # beside its values

_MADE_BY = {
    "posterior": "cp4sbi pack",
    "repair": "cp4sbi repair",
    "scores": "cp4sbi score",
    "calibrator": "cp4sbi calibrate",
    "regions": "cp4sbi region",
    "simulations": "cp4sbi bench simulate",
}
_NEXT_STEP = {
    ("repair", "posterior"): "give it to score as --repair, beside the --posterior",
    ("scores", "calibrator"): "run calibrate first",
    ("round", "scores"): "simulate its θ, then run score",
    ("simulations", "scores"): "run score first",
    ("simulations", "calibrator"): "run score and calibrate first",
}


@dataclass(frozen=True)
class Header:
    """All of a stored file but its arrays."""

    kind: str
    settings: dict[str, Any]  # strict JSON
    provenance: Provenance = field(default_factory=Provenance)
    # HDF5 attributes for readers with h5py alone: path of a group or array → name → value.
    attributes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    format_version: int | None = field(default=None, compare=False)  # None writes the newest


def write_stored(output: PathLike, header: Header, arrays: Arrays, force: bool) -> None:
    """Write numeric arrays that are in memory."""
    with _creating(output, header, force) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array)
        if header.kind in _FINGERPRINTED:
            file.attrs["checksum"] = fingerprint(arrays, header.settings)
        if header.kind == "scores":
            file.attrs["row_checksum"] = RowChecksum().add(arrays).of(header.settings)


def write_blocks(
    output: PathLike,
    header: Header,
    n: int,
    blocks: Iterable[Arrays],
    force: bool,
    others: Arrays | None = None,
) -> None:
    """Write n rows that arrive in blocks, each array's first axis being the row.

    Other axes may differ between blocks: they grow to the largest, padded with NaN (or zero).
    The `others` are written as they are.
    """
    with _creating(output, header, force) as file:
        datasets = {name: file.create_dataset(name, data=a) for name, a in (others or {}).items()}
        start, checksum = 0, RowChecksum().add(others or {})
        for batch in _batches(blocks):
            for name in batch[0]:
                at = start
                for rows in _joined(block[name] for block in batch):
                    if name not in datasets:
                        datasets[name] = _create_rows(file, name, n, rows)
                    _put_rows(datasets[name], at, rows)
                    checksum.add({name: rows} if header.kind == "scores" else {})
                    at += len(rows)
            start = at
        if start != n:
            raise RuntimeError(f"{output}: expected {n} rows but got {start}")
        if header.kind == "scores":
            file.attrs["row_checksum"] = checksum.of(header.settings)


def stored_kind(path: PathLike) -> str | None:
    """Which of our kinds a file is; None for any other file, or for no file."""
    if not Path(path).is_file() or not h5py.is_hdf5(path):
        return None
    with _reading(path) as file:
        return _kind(file)


def read_header(path: PathLike, kind: str | None = None) -> Header:
    """The header of a stored file, which must be of `kind` if that is given."""
    with _reading(path) as file:
        header = _header(path, file, kind)
        # Scores are used before their arrays are, but their one checksum is of both.
        if header.kind == "scores" and not check_file(file):
            _arrays(path, file, header)
        return header


def read_stored(path: PathLike, kind: str) -> tuple[Header, Arrays]:
    """The header and the arrays of a stored file."""
    with _reading(path) as file:
        header = _header(path, file, kind)
        return header, _arrays(path, file, header)


def read_array(path: PathLike, name: str, rows: slice | None = None) -> Array:
    """One array of a stored file, which may have thousands; or some of its rows."""
    with _reading(path) as file:
        check_size(str(path), file, [file[name]])
        return read_values(file[name], rows)


def array_shapes(path: PathLike) -> dict[str, tuple[int, ...]]:
    """The shape of each array in an HDF5 file."""
    with _reading(path) as file:
        return {name: dataset.shape or () for name, dataset in _datasets(file).items()}


@contextlib.contextmanager
def _reading(path: PathLike) -> Iterator[h5py.File]:
    with open_hdf5(path) as file, damage_in(path, RuntimeError):
        yield file


@contextlib.contextmanager
def _creating(output: PathLike, header: Header, force: bool) -> Iterator[h5py.File]:
    # Through a Python file, a full disk is an OSError; HDF5's own driver can crash on closing.
    with replacing(output, force) as temporary, temporary.open("w+b") as raw:
        # The oldest format whose metadata have checksums, which last when the file is edited.
        with h5py.File(raw, "w", libver=("v108", "v108"), rdcc_nbytes=0) as file:
            file.attrs["kind"] = header.kind
            file.attrs["format_version"] = header.format_version or FORMAT_VERSIONS[header.kind]
            file.attrs["settings"] = json.dumps(header.settings, allow_nan=False)
            file.attrs["provenance"] = json.dumps(asdict(header.provenance))
            yield file
            for name, attributes in header.attributes.items():
                file[name].attrs.update(attributes)
        add_seal(raw)


def _batches(blocks: Iterable[Arrays]) -> Iterator[list[Arrays]]:
    batch, size = [], 0
    for block in blocks:
        batch.append(block)
        size += sum(array.nbytes + _ARRAY_BYTES for array in block.values())
        if size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _joined(parts: Iterable[Array]) -> Iterator[Array]:
    """Neighbours whose rows have the same shape, as one array."""
    for _, alike in itertools.groupby(parts, lambda part: part.shape[1:]):
        yield np.concatenate(list(alike))


def _create_rows(file: h5py.File, name: str, n: int, first: Array) -> h5py.Dataset:
    inner = tuple(max(size, 1) for size in first.shape[1:])
    rows = int(np.clip(2**16 // (first.itemsize * np.prod(inner)), 1, n))
    return file.create_dataset(
        name,
        shape=(n, *first.shape[1:]),
        dtype=first.dtype,
        maxshape=(n, *(None for _ in inner)),
        chunks=(rows, *inner),
        fillvalue=np.nan if first.dtype.kind == "f" else None,
    )


def _put_rows(dataset: h5py.Dataset, start: int, array: Array) -> None:
    inner = tuple(map(max, dataset.shape[1:], array.shape[1:]))
    if inner != dataset.shape[1:]:
        dataset.resize((len(dataset), *inner))
    if array.size:
        dataset[(slice(start, start + len(array)), *map(slice, array.shape[1:]))] = array


def _kind(file: h5py.File) -> str | None:
    kind = file.attrs["kind"] if is_ours(file) else None
    return kind if isinstance(kind, str) else None


def _header(path: PathLike, file: h5py.File, kind: str | None) -> Header:
    found = _kind(file)
    if kind is not None and found != kind:
        seems = found or ("simulations" if "theta" in file else None)
        remedy = _NEXT_STEP.get((seems or "", kind), f"`{_MADE_BY[kind]}` writes one")
        what = f"a {seems} file, not" if seems else "not"
        raise InputError(f"{path}: this is {what} a {kind} file; {remedy}.")
    if found is None:
        raise InputError(f"{path} was not written by cp4sbi.")
    version = int(file.attrs["format_version"])
    if version < 1:
        raise ValueError(f"its format version is {version}")
    if version > FORMAT_VERSIONS.get(found, 0):
        raise InputError(
            f"{path} is a {found} file of format version {version}, which is newer than "
            "this release reads. Upgrade cp4sbi."
        )
    provenance = Provenance(**json.loads(file.attrs["provenance"]))
    settings = dict(json.loads(file.attrs["settings"]))
    return Header(found, settings, provenance, format_version=version)


def _arrays(path: PathLike, file: h5py.File, header: Header) -> Arrays:
    datasets = _datasets(file)
    check_size(str(path), file, datasets.values())
    arrays = {name: read_values(dataset) for name, dataset in datasets.items()}
    if not _intact(file, header, arrays):
        raise ValueError("its contents do not match its checksum")
    return arrays


def _intact(file: h5py.File, header: Header, arrays: Arrays) -> bool:
    if header.kind in _FINGERPRINTED:
        return file.attrs["checksum"] == fingerprint(arrays, header.settings)
    # Optional, so that other programs can write scores.
    expected = file.attrs.get("row_checksum")
    return expected is None or expected == RowChecksum().add(arrays).of(header.settings)


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    found: dict[str, h5py.Dataset] = {}
    file.visititems(lambda n, item: found.update({n: item} if hasattr(item, "dtype") else {}))
    return found
