"""The lines of a text file, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from cp4sbi_cli import limits
from cp4sbi_cli.errors import InputError

_COMPRESSED = ((b"\x1f\x8b", gzip.open), (b"BZh", bz2.open), (b"\xfd7zXZ\0", lzma.open))
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_lines(path: Path, encoding: str | None) -> tuple[list[str], bool]:
    """The lines, and whether their code page had to be assumed."""
    data = _unpacked(path)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:4096])
    try:
        text, assumed = data.decode(encoding or "utf-8"), False
    except LookupError:
        raise InputError(f"--encoding {encoding} is not a known text encoding.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is not valid {encoding}. Check --encoding.") from error
        # Digits are the same in every code page, so only names can come out wrong.
        text, assumed = data.decode("cp1252", errors="replace"), True
    if _CONTROL.search(text):
        raise InputError(
            f"{path} is damaged, or is in none of the formats that can be read: "
            "HDF5, netCDF-4, MATLAB, Parquet, Zarr, .npz, .npy, .pt and CSV."
        )
    # Marks turn up in the middle where files were joined; Ctrl-Z ends old DOS files.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n"), assumed


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) < max(len(start) // 4, 1):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _unpacked(path: Path) -> bytes:
    pieces, size = [], 0
    try:
        with _open(path) as stream:
            while piece := stream.read(2**22):
                pieces.append(piece)
                size += len(piece)
                if size > limits.TEXT_BYTES:
                    raise _too_long(path)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise InputError(f"{path} is truncated or damaged ({e}). Copy or write it again.") from e
    return b"".join(pieces)


def _too_long(path: Path) -> InputError:
    return InputError(
        f"{path} has more text than the limit of {limits.TEXT_BYTES:,} bytes. Save it as HDF5."
    )


def _open(path: Path) -> IO[bytes]:
    if path.stat().st_size > limits.TEXT_BYTES:
        raise _too_long(path)
    with path.open("rb") as raw:
        start = raw.read(6)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) != 1:
                raise InputError(f"{path} is an archive of {len(names)} files. Unpack it first.")
            return archive.open(names[0])
    opener: Callable[..., Any] = next(
        (opener for mark, opener in _COMPRESSED if start.startswith(mark)), open
    )
    return opener(path, "rb")
