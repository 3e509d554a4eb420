"""The columns that say which series a row belongs to, in a table with one row a reading."""

import re
from collections.abc import Iterable

import numpy as np

from adapters.tables.numbers import is_number
from adapters.tables.quality import STATES
from adapters.tables.timed_table import TimedTable, header_words
from adapters.tables.times import is_stamp
from domain.arrays import Floats
from domain.clock import DAY, HOUR

_TAG = re.compile(
    r"(pi |opc )?(tag|point|item|signal|series|variable|parameter|sensor|channel|object|attribute|metric|node)s?"
    r" ?(full ?)?(name|id|path|key)?|(full ?)?name|path"
)
_VALUE = re.compile(r"(v|int|float|numeric|raw|tag)? ?(value|val|reading|wert|valeur|valore?)( as \w+)?( .*)?")
_UNIT = re.compile(r"(eng\w* ?)?units?( abbreviation| of measure)?|uom|eu")
_REMARKS = re.compile(r"reason|comment|remark|annotat|\bnotes?\b|\buser|operator|state|status|alarm|^ww ")
_INTERLEAVED = 0.4  # of the steps in time change the name, where series take turns
_JUMP = 5  # times the larger steps within a series: the usual step from one series to another
_ROWS_PER_TIME = 1.5  # on average, over which the times are shared among series
_FILLED = 0.95  # of the rows have a name, unlike a column of remarks


def value_headers(table: TimedTable) -> list[int]:
    """The columns headed "Value" or the like. A historian's own table may have one for each data type."""
    return [k for k, text in enumerate(table.header) if _VALUE.fullmatch(header_words(text))]


def unit_column(table: TimedTable) -> int | None:
    return next((k for k, text in enumerate(table.header) if _UNIT.fullmatch(header_words(text))), None)


def tag_columns(table: TimedTable) -> list[int]:
    """The columns whose headers say that they name the series. Those with words come before those with numbers."""
    found = []
    for column, text in enumerate(table.header):
        if column not in table.time_columns and _TAG.fullmatch(header_words(text)):
            names = set(table.data.column(column)) - {""}
            if not all(map(is_number, names)):
                found.append((False, column))
            elif names and value_headers(table) and 2 * len(names) <= len(table.data.rows):
                found.append((True, column))
    return [column for _, column in sorted(found)]


def row_names(
    table: TimedTable, tags: list[int], others: Iterable[int], seconds: Floats, values: Floats
) -> tuple[list[int], list[tuple[str, ...]]]:
    """Find the columns that tell series apart, and each row's cells in them.

    Parameters
    ----------
    tags : list of int
        The columns that say so in their headers.
    others : iterable of int
        Unexplained columns, which count if their cells behave as names.
    seconds, values : ndarray, shape (rows,)
        Each row's time on the clock, and its reading.
    """
    columns: list[int] = []
    names: list[tuple[str, ...]] = [()] * len(seconds)
    for column in [*tags, *others]:
        cells = table.data.column(column)
        if column in tags and "" in cells:  # a report may name a tag on its first row only
            for row in range(1, len(cells)):
                cells[row] = cells[row] or cells[row - 1]
        finer = [(*name, cell) for name, cell in zip(names, cells, strict=True)]
        if column in tags and not columns:
            columns, names = [column], finer
        elif len(set(finer)) > len(set(names)) and (
            column in tags or _are_names(table.header[column], cells, names, seconds, values)
        ):
            columns, names = [*columns, column], finer
    return columns, names


def _are_names(header: str, cells: list[str], within: list[tuple[str, ...]], seconds: Floats, values: Floats) -> bool:
    """Whether the cells split series that `within` leaves mixed, and are not remarks, shifts or days of the week."""
    distinct = set(cells)
    if len(distinct) > len(cells) / _ROWS_PER_TIME or cells.count("") > (1 - _FILLED) * len(cells):
        return False
    if any(map(is_stamp, distinct)):
        return False
    label, group = _numbered(cells), _numbered(within)
    moments = set(zip(group.tolist(), seconds.tolist(), strict=True))
    told_apart = len(set(zip(group.tolist(), seconds.tolist(), cells, strict=True)))
    if any(map(is_number, distinct)):  # ids, if every time is repeated for each
        return told_apart == len(cells) > _ROWS_PER_TIME * len(moments) and len(distinct) * len(moments) < 2 * len(
            cells
        )
    if told_apart - len(moments) > np.count_nonzero(seconds % DAY < 4 * HOUR) / 2:  # more than a change of the clocks
        return True
    weekdays = (seconds // DAY % 7).tolist()
    by_weekday = len(set(zip(weekdays, cells, strict=True))) == len(set(weekdays))
    if by_weekday or _REMARKS.search(header_words(header)) or any(cell.lower() in STATES for cell in distinct):
        return False
    order = np.lexsort((seconds, group))
    same_group = np.diff(group[order]) == 0
    changes = (np.diff(label[order]) != 0)[same_group]
    if changes.mean() > _INTERLEAVED or changes.sum() > 2 * np.count_nonzero(np.diff(label)):  # or listed in blocks
        return True
    steps = abs(np.diff(values[order]))[same_group]
    across, along = steps[changes & ~np.isnan(steps)], steps[~changes & ~np.isnan(steps)]
    return len(across) > 2 and len(along) > 2 and bool(np.median(across) > _JUMP * np.quantile(along, 0.9) > 0)


def _numbered(labels: Iterable[object]) -> np.ndarray:
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])
