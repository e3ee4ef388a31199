"""The layout of a text table: its delimiter, its header and where its numbers start."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.formats.numerals import is_missing, is_number
from cp4sbi_cli.inputs.names import listed
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.vocabulary import column_kind

_TOP_LINES = 200  # where the header is looked for
_CELL_LINES = 20
_BLANK = re.compile(r"[\s,;|\"]*")
_COMMENT = re.compile(r"\s*(%|```|#(?!N/A|NUM!|DIV/|VALUE!))")
_MEASURED = re.compile(r"\W{0,3}\d")

_Line = tuple[int, str]  # counted from 1, as editors do


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    comment: bool = False

    @property
    def is_text(self) -> bool:
        """Whether it has words and no numbers."""
        filled = [cell for cell in self.cells if not is_missing(cell)]
        return bool(filled) and not any(map(is_number, filled))

    @property
    def is_measured(self) -> bool:
        """Whether half of it or more starts as numbers do, as <0.01, (0.96) and 3kg."""
        filled = [cell for cell in self.cells if not is_missing(cell)]
        return 2 * sum(bool(_MEASURED.match(cell)) for cell in filled) >= len(filled)

    @property
    def filled(self) -> int:
        """Its width without empty cells at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)


@dataclass(frozen=True)
class Sheet:
    """A file's lines once their layout is known."""

    file: str
    delimiter: str | None  # None: spaces
    header: list[str] | None
    body: list[_Line]
    width: int

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each line's number and its cells."""
        for line, text in self.body:
            cells = _cells(text, self.delimiter)
            if len(cells) < self.width or any(cells[self.width :]):
                hint = (
                    ", or pass --decimal comma" if self.delimiter == "," and self.width < 3 else ""
                )
                raise InputError(
                    f"{self.file}, line {line}: {len(cells)} values where {self.width} are "
                    f"expected ({text[:40]!r}). Correct the line or remove it{hint}."
                )
            yield line, cells[: self.width]


def lay_out(file: str, texts: list[str], options: ReadOptions) -> Sheet:
    """Find the table among the lines. Those that are passed over are named."""
    records = list(_records(texts))
    lines = [(i, text) for i, text in records if not _BLANK.fullmatch(text)]
    content = [(i, text) for i, text in lines if not _COMMENT.match(text)]
    delimiter = _delimiter([text for _, text in content[-30:]], options)
    rows = _from_first_numbers([_Row(i, _cells(t, delimiter)) for i, t in content[:_TOP_LINES]])
    if not rows:
        raise InputError(f"{file} has no rows of numbers. Check that it is the right file.")
    above = [_row_above(i, text, delimiter) for i, text in lines if i < rows[0].line]
    header = None if options.header == "no" else _header(file, above, rows, delimiter)
    if header and options.header is None:
        _check_names(file, header)
    if header is None and len(rows) > 1 and _starts_with_names(file, rows, options):
        header, rows = rows[0], rows[1:]
    start = _first_under(header, above, rows)
    # Files that were joined repeat their header.
    repeated = dict(lines[: len(above) + 1])[header.line] if header and header.is_text else None
    body = [(i, text) for i, text in content if i >= start and text != repeated]
    names = [" ".join(cell.split()) for cell in header.cells] if header else None
    width = len(names) if names else _width(rows)
    # In a single column, an empty line is how a spreadsheet writes an empty cell.
    _name_the_rest(file, [r for r in records if r[1].strip() or width == 1], header, body)
    return Sheet(file, delimiter, names, body, width)


def _first_under(header: _Row | None, above: list[_Row], rows: list[_Row]) -> int:
    """The line on which the data start. Under the header, only words may come before them."""
    under = [row for row in above if header and row.line > header.line and not row.comment]
    return next((row for row in under if not row.is_text or row.is_measured), rows[0]).line


def _name_the_rest(file: str, records: list[_Line], header: _Row | None, body: list[_Line]) -> None:
    """Lines inside the table get a warning: one may be a row, and the later ones renumbered."""
    top = header.line if header else body[0][0]
    used = {top, *(line for line, _ in body)}
    rest = [(line, text) for line, text in records if line not in used]
    inside = {line for line, text in rest if top < line < body[-1][0] and not _is_remark(text)}
    outside = [line for line, text in rest if line not in inside and text.strip()]
    for say, lines, what in (
        (log.info, outside, "titles or comments"),
        (log.warning, sorted(inside), "units, labels or empty cells, and not counted as rows"),
    ):
        if lines:
            noun = "lines" if len(lines) > 1 else "line"
            say(f"{file}: not using {noun} {listed([*map(str, lines)])}, taken for {what}.")


def _is_remark(text: str) -> bool:
    """Whether a line is a comment, and not a row whose label starts with # as #12 does."""
    return bool(_COMMENT.match(text)) and not re.match(r"\s*#\d", text)


