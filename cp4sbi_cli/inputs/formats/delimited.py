"""CSV, TSV and columns between spaces: one table, under a header or not."""

import re
from pathlib import Path

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.formats.numerals import decimal_mark, is_number, number
from cp4sbi_cli.inputs.formats.sheets import Sheet, lay_out
from cp4sbi_cli.inputs.formats.text import read_lines
from cp4sbi_cli.inputs.options import Decimal, ReadOptions
from cp4sbi_cli.inputs.tree import Index, Place, Table, Variable

_QUANTITY = re.compile(r"\W{0,3}\d[\d.,' \xa0]*([eE][+-]?\d+)?\D{0,6}")
_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d(\d\d)?")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|mean|average|median|std):?", re.IGNORECASE)


def text_tree(place: Place, path: Path, options: ReadOptions) -> Variable:
    """The table in a text file."""
    texts, assumed = read_lines(path, options.encoding)
    sheet = lay_out(place.file, texts, options)
    if assumed and not "".join(sheet.header or ()).isascii():
        log.warning(f"{place} is not UTF-8; reading its names as cp1252. --encoding sets another.")
    values, faults = _values(sheet, options)

    def load(index: Index, columns: tuple[int, ...]) -> Array:
        if faulty := faults.keys() & set(columns):
            raise InputError(faults[min(faulty)])
        return values[index][:, list(columns)]

    columns = _without_margins(sheet, values)
    if sheet.header is None and not faults:
        return Variable(place, values[:, list(columns)], major="rows")
    names = tuple(sheet.header[i] for i in columns) if sheet.header else None
    blank = np.flatnonzero(np.isnan(values).all(axis=0))
    labels = frozenset(
        name
        for i, name in enumerate(sheet.header or ())
        if (i in faults or i in blank) and _is_remarks(sheet, i)
    )
    return Variable(place, Table((len(values),), columns, load), names, "rows", labels=labels)


def _is_remarks(sheet: Sheet, column: int) -> bool:
    """Whether a column holds words, dates or nothing; not NaN, or numbers with a unit or a slip."""
    cells = [row[column] for _, row in sheet.rows() if row[column]]
    if cells and all(map(is_number, cells)):
        return False
    return not any(_QUANTITY.fullmatch(cell) and not _DATE.fullmatch(cell) for cell in cells)


def _without_margins(sheet: Sheet, values: Array) -> tuple[int, ...]:
    """The columns, but for those at either side that have neither a name nor any content."""
    kept = list(range(sheet.width))
    for side in (0, -1):
        while len(kept) > 1 and np.isnan(values[:, column := kept[side]]).all():
            named = sheet.header is not None and sheet.header[column]
            if named or any(row[column] for _, row in sheet.rows()):
                break
            del kept[side]
    return tuple(kept)


def _values(sheet: Sheet, options: ReadOptions) -> tuple[Array, dict[int, str]]:
    """The numbers, and the message for each column that has other things in it."""
    usual = options.decimal != "comma" and sheet.delimiter != ";"
    if usual and (values := _plain_values(sheet, "point")) is not None:
        return values, {}
    cells = ((line, cell) for line, row in sheet.rows() for cell in row)
    decimal = options.decimal or decimal_mark(sheet.file, cells, sheet.delimiter)
    if sheet.delimiter in (";", "\t") and (values := _plain_values(sheet, decimal)) is not None:
        return values, {}
    return _spelled_values(sheet, decimal)


def _plain_values(sheet: Sheet, decimal: Decimal) -> Array | None:
    """The fast way, for a file that a program wrote; None if it needs a closer look."""
    texts = (text for _, text in sheet.body)
    if decimal == "comma":
        texts = (text.replace(".", "?").replace(",", ".") for text in texts)
    try:
        values = np.loadtxt(texts, delimiter=sheet.delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(sheet.body), sheet.width) else None


def _spelled_values(sheet: Sheet, decimal: Decimal) -> tuple[Array, dict[int, str]]:
    values, faults = np.empty((len(sheet.body), sheet.width)), dict[int, str]()
    for i, (line, row) in enumerate(sheet.rows()):
        values[i] = numbers = [number(cell, decimal) for cell in row]
        for column in (c for c, value in enumerate(numbers) if value is None):
            where = f"{sheet.file}, line {line}: {row[column][:40]!r}"
            if _SUMMARY.fullmatch(row[column]) and i and (column == 0 or column not in faults):
                raise InputError(f"{where} marks a summary, not a row of data. Remove the line.")
            name = sheet.header[column] if sheet.header else column
            faults.setdefault(
                column,
                f"{where} in column {name} is not a number with a decimal {decimal}. Correct it, "
                "or list the columns to read with --theta-columns and --x-columns.",
            )
    return values, faults
