"""What the readers that go through another library share."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.tree import Place


def optional(module: str, place: Place, what: str) -> Any:
    """A module of the `formats` extra, which is needed because the input is `what`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise needs_extra(place, what, module.partition(".")[0]) from error


def needs_extra(place: Place, what: str, library: str) -> InputError:
    """The error for a library that is missing or too old."""
    return InputError(
        f"{place} is {what}, and reading it needs {library}. "
        "Install the extra named formats: pip install 'cp4sbi-cli[formats]'."
    )


@contextlib.contextmanager
def damage(place: Place) -> Iterator[None]:
    """Report as bad input whatever a library raises on a damaged file, which can be anything."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{place} is damaged ({cause}). Copy or write the file again.") from error
