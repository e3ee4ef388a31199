"""Opening HDF5 files for reading, and saying plainly why a file does not open."""

import contextlib
import errno
import re
from collections.abc import Iterator
from pathlib import Path

import h5py

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.storage.integrity import check_file, is_ours

# What NFS and Lustre answer to a lock; 524 is the kernel's own ENOTSUPP.
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EROFS, 524}

_SPARE_FILES = 256

_NONSENSE: tuple[type[Exception], ...] = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    OverflowError,
    OSError,
)

_FOREIGN = (
    (rb"\x80[\x02-\x05]", "a Python pickle, which is never loaded as data. Save plain arrays"),
    (rb"MATLAB 5", "a MATLAB file, not one that cp4sbi wrote. Check the order of the arguments"),
    (rb"CDF[\x01\x02\x05]", "a classic netCDF file. Convert it with `nccopy -k nc4`"),
    (rb"\x0e\x03\x13\x01", "an HDF4 file. Convert it with h4toh5"),
    (rb"PAR1", "a Parquet file, not one that cp4sbi wrote. Check the order of the arguments"),
    (rb"ARROW1", "an Arrow (Feather) file. Save it as Parquet"),
    (rb"SIMPLE  =", "a FITS file. Save it as HDF5, .npz or CSV"),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook. Save the table as CSV"),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd. Unpack it first"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data. Run `git lfs pull`"),
    (rb"(?i)\s*<(!doctype|html)", "a web page, perhaps from a failed download. Fetch it again"),
)


@contextlib.contextmanager
def open_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """Open a file read-only; what keeps it from opening is reported as bad input.

    A file of ours is checked for damage first.
    """
    start = first_bytes(path)
    with damage_in(path, RuntimeError):
        try:
            file = _open(path)
        except OSError as error:
            raise InputError(f"{path} {_cause(error, start)}.") from error
    with file:
        with damage_in(path, RuntimeError):
            if is_ours(file):
                check_file(file)
        yield file


@contextlib.contextmanager
def damage_in(path: PathLike, *others: type[Exception]) -> Iterator[None]:
    """Report a stored file whose contents make no sense as bad input."""
    try:
        yield
    except InputError:
        raise
    except _NONSENSE + others as error:
        absent = isinstance(error, KeyError) and " " not in str(error)
        cause = f"{error} is missing" if absent else error
        raise InputError(
            f"{path} is damaged or was altered: {cause}. Copy it again, or make it again."
        ) from error


def first_bytes(path: PathLike) -> bytes:
    """The start of a file; one that is missing, unreadable or empty is bad input."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder. Name the files in it.")
        if file.exists() and not file.is_file():
            raise InputError(f"{path} is a pipe or a device. Save its contents to a file first.")
        with file.open("rb") as stream:
            start = stream.read(64)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if not start:
        raise InputError(f"{path} is empty (0 bytes). Check the job that wrote it.")
    return start


def foreign_format(start: bytes) -> str | None:
    """What a file that starts so is, and the remedy, if it is a known format that is not read."""
    return next((what for mark, what in _FOREIGN if re.match(mark, start)), None)


def allow_open_files(count: int) -> None:
    """Raise this process's soft limit, often 1,024, so that this many more files can be open."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 4 * count + _SPARE_FILES
        if 0 <= soft < wanted:
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard)
            )


def _open(path: PathLike) -> h5py.File:
    try:
        # Reads are of whole chunks, and a cache for each of many open files would add up.
        return h5py.File(path, "r", rdcc_nbytes=0)
    except OSError as error:
        # HDF5 also refuses a second opening whose locking differs from the first's.
        if _errno(error) in _NO_LOCKS or "locking" in str(error):
            return h5py.File(path, "r", rdcc_nbytes=0, locking=False)
        raise


def _errno(error: OSError) -> int | None:
    quoted = re.search(r"errno = (\d+)", str(error))
    return int(quoted[1]) if quoted else error.errno


def _cause(error: OSError, start: bytes) -> str:
    text = str(error)
    if _errno(error) == errno.EAGAIN:
        return "is still open in the program that writes it. Close it there, or wait for the job"
    if "already open for write" in text:
        return (
            "is still open in the program that writes it, or that program crashed. Wait for it; "
            "after a crash, `h5clear -s` unmarks the file"
        )
    if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", text):
        return (
            f"is truncated: it has {int(sizes[1]):,} of {int(sizes[2]):,} bytes. "
            "Copy it again, or wait for the job that writes it"
        )
    if "signature not found" in text and not start.startswith(b"\x89HDF"):
        return f"is {foreign_format(start) or 'not an HDF5 file. Check that it is the right file'}"
    return f"is truncated or damaged ({text}). Copy or write it again"
