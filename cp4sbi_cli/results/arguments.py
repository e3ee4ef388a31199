"""Arguments as a notebook gives them: 1e4, NumPy's scalars, an array of names."""

from collections.abc import Iterable
from typing import Any

from cp4sbi_cli.errors import InputError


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


def as_names(names: Any) -> list[str]:
    """From one name, several or None."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return [*map(str, names)]
    return [] if names is None else [str(names)]
