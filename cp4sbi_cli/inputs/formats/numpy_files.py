"""NumPy's .npy and .npz, mapped a slab at a time and never unpickled."""

import contextlib
import math
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.names import clean
from cp4sbi_cli.inputs.tree import (
    Group,
    Index,
    Labels,
    Node,
    Place,
    Unusable,
    typed_node,
    whole,
)
from cp4sbi_cli.storage.atomic import NO_ROOM

_SLAB_BYTES = 2**25
_BAD_HEADER = (ValueError, SyntaxError, TokenError, TypeError)
_DAMAGE = (*_BAD_HEADER, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)

# A file on disk, and where in it the .npy starts.
_Storage = Callable[[], tuple[Path | IO[bytes], int]]


@dataclass(frozen=True)
class _Mapped:
    """An array in a file. Mapping only what a read needs keeps memory flat."""

    storage: _Storage
    header_size: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran: bool

    def __getitem__(self, index: Index, /) -> Array:
        shape = self.shape or (1,)
        index = index or (slice(None),)
        if self.fortran:
            shape, index = shape[::-1], index[::-1]
        spans = [range(*part.indices(size)) for part, size in zip(index, shape, strict=True)]
        values = np.empty([len(span) for span in spans], self.dtype)
        file, start = self.storage()
        stride = math.prod(shape[1:]) * self.dtype.itemsize
        step = max(_SLAB_BYTES // stride, 1)
        for done in range(0, len(values), step):
            piece = values[done : done + step]
            offset = start + self.header_size + spans[0][done] * stride
            slab = np.memmap(file, self.dtype, "r", offset, (len(piece), *shape[1:]))
            piece[...] = slab[(slice(None), *index[1:])]
        values = values.T if self.fortran else values
        return values if self.shape else values.reshape(())


def npy_tree(place: Place, path: Path) -> Node:
    """The one array of a .npy file."""
    with _damage(place), path.open("rb") as stream:
        return _node(place, stream, path.stat().st_size, lambda: (path, 0))


def npz_tree(place: Place, path: Path, stack: contextlib.ExitStack) -> Node:
    """The arrays of a .npz file."""
    nodes = {}
    with _damage(place), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        limits.check(f"{place}: the number of objects", len(members), limits.OBJECTS)
        for member in members:
            name = member.filename.removesuffix(".npy")
            storage = _member_storage(place.child(name), path, member, stack)
            with archive.open(member) as stream:
                nodes[name] = _node(place.child(name), stream, member.file_size, storage)
    return _nested(place, nodes)


def _nested(place: Place, nodes: dict[str, Node]) -> Group:
    """Names with a slash, such as sims/theta, are groups as in HDF5."""
    children: dict[str, Node] = {}
    for head in dict.fromkeys(name.partition("/")[0] for name in nodes):
        inner = {n.partition("/")[2]: v for n, v in nodes.items() if n.startswith(f"{head}/")}
        children[head] = _nested(place.child(head), inner) if inner else nodes[head]
    return Group(place, lambda: children)


@contextlib.contextmanager
def _damage(place: Place) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            folder = tempfile.gettempdir()
            raise OSError(f"{place}: no room to unpack it in {folder}. Set TMPDIR.") from error
        raise InputError(
            f"{place} is truncated or damaged ({error}). Copy or write the file again."
        ) from error


def _node(place: Place, stream: IO[bytes], size: int, storage: _Storage) -> Node:
    version = np.lib.format.read_magic(stream)
    if version == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(stream)
    if version >= (3, 0) and dtype.names:
        # The header is UTF-8, and NumPy's public reader takes it for Latin-1.
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    if dtype.hasobject:
        return Unusable(place, "holds pickled objects, which are never loaded. Save plain arrays.")
    needed = math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or size - stream.tell() < needed:
        raise ValueError(f"{size - stream.tell():,} bytes are too few for shape {shape}")
    values = _Mapped(storage, stream.tell(), shape, dtype, fortran)
    if dtype.kind in "SU" and 0 < needed < 2**20:
        return Labels(place, clean(whole(values).ravel().tolist()))
    return typed_node(place, values, dtype, "unknown")


def _member_storage(
    place: Place, path: Path, member: zipfile.ZipInfo, stack: contextlib.ExitStack
) -> _Storage:
    """Where a member can be mapped: in the archive itself, or unpacked in a temporary file."""

    @cache
    def storage() -> tuple[Path | IO[bytes], int]:
        with _damage(place), zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            if member.compress_type != zipfile.ZIP_STORED:
                size = member.file_size
                limits.check(f"{place}: the unpacked size in bytes", size, limits.STORED_BYTES)
                unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                shutil.copyfileobj(stream, unpacked)
                unpacked.flush()
                if unpacked.tell() != size:
                    raise EOFError("it ends early")
                return unpacked, 0
            while stream.read(2**20):
                pass  # reading to the end verifies the checksum
        with path.open("rb") as raw:
            raw.seek(member.header_offset + 26)
            return path, member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))

    return storage