def _records(texts: list[str]) -> Iterator[_Line]:
    """The lines, joined where a quoted cell has line breaks in it."""
    i = 0
    while i < len(texts):
        end = i
        if texts[i].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*(""[^"]*)*$', texts[i]):
            ahead = range(i + 1, min(i + _CELL_LINES, len(texts)))
            end = next((j for j in ahead if texts[j].count('"') % 2), i)
            # Only a quote that ends a cell closes one; two stray ones must not swallow rows.
            end = end if re.match(r'[^"]*(""[^"]*)*"([,;\t|]|$)', texts[end]) else i
        yield i + 1, " ".join(texts[i : end + 1])
        i = end + 1


def _cells(text: str, delimiter: str | None) -> list[str]:
    if '"' not in text:
        return [cell.strip() for cell in text.split(delimiter)]
    reader = csv.reader([text.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)]
    except csv.Error:
        return [text]


def _delimiter(sample: list[str], options: ReadOptions) -> str | None:
    """The candidate that yields the most numbers. A tie goes to the one that no number contains."""
    candidates = ["\t", ";", "|", ",", None]
    if options.decimal == "comma" and not any('"' in text for text in sample):
        candidates.remove(",")

    def numbers(delimiter: str | None) -> int:
        rows = [_cells(text[:1000], delimiter) for text in sample]
        # Only lines of the usual width count: a title may have spaces and numbers in it.
        widths = Counter(len(row) for row in rows[len(rows) // 2 :])
        cells = (cell for row in rows if len(row) in widths for cell in row)
        return sum(is_number(cell) for cell in cells if cell)

    return max(candidates, key=numbers)


def _width(rows: list[_Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _from_first_numbers(rows: list[_Row]) -> list[_Row]:
    """The rows from where the data start. A title may hold a number, so the header decides."""
    data = [row for row in rows if not row.is_text]
    if not data:
        return []
    width = _width(data[len(data) // 2 :])
    counts = [sum(map(is_number, filter(None, row.cells))) for row in data]
    usual = Counter(counts[len(counts) // 2 :]).most_common(1)[0][0]
    whole = next(row for row, count in zip(data, counts, strict=True) if count >= usual)
    headers = [r for r in rows if r.line < whole.line and r.is_text and r.filled >= width - 1]
    start = next(row for row in data if not headers or row.line > headers[-1].line)
    return [row for row in rows if row.line >= start.line]


def _row_above(line: int, text: str, delimiter: str | None) -> _Row:
    # numpy.savetxt writes its header as a comment; a lone # heads a column of row numbers.
    bare = re.sub(r"^\s*[#%]+ *", "", text) if _COMMENT.match(text) else text
    return _Row(line, _cells(bare, delimiter), bare != text)


def _header(file: str, above: list[_Row], rows: list[_Row], delimiter: str | None) -> _Row | None:
    """The nearest line above the numbers that has a name for each column."""
    width, filled = _width(rows), min(max(row.filled for row in rows), _width(rows))
    fitting = [row for row in above if row.is_text and filled <= row.filled <= width]
    if fitting:
        header = _one_of(
            file, [row for row in fitting if not row.is_measured] or fitting[:1], above
        )
        return _Row(header.line, header.cells[: header.filled])
    for row in (row for row in reversed(above) if row.is_text):
        # Under one name, 1,5 is as likely one number as a row name and a number.
        halves = (delimiter, len(row.cells), width, row.comment) == (",", 1, 2, False)
        if row.filled == width - 1 and not halves and _are_row_names([r.cells[0] for r in rows]):
            return _Row(row.line, ["", *row.cells[: row.filled]])  # as R's write.table does
        names = row.filled > 1 and delimiter is not None and not row.comment
        if names or halves:
            raise InputError(
                f"{file}, line {row.line} names {row.filled} columns, but the rows have {width} "
                "values. Correct it; or pass --decimal comma for numbers like 0,5, or --header no "
                "if the line is a title."
            )
    return None


def _one_of(file: str, fitting: list[_Row], above: list[_Row]) -> _Row:
    """Of two full lines of text, either may be the names, and the other a title or units."""
    full = [row for row in fitting if not row.comment and all(row.cells[1 : row.filled])]
    full = [row for row in full if any(map(column_kind, row.cells))] or full
    distinct = len({tuple(row.cells) for row in full})
    if distinct > 1 and full[-1].filled > 1 and _in_one_table(full[-2], full[-1], above):
        raise InputError(
            f"{file}: lines {full[-2].line} and {full[-1].line} could each be the header. "
            "Remove the one that is not, or start it with #."
        )
    return (full or fitting)[-1]


def _in_one_table(first: _Row, last: _Row, rows: list[_Row]) -> bool:
    """Whether nothing but rows as wide as the last lies between two lines."""
    between = [row for row in rows if first.line < row.line < last.line]
    unbroken = len(between) == last.line - first.line - 1
    return unbroken and all(row.filled == last.filled and not row.comment for row in between)


def _check_names(file: str, header: _Row) -> None:
    """A first line such as <0.01,<0.02 has no plain number, but need not be names."""
    if not header.is_measured or header.comment:
        return
    if any(re.fullmatch(r"\W{0,3}\d*[.,]\d+([eE][+-]?\d+)?\W{0,3}", cell) for cell in header.cells):
        raise InputError(
            f"{file}, line {header.line} could be column names, or data that are not plain "
            "numbers. Correct the numbers, or pass --header yes."
        )
    log.info(f"{file}: taking line {header.line} for the names of the columns.")


def _are_row_names(cells: list[str]) -> bool:
    return cells == [str(i + 1) for i in range(len(cells))] or not any(map(is_number, cells))


def _starts_with_names(file: str, rows: list[_Row], options: ReadOptions) -> bool:
    """Whether a first row with numbers in it is a header, as pandas' default 0,1,2 is."""
    cells = rows[0].cells
    if options.header is not None:
        return options.header == "yes"
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:
        return True
    fractions = not all(cell.lstrip("-").isdigit() for row in rows[1:] for cell in row.cells)
    if cells == [*map(str, range(len(cells)))] and (fractions or len(cells) > 2):
        raise InputError(
            f"{file}, line {rows[0].line} counts up from 0, so it could be column names or data. "
            "Pass --header yes or --header no."
        )
    return False
