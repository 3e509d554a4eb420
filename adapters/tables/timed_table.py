"""A sheet with a column of times: where its header is, and which rows hold data."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from adapters.tables.hour_ending import with_hours_starting
from adapters.tables.numbers import is_number, read_numbers
from adapters.tables.sheet import Sheet
from adapters.tables.stated_zone import stated_zone
from adapters.tables.times import Stamps, has_date, is_stamp, read_stamps
from domain.errors import InputError
from domain.text import did_you_mean, listed

_SAMPLE = 100  # rows
_TIME_WORDS = re.compile(r"time|date|hour|epoch|unix|stamp", re.IGNORECASE)
_END_WORDS = re.compile(r"(?<![a-z])(to|end|ending|until)(?![a-z])", re.IGNORECASE)
_START_WORDS = re.compile(r"from|start|begin", re.IGNORECASE)
_HOUR_WORDS = re.compile(r"hours?\b.*|hr|time|hora|ora|heure|stunde", re.IGNORECASE)
_DIGITS_ONLY = re.compile(r"(20\d\d)([01]\d)([0-3]\d)([0-2]\d)?([0-5]\d)?([0-5]\d)?")
_UNIT = re.compile(
    r"[\[(].*[\])]|\S+/\S+|[^\w\s]|°.|c?m|m[3³]|ft|m?bar|kPa|psi|[kM]Wh?|gpm|EUR|UTC|hh:mm.*|yyyy.*|units?|",
    re.IGNORECASE,
)
_LABELS = re.compile(r"total|sum|av|mean|\bmin|max|count|rows|records|:$", re.IGNORECASE)
_UNIX_WORDS = re.compile(r".*(epoch|unix|posix).*|(utc )?(time ?stamp|t stamp|ts|time)( utc| m?s)?")
_EXCEL_DAY_ZERO = datetime(1899, 12, 30)
_FIRST_EXCEL_DAY, _LAST_EXCEL_DAY = 30_000, 70_000  # day numbers that are taken for dates: 1982 to 2091
_FIRST_UNIX_TIME, _LAST_UNIX_TIME = 4e8, 4e9  # s; 1982 to 2096


@dataclass(frozen=True)
class TimedTable:
    data: Sheet
    header: list[str]
    title: str  # all that stands above the header
    time_columns: tuple[int, ...]  # one, or a date and a time of day

    @property
    def time_header(self) -> str:
        return " ".join(self.header[column] for column in self.time_columns)

    @property
    def stated_timezone(self) -> str | None:
        return stated_zone(self.data.name, self.time_header, self.title)

    @property
    def times_are_ends(self) -> bool:
        return bool(_END_WORDS.search(header_words(self.time_header))) and not _START_WORDS.search(self.time_header)

    def end_cells(self) -> list[str] | None:
        """When each row's period ends, where the table says so in a column of its own or as "07:00 - 21:00"."""
        spans = [re.split(r"-|\u2013|to", cell)[1:] or [""] for cell in self.data.column(self.time_columns[-1])]
        ends = [k for k, text in enumerate(self.header) if k not in self.time_columns and _END_WORDS.search(text)]
        candidates = [[span[-1].strip() for span in spans], *map(self.data.column, ends)]
        return next((cells for cells in candidates if all(map(is_stamp, cells))), None)

    def stamps(self, date_format: str | None, how_to_say: str) -> Stamps:
        cells = self.data.column(self.time_columns[0])
        if len(self.time_columns) > 1:
            days = (re.sub(r"[T ]00:00(:00)?$", "", cell) for cell in cells)
            cells = [
                f"{day} {time}".strip() for day, time in zip(days, self.data.column(self.time_columns[1]), strict=True)
            ]
        stated = re.search(r"dd\W?mm\W?yy|mm\W?dd\W?yy|yy\W?mm\W?dd", self.time_header, re.IGNORECASE)
        return read_stamps(self.data, cells, date_format or (stated[0] if stated else None), how_to_say)

    def value_columns(self) -> list[int]:
        """The columns, other than times, in which most of what has a digit is a number."""
        found = []
        for column in range(len(self.header)):
            cells = [cell for cell in self.data.column(column) if cell][:: 1 + len(self.data.rows) // _SAMPLE]
            cells = [cell for cell in cells if re.search(r"\d", cell)]
            numbers = sum(is_number(cell) and not is_stamp(cell) for cell in cells)
            if column not in self.time_columns and numbers and 2 * numbers >= len(cells):
                found.append(column)
        return found

    def own_time_columns(self, columns: list[int]) -> dict[int, int]:
        """The time column of each of these, where series stand side by side with their own times. Or else nothing."""
        timed = [k for k, cell in enumerate(self.data.rows[0]) if has_date(cell)]
        kinds = {re.sub(r"^column \d+$", "", header_words(self.header[k])).rpartition(" ")[2] for k in timed}
        ends = [*timed[1:], len(self.header)]
        blocks = {k: [column for column in columns if k < column < end] for k, end in zip(timed, ends, strict=False)}
        if len(timed) < 2 or len(kinds) > 1 or not all(blocks.values()):
            return {}
        return {column: k for k, block in blocks.items() for column in block}

    def fitting(self, name: str) -> list[int]:
        """The columns with this header; failing that, those whose headers hold it."""
        wanted = _folded(name)
        columns = {k: _folded(text) for k, text in enumerate(self.header) if k not in self.time_columns}
        return (
            [k for k in columns if self.header[k] == name]
            or [k for k, text in columns.items() if text == wanted]
            or [k for k, text in columns.items() if re.sub(r" ?[(\[].*", "", text) == wanted]
            or [k for k, text in columns.items() if re.search(rf"(?<!\d){re.escape(wanted)}(?!\d)", text)]
        )

    def find(self, name: str) -> int:
        """The only column that fits this header."""
        if len(found := self.fitting(name)) == 1:
            return found[0]
        names = [self.header[k] for k in found or range(len(self.header)) if k not in self.time_columns]
        if found:
            raise InputError(f'{self.data.name} has {len(found)} columns that fit "{name}": {listed(names)}')
        hint = did_you_mean(name, names) or "."
        raise InputError(f'{self.data.name} has no column "{name}"{hint} Its columns are: {listed(names, 30)}')


def header_words(header: str) -> str:
    """Such as "tag name" for "TagName" and "tag_name"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))).lower()


def timed_table(sheet: Sheet) -> TimedTable:
    sheet = _with_numbers_as_times(_with_dates_filled_down(with_hours_starting(sheet)))
    sample = sheet.rows[:_SAMPLE]
    counts = [sum(is_stamp(row[column]) for row in sample) for column in range(len(sample[0]))]
    if not max(counts):
        raise InputError(f"{sheet.name} has no column of dates or times, such as 07:00 or 2025-03-31 07:00")
    columns = [column for column, count in enumerate(counts) if count > max(counts) / 2]
    timed = [is_stamp(row[columns[0]]) for row in sample]
    # A date that stands alone above the header belongs to the title.
    first = next((k for k in range(len(timed) - 1) if timed[k] and timed[k + 1]), timed.index(True))
    while first and any(timed[:first]) and any(map(is_number, sample[before := _last_before(timed, first)])):
        first = before
    if first > 1 and _is_data(sample[first - 1], columns[0]) and _TIME_WORDS.search(sample[first - 2][columns[0]]):
        first -= 1  # a first row with a mistyped time must not pass for the header
    header, title = _header(sheet, first)
    rows = _data_rows(sheet, first, columns[0])
    named = max((column for column, name in enumerate(header) if name), default=len(header))
    for row in rows:
        if named and any(map(is_number, sheet.rows[row][named + 1 :])):
            raise sheet.error(row, "this row has more cells than the header: is a decimal comma left unquoted?")
    header = [name or f"column {column + 1}" for column, name in enumerate(header)]
    if sum(is_stamp(name) for name in header) > 1:
        raise InputError(f"{sheet.name} has times across its header: give each time a row of its own")
    table = TimedTable(sheet.only(rows), header, title, ())
    table = replace(table, time_columns=_time_columns(table, columns))
    return _with_unix_times(table) or _with_hours_as_clock(table)


def _with_dates_filled_down(sheet: Sheet) -> Sheet:
    """Reports, and merged cells, give the date on only the first of a day's rows, beside a column of times."""

    def is_clock(cell: str) -> bool:
        return bool(re.fullmatch(r"\d\d?", cell)) or (is_stamp(cell) and not has_date(cell))

    places = (
        (top, column, timed)
        for top, (row, below) in enumerate(pairwise(sheet.rows[:_SAMPLE]))
        for column in range(len(row))
        if row[column] and not below[column] and _bare_dates([row], column)
        for timed, cell in enumerate(below)
        if is_clock(cell) and (timed == column + 1 or (is_stamp(cell) and is_clock(row[timed])))
    )
    if (place := next(places, None)) is None:
        return sheet
    (top, column, timed), rows = place, list(sheet.rows)
    day, clock = "", ""
    for k, row in enumerate(sheet.rows[top:], top):
        if row[column]:
            day, clock = row[column], row[timed]
        elif is_clock(row[timed]) and (row[timed] != clock or sheet.rows[k - 1][timed] == clock):
            rows[k] = [*row[:column], day, *row[column + 1 :]]
    headings = {k for k, row in enumerate(rows[top:], top) if has_date(row[column]) and sum(map(bool, row)) == 1}
    return replace(sheet, rows=rows).only(k for k in range(len(rows)) if k not in headings)


def _with_unix_times(table: TimedTable) -> TimedTable | None:
    """A Unix time beside a local one is the better of the two: it has no zone or order of day and month to doubt."""
    data = table.data
    for column, text in enumerate(table.header):
        if _UNIX_WORDS.fullmatch(header_words(text)) and not _END_WORDS.search(text):
            cells = data.column(column)
            if all(re.fullmatch(r"1\d{9}(\d{3})?(\.\d+)?", cell) for cell in cells):
                times = _spelled([float(cell) for cell in cells]) or cells
                rows = [[*row[:column], time, *row[column + 1 :]] for row, time in zip(data.rows, times, strict=True)]
                return replace(table, data=replace(data, rows=rows), time_columns=(column,))
    return None


def _last_before(flags: list[bool], index: int) -> int:
    return max(k for k in range(index) if flags[k])


def _header(sheet: Sheet, first: int) -> tuple[list[str], str]:
    above = [[" ".join(cell.lstrip("#").split()) for cell in row] for row in sheet.rows[:first]]
    header = [""] * len(sheet.rows[0])
    if above and any(above[-1][1:]):
        header = above.pop()
        if above and any(above[-1][1:]) and all(_UNIT.fullmatch(cell) for cell in header):
            header = [f"{name} {unit}".strip() for name, unit in zip(above.pop(), header, strict=True)]
    return header, " ".join(cell for row in above for cell in row if cell)


def _data_rows(sheet: Sheet, first: int, column: int) -> list[int]:
    """Not comments, repeats of the header, or the totals and remarks at the foot."""
    rows = [
        row
        for row in range(first, len(sheet.rows))
        if not sheet.rows[row][0].startswith(("#", "//")) and sheet.rows[row] not in sheet.rows[:first]
    ]
    while rows and not is_stamp(sheet.rows[rows[-1]][column]) and not _is_data(sheet.rows[rows[-1]], column):
        rows.pop()
    if not rows:
        raise sheet.error(first, "every row with a time begins with # or //, and so is a comment: remove the marks")
    return rows


def _is_data(row: list[str], column: int) -> bool:
    """Whether a row that has no readable time was meant to have one."""
    return (
        any(map(is_number, row[column + 1 :]))
        and not _LABELS.search(row[column])
        and not _TIME_WORDS.search(row[column])
    )


def _time_columns(table: TimedTable, columns: list[int]) -> tuple[int, ...]:
    starts = [column for column in columns if not _END_WORDS.search(header_words(table.header[column]))] or columns
    sample = table.data.rows[:_SAMPLE]
    dated = [column for column in starts if has_date(sample[0][column])]
    clocks = [column for column in starts if column not in dated]
    if not dated:
        return (clocks[0],)
    column = next((column for column in dated if "utc" in table.header[column].lower()), dated[0])
    return (column, clocks[0]) if clocks and _bare_dates(sample, column) else (column,)


def _bare_dates(rows: list[list[str]], column: int) -> bool:
    return all(has_date(row[column]) and re.search(r"^[^:]*$|[T ]00:00(:00)?$", row[column]) for row in rows)


def _with_hours_as_clock(table: TimedTable) -> TimedTable:
    """Where dates repeat beside a column that numbers their hours, that column is the time of day."""
    data, (day, *clock) = table.data, table.time_columns
    column = next((k for k, text in enumerate(table.header) if k != day and _HOUR_WORDS.fullmatch(text)), None)
    if clock or column is None or not _bare_dates(data.rows[:_SAMPLE], day):
        return table
    hours = [re.sub(r"\s*-\s*\d\d?$", "", cell) for cell in data.column(column)]  # "07 - 08" counts from its start
    if len(set(data.column(day))) == len(data.rows) or not all(re.fullmatch(r"\d\d?", hour) for hour in hours):
        return table
    if (last := max(map(int, hours))) > 23:
        fix = "write the time at which each hour starts, from 0 or 00:00"
        raise InputError(f'{data.name}: the hours under "{table.header[column]}" run to {last}: {fix}')
    rows = [[*row[:column], f"{hour}:00", *row[column + 1 :]] for row, hour in zip(data.rows, hours, strict=True)]
    return replace(table, data=replace(data, rows=rows), time_columns=(day, column))


def _with_numbers_as_times(sheet: Sheet) -> Sheet:
    """Spell out a column of 2025033107, Unix times, spreadsheet day numbers or hours, where there are no others."""
    if any(is_stamp(cell) for row in sheet.rows[1:_SAMPLE][-5:] for cell in row):
        return sheet
    for top, row in enumerate(sheet.rows[:_SAMPLE]):
        column = next((k for k, cell in enumerate(row) if _TIME_WORDS.search(cell)), None)
        below = range(top + 1, len(sheet.rows))
        if column is not None and below and all(is_number(sheet.rows[k][column]) for k in below):
            numbers = read_numbers(sheet.only(below), column).tolist()
            if (times := _spelled(numbers)) is None:
                raise sheet.error(top, f'the numbers under "{row[column]}" are not times: write them as 07:00')
            rows = [
                [*sheet.rows[k][:column], time, *sheet.rows[k][column + 1 :]]
                for k, time in zip(below, times, strict=True)
            ]
            return replace(sheet, rows=sheet.rows[: top + 1] + rows)
    return sheet


def _spelled(numbers: list[float]) -> list[str] | None:
    low, high = min(numbers), max(numbers)
    if 0 <= low <= high < 24 and all(number.is_integer() for number in numbers):
        return [f"{number:.0f}:00" for number in numbers]
    if 0 <= low <= high < 1 or _FIRST_EXCEL_DAY < low <= high < _LAST_EXCEL_DAY:
        return [(_EXCEL_DAY_ZERO + timedelta(seconds=round(86400 * number))).isoformat() for number in numbers]
    dates = [match for number in numbers if (match := _DIGITS_ONLY.fullmatch(f"{number:.15g}"))]
    if len(dates) == len(numbers):  # as Unix times, these would be after 2033
        return ["{}-{}-{} {}:{}:{}".format(*match.groups("00")) for match in dates]
    for per_second in (1, 1000):
        if _FIRST_UNIX_TIME < low / per_second <= high / per_second < _LAST_UNIX_TIME:
            return [datetime.fromtimestamp(round(number / per_second), UTC).isoformat() for number in numbers]
    return None


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())
