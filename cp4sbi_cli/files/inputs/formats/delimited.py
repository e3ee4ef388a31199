"""CSV, TSV and columns between spaces: one table, under a header or not."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.files.inputs.formats.numerals import decimal_mark, is_number, number
from cp4sbi_cli.files.inputs.formats.text import read_lines
from cp4sbi_cli.files.inputs.options import ReadOptions
from cp4sbi_cli.files.inputs.tree import Index, Place, Table, Variable

_SAMPLE = 200  # lines that decide the delimiter and the header
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|summe|mean|average|median|std", re.IGNORECASE)
_BLANK = re.compile(r"[\s,;|\"]*")

_Line = tuple[int, str]  # counted from 1, as editors do


@dataclass(frozen=True)
class _Sheet:
    """A file's lines once their layout is known."""

    file: str
    delimiter: str | None  # None: spaces
    header: list[str] | None
    body: list[_Line]
    width: int

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        for line, text in self.body:
            cells = _cells(text, self.delimiter)
            if len(cells) < self.width or any(cells[self.width :]):
                raise InputError(
                    f"{self.file}, line {line}: {len(cells)} values where {self.width} are "
                    f"expected ({text[:40]!r}). Correct the line or remove it."
                )
            yield line, cells[: self.width]


def text_tree(place: Place, path: Path, options: ReadOptions) -> Variable:
    """The table in a text file."""
    texts, assumed = read_lines(path, options.encoding)
    sheet = _layout(place.file, texts, options)
    if assumed and not "".join(sheet.header or ()).isascii():
        log.warning(f"{place} is not UTF-8; reading its names as cp1252. --encoding sets another.")
    values, faults = _plain_values(sheet, options), {}
    if values is None:
        values, faults = _spelled_values(sheet, options)

    def load(index: Index, columns: tuple[int, ...]) -> Array:
        for column in faults.keys() & set(columns):
            raise InputError(faults[column])
        return values[index][:, list(columns)]

    blank = np.isnan(values).all(axis=0)
    names = sheet.header or [""] * sheet.width
    # A column with no name and no numbers is a margin, or the rows' labels.
    margin = [
        not names[i] and blank[i] and (sheet.header or i not in faults) for i in range(sheet.width)
    ]
    columns = tuple(i for i in range(sheet.width) if not margin[i]) or tuple(range(sheet.width))
    if sheet.header is None and not faults:
        return Variable(place, values[:, list(columns)], major="rows")
    header = tuple(names[i] for i in columns) if sheet.header else None
    return Variable(place, Table((len(values),), columns, load), header, "rows")


def _cells(text: str, delimiter: str | None) -> list[str]:
    if '"' not in text:
        return [cell.strip() for cell in text.split(delimiter)]
    reader = csv.reader([text.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)]
    except csv.Error:
        return [text]


def _is_data(cells: list[str]) -> bool:
    """Whether a line has a number among its cells. Labels may stand beside it."""
    return any(cell and is_number(cell) and cell.lower() not in ("na", "none") for cell in cells)


def _delimiter(lines: list[_Line], options: ReadOptions) -> str | None:
    """The first candidate that parts most of the last lines into numbers."""
    sample = [text for _, text in lines[-_SAMPLE:]]
    candidates = ["\t", ";", "|", ",", None]
    if options.decimal == "comma" and not any('"' in text for text in sample):
        candidates.remove(",")

    def numbers(delimiter: str | None) -> int:
        rows = (_cells(text[:2000], delimiter) for text in sample)
        return sum(len(row) > 1 and _is_data(row) and _mostly_numbers(row) for row in rows)

    counts = [numbers(delimiter) for delimiter in candidates]
    if not max(counts):
        return ";"  # one column
    return next(d for d, count in zip(candidates, counts, strict=True) if 2 * count > max(counts))


def _mostly_numbers(cells: list[str]) -> bool:
    return 3 * sum(map(is_number, cells)) >= len(cells)


def _layout(file: str, texts: list[str], options: ReadOptions) -> _Sheet:
    lines = [(i, text) for i, text in enumerate(texts, 1) if not _BLANK.fullmatch(text)]
    # Excel's own first line, "sep=;", is passed over like any title.
    content = [(i, text) for i, text in lines if not _is_comment(text)]
    delimiter = _delimiter(content, options)
    rows = [(i, _cells(text, delimiter)) for i, text in content[:_SAMPLE]]
    data = [(i, cells) for i, cells in rows if _is_data(cells)]
    if not data:
        raise InputError(f"{file} has no rows of numbers. Check that it is the right file.")
    first = _first_row(rows, data, options)
    first_cells = next(cells for i, cells in rows if i == first)
    above = [(i, _cells(text.lstrip("#% "), delimiter)) for i, text in lines if i < first]
    if (options.header == "yes" and not above) or _is_counting(file, data, above, options):
        above = [(first, first_cells)]
        first += 1
    body = [(i, text) for i, text in content if i >= first]
    if not body:
        raise InputError(f"{file} has a header but no rows of numbers.")
    sample = [cells for i, cells in rows if i >= first]
    header = None if options.header == "no" else _header(file, above, sample, delimiter)
    if header is not None:
        # Files that were joined repeat their header.
        repeated = {texts[i - 1] for i, _ in above}
        body = [(i, text) for i, text in body if text not in repeated]
    return _Sheet(file, delimiter, header, body, len(header or sample[0]))


