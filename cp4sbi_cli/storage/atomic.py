"""Outputs appear whole or not at all, and never replace a file by accident."""

import contextlib
import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError

# A full disk, a full quota, or a limit on the size of a file.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(output: PathLike, force: bool, inputs: Iterable[PathLike] = ()) -> Path:
    """Refuse, before any work, an output that could not or should not be written."""
    if not isinstance(output, str | os.PathLike):
        raise InputError(f"An output is the name of the file to write, not {output!r}.")
    path = Path(output)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the file to write.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if path.exists():
        if any(Path(source).exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is also an input. Write the output to another file.")
        if not path.is_file():
            raise InputError(f"{path} is not a regular file. Write the output to another path.")
        if not force:
            raise _exists(path)
    if not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"{path}: the folder is not writable. Write the output elsewhere.")
    return path


@contextlib.contextmanager
def replacing(output: PathLike, force: bool) -> Iterator[Path]:
    """Yield a temporary path to write; it becomes `output` if the block ends without error."""
    path = check_output(output, force).resolve()
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with room_for(output):
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
        _publish(temporary, path, force)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def room_for(output: PathLike) -> Iterator[None]:
    """Name the output when a disk or a quota is full."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        cause = os.strerror(error.errno)
        raise OSError(f"{output} could not be written: {cause}. Free some space.") from error


def write_text(output: PathLike, text: str, force: bool) -> None:
    """Write a UTF-8 text file, whole or not at all."""
    with replacing(output, force) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def _publish(temporary: Path, path: Path, force: bool) -> None:
    if not force:
        try:
            # Unlike a rename, a link fails if another job wrote the output in the meantime.
            os.link(temporary, path)
            return
        except OSError:
            if path.exists():
                # NFS may make the link, lose its reply, and then refuse the repeated request.
                if path.samefile(temporary):
                    return
                raise _exists(path) from None
    temporary.replace(path)


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists. Pass --force to replace it.")
