"""The cells of a CSV or xlsx file."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import chain, islice
from typing import Any

from domain.errors import InputError
from domain.text import decode_text
from domain.user_file import MEGABYTE

MAX_MEGABYTES = 200
MAX_ROWS = 2_000_000
_SAMPLE = 200  # lines
_MIN_SEPARATOR_SCORE = 0.7  # of the best separator's score, at which a tab or a semicolon is still preferred


class Number(str):
    """A cell that a workbook holds as a number, so that its point is certainly a decimal point."""


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, all of one width, with the line that each stands on."""

    name: str
    rows: list[list[str]]
    lines: list[int]
    separator: str = ""

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {self.lines[row]}: {message}")

    def only(self, rows: Iterable[int]) -> "Sheet":
        rows = list(rows)
        return Sheet(self.name, [self.rows[row] for row in rows], [self.lines[row] for row in rows], self.separator)

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]


def read_sheet(data: bytes, name: str) -> Sheet:
    if data.startswith(b"PK\3\4"):
        return _workbook(data, name)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old Excel file, or has a password: save it as plain xlsx or as CSV")
    text = decode_text(data)
    if "\0" in text:
        raise InputError(f"{name} is neither text nor an xlsx workbook")
    if text.count("\n") > MAX_ROWS:
        raise _too_long(name)
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        lines[0] = ""
    if not (separator := declared[1] if declared else _separator(lines)):
        return _collect(name, enumerate((re.split(r"\s{2,}", line.strip()) for line in lines), 1))
    return _collect(name, _records(name, lines, separator), separator)


def _records(name: str, lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the line that it begins on."""
    # Only an open quotation mark carries a row on into the blank line that is added here.
    reader = csv.reader((line + "\n" for line in chain(lines, [""])), delimiter=separator, skipinitialspace=True)
    first = 1
    try:
        for row in reader:
            if row and reader.line_num > len(lines):
                raise InputError(f"{name}, line {first}: a quotation mark is left open")
            if row:
                yield first, row
            first = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {first}: {error}: is a quotation mark left open?") from None


def _separator(lines: list[str]) -> str:
    """The one that cuts the most lines into the same number of cells."""
    # Quoted text does not count, nor does the semicolon inside an OPC UA node id.
    sample = [re.sub(r'"[^"]*"|nsu?=[^;]*;(?=[sigb]=)', "", line) for line in islice(filter(str.strip, lines), _SAMPLE)]
    scores = {
        separator: max(Counter(filter(None, (line.count(separator) for line in sample))).values(), default=0)
        for separator in "\t;|,"
    }
    best = max(scores.values())
    # Commas are also decimal marks, and stand in titles, so they must win clearly over tabs and semicolons.
    fitting = (
        mark for mark, score in scores.items() if score >= (_MIN_SEPARATOR_SCORE if mark in "\t;" else 1) * best > 0
    )
    return next(fitting, "")


def _collect(name: str, numbered: Iterable[tuple[int, list[str]]], separator: str = "") -> Sheet:
    rows, lines = [], []
    for line, cells in numbered:
        if line > MAX_ROWS + 1:
            raise _too_long(name)
        cells = [cell if isinstance(cell, Number) else _trimmed(cell) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(cells)
            lines.append(line)
    if not rows:
        raise InputError(f"{name} is empty")
    width = max(map(len, rows))
    if width * len(rows) > MAX_MEGABYTES * MEGABYTE:
        raise InputError(f"{name} has too many cells: {len(rows):,} rows of up to {width:,}")
    for cells in rows:
        cells += [""] * (width - len(cells))
    return Sheet(name, rows, lines, separator)


def _trimmed(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell  # Excel's way to keep text as text


def open_workbook(data: bytes, name: str = "the workbook") -> Any:
    """openpyxl's workbook, to read. A damaged one can raise anything."""
    from openpyxl import load_workbook  # slow to import, and seldom needed

    if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 5 * MAX_MEGABYTES * MEGABYTE:
        raise InputError(f"{name} unpacks to more than the limit of {5 * MAX_MEGABYTES} MB")
    return load_workbook(io.BytesIO(data), read_only=True, data_only=True)


def page_of(page: Any, name: str) -> Sheet:
    """The cells of one of a workbook's sheets."""
    page.reset_dimensions()  # some programs state them wrongly
    return _collect(name, _rows(page))


def _workbook(data: bytes, name: str) -> Sheet:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that hold no data
            book = open_workbook(data, name)
            pages = [page for page in book.worksheets if page.sheet_state == "visible"]
            page = max(pages, key=_filled_rows)
            title = f'{name} (sheet "{page.title}")' if len(pages) > 1 else name
            return page_of(page, title)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise anything
        raise InputError(f"{name} is not an xlsx workbook that can be read ({error}): save it as CSV") from None


def _filled_rows(page: Any) -> int:
    """Enough to tell a table from a cover sheet. Of several tables, the first wins."""
    return min(sum(sum(map(bool, cells)) > 1 for _, cells in islice(_rows(page), 50)), 10)


def _rows(page: Any) -> Iterator[tuple[int, list[str]]]:
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        yield line, [_cell(value) for value in values]


def _cell(value: object) -> str:
    if isinstance(value, timedelta):
        value = (datetime.min + value % timedelta(days=1)).time()
    if isinstance(value, time):
        return _cell(datetime.combine(datetime.min, value))[11:]
    if isinstance(value, datetime):  # workbooks hold times as fractions of a day, a little off the second
        return (value + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(repr(value))
    return "" if value is None else str(value)


def _too_long(name: str) -> InputError:
    return InputError(f"{name} has more than the limit of {MAX_ROWS:,} rows")