def _is_comment(text: str) -> bool:
    return text.lstrip().startswith(("#", "%")) and not re.match(r"\s*#(N/A|NUM|DIV|VAL)", text)


def _first_row(
    rows: list[tuple[int, list[str]]], data: list[tuple[int, list[str]]], options: ReadOptions
) -> int:
    """The line where the numbers start. A title may hold a number, so look for the header."""
    width = Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    full = next(
        i
        for i, cells in data
        if (len(cells) == width and all(map(is_number, cells[1:]))) or i == data[-1][0]
    )
    headers = [
        i
        for i, cells in rows
        if i < full and not _is_data(cells) and sum(map(bool, cells)) >= max(width - 1, 1)
    ]
    if not headers:
        return data[0][0]
    return next(i for i, _ in rows if i > headers[-1])


def _is_counting(
    file: str,
    data: list[tuple[int, list[str]]],
    above: list[tuple[int, list[str]]],
    options: ReadOptions,
) -> bool:
    """Whether the first row is pandas' default header, 0,1,2…"""
    line, cells = data[0]
    if options.header or len(data) < 2 or any(len(row) == len(cells) for _, row in above):
        return False
    if cells == ["", *map(str, range(len(cells) - 1))]:
        return True
    fractions = not all(cell.lstrip("-").isdigit() for _, row in data[1:] for cell in row)
    if cells == [*map(str, range(len(cells)))] and (fractions or len(cells) > 2):
        raise InputError(
            f"{file}, line {line} counts 0, 1, …, so it could be column names or data. "
            "Pass --header yes or --header no."
        )
    return False


def _header(
    file: str, above: list[tuple[int, list[str]]], sample: list[list[str]], delimiter: str | None
) -> list[str] | None:
    """The nearest line above the numbers that has a name for each column."""
    width = Counter(map(len, sample)).most_common(1)[0][0]
    filled = max(max((i + 1 for i, cell in enumerate(row) if cell), default=0) for row in sample)
    for line, cells in reversed(above):
        names = [" ".join(cell.split()) for cell in cells]
        while len(names) > filled and not names[-1]:
            names.pop()
        if min(filled, width) <= len(names) <= width and any(names[1:] or names):
            return names
        if len(names) == width - 1 and _are_row_names([row[0] for row in sample]):
            return ["", *names]  # R's write.table leaves the corner cell out
        if (len(names) > 1 and delimiter is not None) or (len(names), delimiter) == (width - 1, ","):
            raise InputError(
                f"{file}, line {line} names {len(names)} columns, but the rows have {width} "
                "values. Correct it; or pass --decimal comma for numbers like 0,5, or --header no "
                "if the line is a title."
            )
    return None


def _are_row_names(cells: list[str]) -> bool:
    return cells == [str(i + 1) for i in range(len(cells))] or not any(map(is_number, cells))


def _plain_values(sheet: _Sheet, options: ReadOptions) -> Array | None:
    """The fast way, for a file that a program wrote; None if it needs a closer look."""
    if options.decimal == "comma" or sheet.delimiter == ";":
        return None
    try:
        texts = (text for _, text in sheet.body)
        values = np.loadtxt(texts, delimiter=sheet.delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(sheet.body), sheet.width) else None


def _spelled_values(sheet: _Sheet, options: ReadOptions) -> tuple[Array, dict[int, str]]:
    """The numbers, and for each column that has other things in it, the message."""
    cells = ((line, cell) for line, row in sheet.rows() for cell in row)
    decimal = options.decimal or decimal_mark(sheet.file, cells, sheet.delimiter)
    values, faults = np.empty((len(sheet.body), sheet.width)), dict[int, str]()
    for i, (line, row) in enumerate(sheet.rows()):
        numbers = [number(cell, decimal) for cell in row]
        values[i] = numbers
        for column in (c for c, value in enumerate(numbers) if value is None):
            where = f"{sheet.file}, line {line}: {row[column][:40]!r}"
            if i and i == len(values) - 1 and _SUMMARY.fullmatch(row[column]):
                raise InputError(f"{where} marks a summary, not a row of data. Remove the line.")
            name = sheet.header[column] if sheet.header else column
            faults.setdefault(
                column,
                f"{where} in column {name} is not a number with a decimal {decimal}. Correct it, "
                "or list the columns to read with --theta-columns and --x-columns.",
            )
    return values, faults
