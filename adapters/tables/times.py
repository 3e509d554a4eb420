"""A column of dates and times, in the usual spellings."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from adapters.tables.sheet import Sheet
from domain.arrays import Floats
from domain.clock import DAY, HOUR
from domain.errors import InputError

_EPOCH = datetime(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_NTH = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_STAMP = re.compile(
    rf"""'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?
    (?P<date>\d{{4}}[-/.]\s?\d\d?[-/.]\s?\d\d?\.? | \d\d?[-/.]\s?\d\d?[-/.]\s?(?:\d{{4}}|\d\d)\.?
        | {_NTH}[-/\s]?{_MONTH}[-/\s,]*(?:\d{{4}}|\d\d) | {_MONTH}\s{_NTH},?\s\d{{4}} | \d{{8}}(?=t|\s\d))?
    (?:(?(date)(?:t|,?\s+(?:at\s)?|[_:]))
        (?P<time>\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|h\d\d|(?=\s?[ap]\.?m)|(?(date)(?:\.?\d\d){{0,2}}|(?!))))
        \s?(?P<half>[ap](?=\.?m))?(?(half)\.?m\.?)
        \s?\(?(?P<zone>{"|".join(_OFFSETS)})?\)?(?P<offset>[+-]\d\d?(?::?\d\d)?)?)?
    (?:\s*(?:-|\u2013|to)\s*\d.*:.*)?  # a span counts from its start
    """,
    re.VERBOSE | re.IGNORECASE,
)
_QUARTER_HOUR = 900  # s; the UTC offset is looked up once for each


@dataclass(frozen=True, eq=False)
class Stamps:
    """What the cells say, before a time zone is applied."""

    seconds: Floats  # on the clock since 1970, or since midnight where no cell has a date
    offsets: Floats  # seconds ahead of UTC; NaN where the cell does not say
    dated: bool

    def instants(self, timezone: str, series: Sequence[Hashable] | None = None) -> Floats:
        """Convert the stamps to UTC. Of a local time that came twice, the row that follows is the later one.

        Parameters
        ----------
        timezone : str
            The IANA zone of the cells that give no UTC offset.
        series : sequence, optional
            The series of each row, where the table holds several. Each passes through a repeated hour by itself.

        Returns
        -------
        ndarray, shape (rows,)
            Epoch seconds, with NaN for a time that the clocks skipped.
        """
        zone = ZoneInfo(timezone)
        times = self.seconds - self.offsets
        local = np.flatnonzero(np.isnan(times))
        if np.sign(np.diff(self.seconds)).sum() < 0:  # newest first
            local = local[::-1]
        quarters, place = np.unique(self.seconds[local] // _QUARTER_HOUR, return_inverse=True)
        moments = [_EPOCH + timedelta(seconds=_QUARTER_HOUR * quarter) for quarter in quarters.tolist()]
        early, late = (
            np.array([(zone.utcoffset(at.replace(fold=fold)) or timedelta()).total_seconds() for at in moments])[place]
            for fold in (0, 1)
        )
        times[local] = np.where(early < late, np.nan, self.seconds[local] - early)
        latest: dict[Hashable, float] = {}
        for k in np.flatnonzero(early > late):
            name = series[local[k]] if series else None
            if 0 <= latest.get(name, -np.inf) - self.seconds[local[k]] < HOUR:
                times[local[k]] += early[k] - late[k]
            else:
                latest[name] = self.seconds[local[k]]
        return times


def is_stamp(cell: str) -> bool:
    return _match(cell) is not None


def has_date(cell: str) -> bool:
    return bool((match := _match(cell)) and match["date"])


def read_stamps(sheet: Sheet, cells: list[str], date_format: str | None, how_to_say: str) -> Stamps:
    """Parse a column of dates and times.

    Parameters
    ----------
    cells : list of str
        One for each row of `sheet`, which gives the line of a mistake.
    date_format : str or None
        Such as "DD/MM/YYYY". With None, the order of day and month is found from the dates.
    how_to_say : str
        The words that tell the user where a date format is given, for an error message.
    """
    parsed = {}
    for cell in dict.fromkeys(cells):
        if not (match := _match(cell)):
            fault = f'"{cell[:40]}" is not a date or a time: write it as 2025-03-31 07:00'
            raise sheet.error(cells.index(cell), fault)
        parsed[cell] = match.group("date", "time", "half", "zone", "offset")
    parts = [parsed[cell] for cell in cells]
    if _are_spans(parts):
        parts = [(*part[:4], None) for part in parts]
    dates = dict.fromkeys(part[0] for part in parts if part[0])
    order = _order(sheet.name, list(dates), date_format, how_to_say)
    days: dict[str | None, float] = {None: np.nan}
    clocks: dict[tuple[str, ...], tuple[float, float]] = {}
    for row, part in enumerate(parts):
        try:
            if part[0] not in days:
                days[part[0]] = _day(part[0], order)
            if part[1:] not in clocks:
                clocks[part[1:]] = _clock(*part[1:])
        except ValueError as error:
            raise sheet.error(row, f'"{cells[row]}" is not a date or a time: {error}') from None
    midnights = np.array([days[part[0]] for part in parts]) * DAY
    seconds, offsets = np.array([clocks[part[1:]] for part in parts]).T
    if (undated := np.isnan(midnights)).all():
        return Stamps(seconds % DAY, offsets, dated=False)
    # A date holds for the rows under it, for as long as their clock runs on in the same direction.
    midnights = midnights[np.maximum.accumulate(np.where(undated, 0, np.arange(len(cells))))]
    steps = np.diff(seconds, prepend=seconds[0])
    forwards = 1 if np.sign(steps[undated]).sum() >= 0 else -1
    if (lost := np.isnan(midnights) | (undated & (forwards * steps < -HOUR))).any():
        raise sheet.error(int(lost.argmax()), f'"{cells[lost.argmax()]}" has no date, though other rows do')
    return Stamps(midnights + seconds, offsets, dated=True)


def _match(cell: str) -> re.Match[str] | None:
    match = _STAMP.fullmatch(cell) if len(cell) < 100 else None
    return match if match and (match["date"] or match["time"]) else None


def _are_spans(parts: list[tuple[str, ...]]) -> bool:
    """Whether what follows the dash in "07:00-08:00" is an end. As UTC offsets, there would be two at most."""
    ends = {part[4] for part in parts}
    if not all(end and end.startswith("-") for end in ends):
        return False
    return len(ends) > 2 or (len(ends) == 2 == len(parts) and parts[0][4] == f"-{parts[1][1]}")


def _order(name: str, dates: list[str], date_format: str | None, how_to_say: str) -> str:
    """Whether "01/02/03" is "dmy", "mdy" or "ymd"."""
    if date_format:
        order = "".join(dict.fromkeys(re.findall("[dmy]", re.sub("%[HMSI]", "", date_format).lower())))
        if order not in ("dmy", "mdy", "ymd"):
            raise InputError(f'"{date_format}" is not a date format: write DD/MM/YYYY, MM/DD/YYYY or YY/MM/DD')
        return order
    found = [match for text in dates if (match := re.match(r"(\d\d?)([-/.])\s?(\d+)", text))]
    short = [match for text in dates if (match := re.fullmatch(r"(\d\d)\D+\d+\D+(\d\d)", text))]
    if len({match[2] for match in short}) > len({match[1] for match in short}):  # more years than days
        fix = f"give the format, such as YY/MM/DD or DD/MM/YY, {how_to_say}"
        raise InputError(f'{name}: year and day cannot be told apart in dates such as "{short[0].string}": {fix}')
    day_unlike_month = [match for match in found if int(match[1]) != int(match[3])]
    for match in day_unlike_month:
        if max(int(match[1]), int(match[3])) > 12:
            return "dmy" if int(match[1]) > 12 else "mdy"
    if day_unlike_month and day_unlike_month[0][2] != ".":  # nobody puts the month first between dots
        fix = f"give the format, DD/MM/YYYY or MM/DD/YYYY, {how_to_say}"
        raise InputError(
            f'{name}: day and month cannot be told apart in dates such as "{day_unlike_month[0].string}": {fix}'
        )
    return "dmy"


def _day(text: str, order: str) -> float:
    """Days since 1970. NaN for the day zero that a spreadsheet puts before a bare time."""
    numbers = re.findall(r"\d+", text)
    if name := re.search(_MONTH, text.lower()):
        numbers, order = [numbers[0], str(_MONTHS.index(name[0][:3]) + 1), numbers[1]], "dmy"
    elif len(numbers[0]) > 2:
        numbers, order = numbers if len(numbers) > 1 else [text[:4], text[4:6], text[6:]], "ymd"
    elif order == "ymd" and len(numbers[2]) > 2:
        raise ValueError("the date format puts the year first")
    year, month, day = (int(numbers[order.index(letter)]) for letter in "ymd")
    if year <= 99:
        year += 2000 if year < 70 else 1900
    if year in (1899, 1900):
        return np.nan
    if not 1970 < year < 2100:
        raise ValueError(f"the year {year} is out of range")
    return (date(year, month, day) - _EPOCH.date()).days


def _clock(time: str | None, half: str | None, zone: str | None, offset: str | None) -> tuple[float, float]:
    """Seconds since midnight, and ahead of UTC."""
    match = re.fullmatch(r"(\d\d?)\D?(\d\d)?\D?(\d\d(?:\.\d+)?)?", (time or "0").replace(",", "."))
    hour, minute, second = (float(part or 0) for part in match.groups()) if match else (25, 0, 0)
    if half and hour <= 12:
        hour = hour % 12 + (12 if half.lower() == "p" else 0)
    seconds = round(hour * HOUR + minute * 60 + second)
    if minute >= 60 or second >= 60 or seconds > DAY:
        raise ValueError("the clock has no such time")
    if not offset:
        return seconds, _OFFSETS[zone.lower()] * HOUR if zone else np.nan
    digits = offset[1:].replace(":", "")
    ahead = int(digits) * HOUR if len(digits) < 3 else int(digits[:-2]) * HOUR + int(digits[-2:]) * 60
    return seconds, -ahead if offset[0] == "-" else ahead
