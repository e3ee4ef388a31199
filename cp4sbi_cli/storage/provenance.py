"""How a stored file was made, and hashes of contents."""

import hashlib
import json
import shlex
import sys
import zlib
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.version import VERSION

# Set by the command line; calls from Python record the script's arguments instead.
command_line: ContextVar[str | None] = ContextVar("command_line", default=None)


@dataclass(frozen=True)
class Provenance:
    """The origin of a stored file."""

    inputs: dict[str, str] = field(default_factory=dict)  # name → fingerprint
    seed: int | None = None
    command: str = field(default_factory=lambda: command_line.get() or shlex.join(sys.argv))
    tool_version: str = VERSION
    created: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))


def fingerprint(arrays: Mapping[str, Array], settings: Any = None) -> str:
    """A hash of numeric arrays and JSON settings, the same on every machine."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(arrays):
        array = np.asarray(arrays[name])
        little = _little_endian(array)
        digest.update(json.dumps([name, little.dtype.str, array.shape]).encode())
        digest.update(little.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:32]


class RowChecksum:
    """A checksum of arrays that arrive in blocks of rows, the same however they were divided."""

    def __init__(self) -> None:
        self._arrays: dict[str, tuple[str, tuple[int, ...], int]] = {}

    def add(self, block: Mapping[str, Array]) -> "RowChecksum":
        for name, array in block.items():
            little = _little_endian(array)
            so_far = self._arrays[name][2] if name in self._arrays else 0
            crc = zlib.crc32(little.reshape(-1).view(np.uint8).data, so_far)
            self._arrays[name] = (little.dtype.str, little.shape[1:], crc)
        return self

    def of(self, settings: Any) -> str:
        return fingerprint({}, [settings, self._arrays])


def _little_endian(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
