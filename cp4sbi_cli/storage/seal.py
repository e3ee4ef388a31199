"""A checksum of a whole file, appended where HDF5's own contents end.

HDF5 has no checksum for strings or plain arrays, and a damaged string can hang it. It ignores
bytes past its end, and cuts them off when it writes to the file. So a seal is either gone, because
the file was edited, or must match.
"""

import os
import struct
import zlib
from typing import BinaryIO

_MARK = b"cp4sbi crc32"
_SEAL = struct.Struct(f"<{len(_MARK)}sI")
_END_FIELD = 28  # where a superblock of version 2 gives the end of the contents
_READ_BYTES = 2**20


def add_seal(file: BinaryIO) -> None:
    size = file.seek(0, os.SEEK_END)
    file.write(_seal_of(file, size))


def is_sealed(file: BinaryIO) -> bool:
    """Whether there is a seal. One that does not match is a ValueError."""
    end = file.seek(0, os.SEEK_END) - _SEAL.size
    # By its place and not by its mark, since damage may have wiped the end of the file.
    file.seek(_END_FIELD)
    if int.from_bytes(file.read(8), "little") != end:
        return False
    if _seal_of(file, end) != file.read():
        raise ValueError("its bytes do not match their checksum")
    return True


def _seal_of(file: BinaryIO, size: int) -> bytes:
    file.seek(0)
    crc = 0
    for start in range(0, size, _READ_BYTES):
        crc = zlib.crc32(file.read(min(_READ_BYTES, size - start)), crc)
    return _SEAL.pack(_MARK, crc)
