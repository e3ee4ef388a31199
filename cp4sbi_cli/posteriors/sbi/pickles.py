"""Pickles, as sbi, torch.save and pickle write them. Opening one runs code, so it takes trust."""

import io
import pickle
import pickletools
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import IO, Any

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.storage.hdf5 import foreign_format

_ZIP = b"PK\x03\x04"
_PICKLE = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"ccopy_reg\n")
# The first thing in torch.save's format from before it was a zip archive.
_OLD_TORCH = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
# Also a zip archive, told by the name of its first member.
_NPZ = re.compile(rb"PK\x03\x04.{26}[^/]+?\.npy", re.DOTALL)
_HDF5 = b"\x89HDF"

# A class missing from one of these means another release, not a module to import.
LIBRARIES = {"sbi", "torch", "nflows", "zuko", "pyknos", "pyro", "numpy"}


class Trainer:
    """Is unpickled in place of an sbi trainer, which would start a log folder of its own."""


def is_pickle(path: PathLike) -> bool:
    """Whether a posterior's file is a pickle (True) or HDF5 (False), by its first bytes."""
    try:
        with Path(path).open("rb") as file:
            start = file.read(128)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name the posterior's file.") from error
    # Of the known formats, these stand in for the model; the advice on the others is for data.
    if re.search("LFS|download|Unpack", stand_in := foreign_format(start) or ""):
        raise InputError(f"{path} is {stand_in}.")
    if not start.startswith((_ZIP, _HDF5, *_PICKLE)) or _NPZ.match(start):
        raise InputError(
            f"{path} is {'not a posterior' if start else 'empty'}. Give a file written by "
            "`cp4sbi pack`, sbi's posterior.save(), torch.save or pickle."
        )
    return not start.startswith(_HDF5)


def require_trust(what: str, trust: bool) -> None:
    """Refuse to go on to a pickle that the user has not vouched for."""
    if not trust:
        raise InputError(
            f"{what}, and opening one can run any code. If you trust where it came from, "
            "pass --trust."
        )


def from_file(path: PathLike, modules: Sequence[ModuleType]) -> Any:
    """Unpickle a trusted file onto the CPU, seeking the user's classes in `modules`."""
    version = saved_version(path)
    with Path(path).open("rb") as file:
        loaded = _load(file, str(path), modules, version)
    if version not in (None, installed_version()):
        log.warning(f"{path} was saved by sbi {version} and read by sbi {installed_version()}.")
    return loaded


def from_bytes(
    pickled: bytes, label: str, modules: Sequence[ModuleType], version: str | None = None
) -> Any:
    """Unpickle trusted bytes onto the CPU; `version` is that of the sbi which wrote them."""
    return _load(io.BytesIO(pickled), label, modules, version)


def to_bytes(value: Any) -> bytes:
    """Pickle for another process: with the code of classes that it could not import."""
    from cp4sbi_cli.posteriors.sbi.code import dumps

    try:
        return dumps(value)
    except (pickle.PicklingError, TypeError) as error:
        pickled = pickle.dumps(value, protocol=4)
        log.warning(
            f"The code of the posterior's own classes cannot be kept with it ({brief(error)}). "
            "Elsewhere, pass --import with a file that defines them."
        )
        return pickled


def private_copy(value: Any, label: str) -> Any:
    """A deep copy on the CPU."""
    try:
        try:
            pickled = pickle.dumps(value, protocol=4)
        except (pickle.PicklingError, AttributeError):
            pickled = to_bytes(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"{label} cannot be copied: {error}. Remove that part, or wrap it in a plugin."
        ) from error
    return from_bytes(pickled, label, ())


def brief(error: Exception) -> str:
    """An error's class and first line."""
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"[:200]


class _MissingClassError(Exception):
    """Its arguments are the class's module and name, and what could not be imported."""


def _load(file: IO[bytes], label: str, modules: Sequence[ModuleType], version: str | None) -> Any:
    import torch

    start = file.read(32)
    file.seek(0)
    reader: Any = _pickle_module(modules)
    try:
        if start.startswith(_ZIP) or _OLD_TORCH in start:
            return torch.load(file, "cpu", reader, weights_only=False)
        return reader.load(file)
    except _MissingClassError as error:
        raise InputError(_missing_class(label, version, *error.args)) from error
    except InputError as error:
        raise InputError(f"{label} cannot be opened: {error}.") from error
    except MemoryError:
        raise
    except Exception as error:  # a pickle may raise anything
        advice = (
            "It is damaged, or not a saved posterior; save it again."
            if version in (None, installed_version())
            else other_release(version)
        )
        raise InputError(f"{label} cannot be unpickled ({brief(error)}). {advice}") from error


def _pickle_module(modules: Sequence[ModuleType]) -> ModuleType:
    """A stand-in for `pickle`, which is the form in which torch.load takes an Unpickler."""

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if (module, name) == ("torch.storage", "_load_from_bytes"):
                return _storage_on_cpu
            offered = [vars(one)[name] for one in modules if name in vars(one)]
            # The script that saved the pickle was __main__ then; now this tool is.
            if module == "__main__" and offered:
                return offered[0]
            try:
                found = super().find_class(module, name)
            except (ImportError, AttributeError) as error:
                if offered and module.partition(".")[0] not in LIBRARIES:
                    return offered[0]
                absent = error.name if isinstance(error, ImportError) else None
                raise _MissingClassError(module, name, absent or module) from error
            is_trainer = module.startswith("sbi.") and hasattr(found, "build_posterior")
            return Trainer if is_trainer else found

    stand_in = ModuleType("pickle")
    vars(stand_in).update(Unpickler=Unpickler, load=lambda file, **kw: Unpickler(file, **kw).load())
    return stand_in


def _storage_on_cpu(pickled: bytes) -> Any:
    """Plain pickle holds each tensor as a torch file of its own, which names its device."""
    import torch

    return torch.load(io.BytesIO(pickled), "cpu", weights_only=False)


def _missing_class(label: str, version: str | None, module: str, name: str, absent: str) -> str:
    needs = f"{label} needs {name} from the module {module}"
    if module.partition(".")[0] in LIBRARIES:
        return f"{needs}, which is not here. {other_release(version)}"
    if module == "__main__":
        return (
            f"{needs}, the script that saved it. Pass --import FILE.py with a file that defines "
            f"{name} (importing runs it, so keep training under `if __name__ == '__main__':`)."
        )
    if not f"{module}.".startswith(f"{absent}."):
        return f"{needs}, which imports {absent}. Install {absent}."
    return f"{needs}. Pass --import with that module's .py file, or install its package."


def other_release(version: str | None) -> str:
    """The advice for objects that the installed sbi does not understand."""
    saved = f"sbi {version}" if version else "another release of sbi (the file does not say which)"
    return (
        f"It was saved by {saved}, and sbi {installed_version()} is installed. Install "
        "cp4sbi beside the sbi that trained it and run it there; `pack` may make it portable."
    )


def installed_version() -> str:
    import sbi

    return sbi.__version__


def saved_version(path: PathLike) -> str | None:
    """The version that sbi's save() puts first in its files, read without unpickling."""
    try:
        with zipfile.ZipFile(path) as archive:
            name = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
            with archive.open(name) as file:
                strings = (arg for _, arg, _ in pickletools.genops(file) if isinstance(arg, str))
                return next(strings) if next(strings) == "sbi_version" else None
    except (zipfile.BadZipFile, StopIteration, ValueError, OSError):
        return None
