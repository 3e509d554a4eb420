"""OMIE's day-ahead prices for Spain and Portugal, which number the periods of each day."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta

import numpy as np

from adapters.tables.numbers import read_numbers
from adapters.tables.sheet import Sheet
from domain.arrays import Floats
from domain.clock import HOUR
from domain.errors import InputError
from domain.local_time import instant
from domain.text import counted

TIMEZONE = "Europe/Madrid"  # for Portugal's prices too
_COUNT = re.compile(r"\d{1,9}")
_AREAS = {"ES": r"espa|spani", "PT": r"portug"}


def is_omie(sheet: Sheet) -> bool:
    return any(
        re.match(r"(OM(IE|EL)\b.*(mercado|market)|MARGINALPDBC)", row[0], re.IGNORECASE) for row in sheet.rows[:5]
    )


def read_omie(sheet: Sheet, area: str) -> tuple[Floats, Floats]:
    """The start of each period, and its price in EUR per MWh. Several days' files may be joined into one."""
    if area not in _AREAS:
        raise InputError(f'{sheet.name} has no area "{area}": it has ES and PT')
    days = _listed_days(sheet, area) or _reported_days(sheet, area)
    if not days:
        raise InputError(f"{sheet.name} comes from OMIE, but has no marginal prices for {area}")
    times = []
    for day, prices in days.items():
        start, end = (instant(datetime.combine(day + timedelta(k), time()), TIMEZONE) for k in (0, 1))
        if (step := (end - start) / len(prices)) not in (HOUR, HOUR / 4):
            raise InputError(
                f"{sheet.name} has {counted(len(prices), 'price')} for {day}, a day of {(end - start) / HOUR:g} hours"
            )
        times.append(np.arange(start, end, step))
    return np.concatenate(times), np.concatenate(list(days.values()))


def _listed_days(sheet: Sheet, area: str) -> dict[date, Floats]:
    """The `marginalpdbc` layout: year, month, day, period, Portugal's price and Spain's."""
    data = sheet.only(k for k, row in enumerate(sheet.rows) if len(row) > 5 and all(map(_COUNT.fullmatch, row[:4])))
    days: dict[date, dict[int, float]] = {}
    for k, price in enumerate(read_numbers(data, 4 if area == "PT" else 5).tolist()):
        year, month, day, period = map(int, data.rows[k][:4])
        days.setdefault(_date(data, k, year, month, day), {})[period] = price
    for when, prices in days.items():
        if max(prices) != len(prices):
            raise InputError(f"{sheet.name}: the periods of {when} are not numbered from 1 to {len(prices)}")
    return {day: np.array([prices[period] for period in sorted(prices)]) for day, prices in days.items()}


def _reported_days(sheet: Sheet, area: str) -> dict[date, Floats]:
    """The daily report: a title with the date, the periods' numbers, and a row for each series."""
    days: dict[date, Floats] = {}
    day, periods = None, 0
    for k, (label, *cells) in enumerate(sheet.rows):
        if dates := [found for cell in cells if (found := re.fullmatch(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4})", cell))]:
            day = _date(sheet, k, *map(int, reversed(dates[0].groups())))
        elif dates := [found for cell in cells if (found := re.match(r"(\d{4})-(\d\d)-(\d\d)", cell))]:
            day = _date(sheet, k, *map(int, dates[0].groups()))
        elif not label:
            periods = sum(map(bool, cells))
        elif day and periods and re.search(rf"marginal.*({_AREAS[area]})", label, re.IGNORECASE):
            column = Sheet(sheet.name, [[cell] for cell in cells[:periods]], [sheet.lines[k]] * periods, ";")
            days[day] = read_numbers(column, 0) * (10 if "cent/kwh" in label.lower() else 1)
    return days


def _date(sheet: Sheet, row: int, year: int, month: int, day: int) -> date:
    if 1970 < year < 2100:
        with suppress(ValueError, OverflowError):
            return date(year, month, day)
    raise sheet.error(row, f"{day}/{month}/{year} is not a date")
