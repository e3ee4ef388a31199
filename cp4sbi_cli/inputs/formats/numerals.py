"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.options import Decimal

_MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "#num!", "#div/0!", "#value!"}
)
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word)
    for sign in ("", "+", "-")
    for word in ("nan", "inf", "infinity")
}
_SPELLINGS = str.maketrans(
    "−–\xa0\u202f\u2009’d０１２３４５６７８９．，－＋",
    "--   'e0123456789.,-+",
)


def _pattern(mark: str, separator: str) -> re.Pattern[str]:
    integer = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separator} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{integer}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PYTHON = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}


def number(cell: str, decimal: Decimal) -> float | None:
    """A cell's value: NaN if it is missing, None if it is not a number.

    >>> number("−1.234,5", "comma"), number("1,5", "point"), number("NA", "point")
    (-1234.5, None, nan)
    """
    if is_missing(cell):
        return math.nan
    text = cell.strip().lower().translate(_SPELLINGS)
    if _PATTERNS[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]))
    return _WORDS.get(text)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or says NA."""
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number, or a missing one, under either decimal mark."""
    return number(cell, "point") is not None or number(cell, "comma") is not None


def decimal_mark(file: str, cells: Iterable[tuple[int, str]], delimiter: str | None) -> Decimal:
    """The mark that the (line, cell) pairs use. 1,234 alone does not show it."""
    doubt = None
    for line, cell in cells:
        if "." in cell or "," in cell:
            point, comma = number(cell, "point"), number(cell, "comma")
            if (point is None) != (comma is None):
                return "comma" if point is None else "point"
            # Only where semicolons part the cells can 1.234 be a thousand and more.
            if point is not None and ("," in cell or delimiter == ";"):
                doubt = doubt or (line, cell, point, comma)
    if doubt:
        line, cell, point, comma = doubt
        raise InputError(
            f"{file}, line {line}: {cell} could be {point:g} or {comma:g}. "
            "Pass --decimal point or --decimal comma."
        )
    return "point"


def typed_numbers(text: str) -> Array:
    """(m,) numbers typed with commas or spaces between them, in brackets or not.

    >>> typed_numbers("[0.1, -0.3]").tolist()
    [0.1, -0.3]
    """
    inner = text.strip().lstrip("[(").rstrip("])").strip()
    cells = re.split(r"\s*,\s*" if "," in inner else r"\s+", inner)
    values = [number(cell, "point") if cell and " " not in cell else None for cell in cells]
    if None in values:
        raise InputError(
            f"--x: {cells[values.index(None)]!r} is not a number. "
            "Type one observation with commas between its values, as in --x 0.1,-0.3."
        )
    return np.array(values, np.float64)
