"""Plain tensors saved by torch.save. Objects are never unpickled."""

import pickle
import re
import warnings
import zipfile
from pathlib import Path

from cp4sbi_cli import limits
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.formats.memory import memory_tree
from cp4sbi_cli.inputs.tree import Node, Place


def torch_tree(place: Place, path: Path) -> Node:
    """A tensor, or a dict or a tuple of tensors."""
    import torch

    if torch.__version__ < "2.6":
        raise InputError(
            f"{place} is a torch file, and loading one can run code under torch before 2.6 (this "
            f"is {torch.__version__}). Save the arrays as .npz or HDF5, or upgrade torch."
        )
    try:
        if mapped := zipfile.is_zipfile(path):
            _check_archive(place, path)
        with warnings.catch_warnings(action="ignore"):
            saved = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except InputError:
        raise
    except Exception as error:  # a damaged pickle can raise anything
        needed = re.search(r"GLOBAL (\S+)", str(error))
        if isinstance(error, pickle.UnpicklingError) and needed:
            raise InputError(
                f"{place} holds pickled objects ({needed[1]}), which are never loaded as input. "
                "Save plain tensors: torch.save({'theta': theta, 'x': x}, path)."
            ) from error
        raise InputError(
            f"{place} is truncated or damaged: torch cannot load it. Copy or write it again."
        ) from error
    if isinstance(saved, tuple) or (isinstance(saved, list) and len(saved) <= 3):
        # Which item is which is for --theta-key 0 and --x-key 1 to say.
        saved = dict(enumerate(saved))
    return memory_tree(place, saved, "unknown")


def _check_archive(place: Place, path: Path) -> None:
    """torch does not look at the checksums that it writes."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)
        limits.check(f"{place}: the unpacked size in bytes", size, limits.STORED_BYTES)
        # They are all zero where the writer turned them off.
        if any(member.CRC for member in members) and archive.testzip():
            raise zipfile.BadZipFile("a checksum does not match")
