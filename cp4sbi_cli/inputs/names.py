"""Column names: cleaning them, and matching one list against another."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.tree import Place
from cp4sbi_cli.inputs.vocabulary import column_kind

_NUMBERED = re.compile(r"(\D*?)[\W_]*(\d+)\]?")


def clean(names: Iterable[object]) -> tuple[str, ...]:
    """Names as text, whether they were saved as bytes or as strings."""
    return tuple(_text(name).strip("\0").strip() for name in names)


def listed(names: Sequence[str], most: int = 12) -> str:
    """A list short enough for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return (
        ", ".join(name if len(name) < 60 else f"{name[:20]}…{name[-36:]}" for name in names[:most])
        + more
    )


def check_distinct(place: Place, names: Sequence[str]) -> None:
    """Refuse names that could not be matched."""
    for name, count in Counter(names).items():
        if not name:
            raise InputError(f"{place} has a column without a name. Name it or remove it.")
        if count > 1:
            raise InputError(f"{place} has {count} columns named {name!r}. Rename them.")


def locate(wanted: Sequence[str] | None, names: Sequence[str] | None) -> list[int] | None:
    """Where each wanted name is among `names`; None unless all are there.

    Letter case is ignored, unless it is all that tells two names apart.

    >>> locate(["b", "a"], ["A", "B", "c"]), locate(["m", "M"], ["M", "c"])
    ([1, 0], None)
    """
    if not wanted or not names:
        return None
    exact = {name: i for i, name in enumerate(names)}
    counts = Counter(name.casefold() for name in names)
    loose = {name.casefold(): i for i, name in enumerate(names) if counts[name.casefold()] == 1}
    found = [exact.get(name, loose.get(name.casefold(), -1)) for name in wanted]
    return found if -1 not in found and len(set(found)) == len(found) else None


def chosen(place: Place, flag: str, wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """The columns that an option lists, by name or by index. A vector's name is all of it."""
    columns = []
    for word in map(str, wanted):
        if found := locate([word], names):
            columns += found
        elif elements := [i for i, name in enumerate(names) if name.startswith(f"{word}[")]:
            columns += elements
        elif word.isdecimal() and int(word) < len(names):
            columns.append(int(word))
        else:
            raise InputError(f"{place} has no column {word!r} for {flag}. It has {listed(names)}.")
    if not columns or len(set(columns)) < len(columns):
        raise InputError(f"{flag} must list at least one column, and each only once.")
    return columns


def numbering(names: Sequence[str] | None) -> list[int] | None:
    """The order of names that only count columns off, as theta1, theta2, … do; else None.

    >>> numbering(["x_2", "x_1"]), numbering(["m1", "m2"])
    ([1, 0], None)
    """
    matches = [match for name in names or () if (match := _NUMBERED.fullmatch(name))]
    if not names or len(matches) < len(names):
        return None
    prefixes, numbers = {match[1].casefold() for match in matches}, [int(m[2]) for m in matches]
    counted = sorted(numbers) in (list(range(len(names))), list(range(1, len(names) + 1)))
    if len(prefixes) > 1 or not counted or not (prefixes <= {"", "v"} or column_kind(names[0])):
        return None
    return sorted(range(len(names)), key=numbers.__getitem__)


def natural(name: str) -> list[int | str]:
    """A sort key that puts x2 before x10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,18})", name))]


def _text(name: object) -> str:
    if not isinstance(name, bytes):
        return str(name)
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("latin-1")
