"""Arguments as a notebook gives them: 1e4, NumPy's scalars, an array of names."""

import os
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from cp4sbi_cli.errors import InputError

_R = TypeVar("_R")


def as_count(option: str, value: Any) -> int:
    try:
        whole = int(value) == value and not isinstance(value, bool)
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole:
        raise InputError(f"{option} is {value!r}; it must be a whole number.")
    if value < 0:
        raise InputError(f"{option} is {int(value)}; it must not be negative.")
    return int(value)


def as_result(source: Any, kind: type[_R], load: Callable[[Any], _R], step: str) -> _R:
    """What a step returned, from that or from its file."""
    if isinstance(source, str | os.PathLike):
        return load(source)
    if not isinstance(source, kind):
        noun = kind.__name__.lower()
        raise InputError(
            f"A {noun} is what {step}() returned or the path of a {noun} file, not "
            f"{type(source).__name__}."
        )
    return source


def as_names(names: Any) -> list[str]:
    """From one name, several or None."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return [*map(str, names)]
    return [] if names is None else [str(names)]
