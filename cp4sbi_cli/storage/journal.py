"""Finished blocks, kept beside an output until it is whole, so that a killed run can resume.

The file is a run of records: first the run's identity as JSON, then one per block. Each has
its length and a checksum that also covers the identity and the record's place, so a torn end,
or a record from another run, ends the readable part.
"""

import contextlib
import errno
import glob
import io
import json
import os
import struct
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.storage.atomic import room_for

_MAGIC = b"cp4sbi journal 1\n"
_FRAME = struct.Struct("<QQI")  # bytes, rows, checksum
_SYNC_SECONDS = 2.0


class Journal:
    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path, self._file = path, file
        self.rows = 0
        self._salt, self._synced = 0, time.monotonic()

    def begin(self, identity: dict[str, Any], resume: bool) -> None:
        """Start afresh or, with `resume`, after the blocks of an earlier run of this identity."""
        text = json.dumps(identity).encode()
        earlier, rows, end = None, 0, 0
        for count, payload, end_of_record in self._records():
            earlier, rows, end = earlier or payload, rows + count, end_of_record
        if earlier and rows and resume:
            _check_same(self.path, json.loads(earlier), json.loads(text))
            self._file.truncate(end)
            self.rows, self._salt = rows, zlib.crc32(earlier)
            return
        if rows:
            log.warning("Starting afresh; --resume would have kept %s finished rows.", f"{rows:,}")
        self._file.truncate(0)
        self._write(_MAGIC)
        self._append(text, 0)
        self._salt = zlib.crc32(text)

    def append(self, block: Arrays) -> None:
        buffer = io.BytesIO()
        buffer.write(json.dumps([(k, a.dtype.str, a.shape) for k, a in block.items()]).encode())
        buffer.write(b"\n")
        buffer.writelines(array.tobytes() for array in block.values())
        self._append(buffer.getvalue(), len(next(iter(block.values()))))
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def blocks(self) -> Iterator[Arrays]:
        rows = 0
        for count, payload, _ in self._records():
            if count:
                rows += count
                yield _unpacked(payload)
            elif zlib.crc32(payload) != self._salt:
                break
        if rows < self.rows:
            raise InputError(f"{self.path} was changed by another job. Give each its own output.")

    def _append(self, payload: bytes, rows: int) -> None:
        checksum = _checksum(payload, self._salt, self.rows, rows)
        self._write(_FRAME.pack(len(payload), rows, checksum) + payload)
        self.rows += rows

    def _write(self, data: bytes) -> None:
        view = memoryview(data)
        while view:
            view = view[self._file.write(view) :]

    def _records(self) -> Iterator[tuple[int, bytes, int]]:
        """Each whole record's rows, its contents and where it ends."""
        size = self._file.seek(0, os.SEEK_END)
        self._file.seek(0)
        if not _MAGIC.startswith(self._file.read(len(_MAGIC))):
            raise InputError(f"{self.path} is in the way: it is not ours. Move it, or change -o.")
        salt = before = 0
        while len(frame := self._file.read(_FRAME.size)) == _FRAME.size:
            length, rows, checksum = _FRAME.unpack(frame)
            if length > size - self._file.tell():
                return
            payload = self._file.read(length)
            if checksum != _checksum(payload, salt, before, rows):
                return
            salt, before = salt or zlib.crc32(payload), before + rows
            yield rows, payload, self._file.tell()


@contextlib.contextmanager
def journal_for(output: Path, identity: dict[str, Any], resume: bool) -> Iterator[Journal]:
    """Hold the output's journal. It goes when the work is done, or has nothing worth keeping."""
    path = output.with_name(output.name + ".partial")
    with room_for(output), path.open("a+b", buffering=0) as file:
        if _lock(file, path, output):
            for stale in output.parent.glob(f".{glob.escape(output.name)}.{'[0-9a-f]' * 8}.tmp"):
                stale.unlink(missing_ok=True)
        journal = Journal(path, file)
        journal.begin(identity, resume)
        resumed, keep = journal.rows > 0, False
        try:
            yield journal
        except BaseException as error:
            keep = journal.rows > 0 and (resumed or not isinstance(error, InputError))
            if keep:
                error.add_note(f"{journal.rows:,} finished rows are kept: add --resume to go on.")
            raise
        finally:
            if not keep:
                path.unlink(missing_ok=True)


def _lock(file: BinaryIO, path: Path, output: Path) -> bool:
    """Whether the lock is held. Without locks, the checksums keep two jobs' records apart."""
    if sys.platform == "win32":
        return False
    import fcntl

    busy = InputError(f"Another job is writing {output}. Wait for it, or choose another output.")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise busy from None
        return False
    if not (path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))):
        raise busy
    return True


def _check_same(path: Path, earlier: dict[str, Any], now: dict[str, Any]) -> None:
    if changed := [key for key in now if earlier.get(key) != now[key]]:
        raise InputError(
            f"{path} is from a run with a different {changed[0].replace('_', ' ')}. "
            "Restore that, or drop --resume to start afresh."
        )


def _checksum(payload: bytes, salt: int, before: int, rows: int) -> int:
    return zlib.crc32(payload, zlib.crc32(struct.pack("<QQ", before, rows), salt))


def _unpacked(payload: bytes) -> Arrays:
    offset = payload.index(b"\n") + 1
    block = {}
    for name, dtype, shape in json.loads(payload[:offset]):
        block[name] = np.ndarray(shape, dtype, payload, offset)
        offset += block[name].nbytes
    return block
