"""Price files: a daily table, a dated table, or a market's export."""

import re
from datetime import datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from adapters.tables import omie
from adapters.tables.market_documents import parse_market_document
from adapters.tables.markets import main_rows, market_of
from adapters.tables.numbers import read_numbers
from adapters.tables.price_choice import KWH_PER_MWH, one_area, option_hint, per_kwh, price_column
from adapters.tables.sheet import MAX_MEGABYTES, Sheet, read_sheet
from adapters.tables.timed_table import TimedTable, timed_table
from adapters.tables.times import read_stamps
from domain.arrays import Floats
from domain.clock import DAY, HOUR, iso
from domain.errors import InputError
from domain.local_time import instant
from domain.site.tariff import PriceFileSection
from domain.tariff import DatedPrices, RepeatingPrices
from domain.user_file import read_user_file

_KIND_OF_DAY = re.compile(r"\b(week ?(day|end)s?|mon(day)?|sat(urday)?|sun(day)?|winter|summer)\b", re.IGNORECASE)
_MAX_PERIOD_GAP = 60  # s between a daily price's end and the next one's start, so that 06:59 meets 07:00
_MIN_REGULAR_SHARE = 0.75  # of the steps between rows, for a table to count as a market's


def read_price_file(path: Path, how: PriceFileSection, timezone: str | None) -> RepeatingPrices | DatedPrices:
    return parse_prices(read_user_file(path, "the price file", MAX_MEGABYTES), path.name, how, timezone)


def parse_prices(data: bytes, name: str, how: PriceFileSection, timezone: str | None) -> RepeatingPrices | DatedPrices:
    """Read energy prices from the contents of a CSV or xlsx file.

    Parameters
    ----------
    name : str
        The file's name, for messages.
    how : PriceFileSection
        What the user says of the file: its area, column, unit, time zone and date format, and a surcharge.
    timezone : str or None
        The site's IANA zone, if it has one.

    Returns
    -------
    RepeatingPrices or DatedPrices
        Prices per kWh, with the surcharge added. Their `description` says how they were read.
    """
    if document := parse_market_document(data, name, how):
        return document
    sheet = read_sheet(data, name)
    if omie.is_omie(sheet):
        country = (how.area or ("PT" if timezone == "Europe/Lisbon" else "ES")).upper()
        times, values = omie.read_omie(sheet, country)
        read_as = f"OMIE, area {country} (of ES and PT), EUR per MWh, times in {omie.TIMEZONE}"
        return _dated(sheet.name, times, values / KWH_PER_MWH + how.surcharge, read_as, omie.TIMEZONE)
    table = timed_table(sheet)
    market = market_of(table)
    table, area = one_area(main_rows(table), how.area)
    column = table.find(how.column) if how.column else price_column(table, market, how.area)
    stamps = table.stamps(how.date_format or market.date_format, "as --date-format or, in a site file, as date_format")
    values, unit = per_kwh(table, column, read_numbers(table.data, column), market, how.unit, stamps.dated)
    values = values + how.surcharge
    if not stamps.dated:
        if table.times_are_ends:
            raise _ends_refused(table)
        if how.timezone or table.stated_timezone not in (None, timezone):
            unit += f"; a daily table follows the site's clocks, not {how.timezone or table.stated_timezone}"
        _check_whole_day(table, stamps.seconds)
        return _daily(table.data, stamps.seconds, values, f"{sheet.name}: a daily table in local time, {unit}")
    zone = how.timezone or table.stated_timezone or market.timezone or timezone or "UTC"
    times = stamps.instants(zone)
    _check_times(table.data, times, values, zone)
    clocks = f"times in {zone}" if np.isnan(stamps.offsets).any() else "times with their own UTC offsets"
    if market.stamps_ends or table.times_are_ends:
        times, clocks = _interval_starts(table, times), f"{clocks} that end each interval"
    read_as = f'column "{table.header[column]}", {f"area {area}" if area else "no area named"}, {unit}, {clocks}'
    read_as = f"{market.name}, {read_as}" if market.name else read_as
    return _dated(sheet.name, times, values, read_as, market.timezone or zone)


def _interval_starts(table: TimedTable, ends: Floats) -> Floats:
    """Each interval is as long as the step that leads up to it or, after a gap, as the next regular step."""
    times = np.unique(ends[~np.isnan(ends)])
    steps = np.diff(times)
    repeated = (steps == np.append(0, steps[:-1])) | (steps == np.append(steps[1:], 0)) | (len(steps) == 1)
    regular = np.flatnonzero(repeated & (steps <= HOUR))
    if len(regular) <= len(steps) / 2:
        raise _ends_refused(table)
    nearest = np.searchsorted(regular, np.searchsorted(times, ends) - 1)
    return ends - steps[regular[np.minimum(nearest, len(regular) - 1)]]


def _ends_refused(table: TimedTable) -> InputError:
    fix = "give the time from which each price holds"
    return InputError(f'{table.data.name}: the times under "{table.time_header}" are ends of periods: {fix}')


def _check_times(data: Sheet, times: Floats, values: Floats, zone: str) -> None:
    fix = f"if the file's times are not in {zone}, {option_hint('timezone', 'ZONE')}"
    if (skipped := np.isnan(times) & ~np.isnan(values)).any():
        raise data.error(int(skipped.argmax()), f"the clocks skip this time: {fix}")
    if twice := _priced_twice(times, values):
        raise data.error(twice[1], f"this time has another price on line {data.lines[twice[0]]}: remove one or, {fix}")


def _priced_twice(times: Floats, values: Floats) -> tuple[int, int] | None:
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.argsort(times[rows], kind="stable")]
    clashes = np.flatnonzero((np.diff(times[rows]) == 0) & (np.diff(values[rows]) != 0))
    return (int(rows[clashes[0]]), int(rows[clashes[0] + 1])) if len(clashes) else None


def _check_whole_day(table: TimedTable, starts: Floats) -> None:
    """In a daily table each price holds until the next, on every day. Refuse one that says otherwise."""
    data = table.data
    for cells in map(data.column, range(len(table.header))):
        row = next((k for k, cell in enumerate(cells) if _KIND_OF_DAY.search(cell)), None)
        if row is not None and len(set(cells)) > 1:
            fix = "write prices by day or season as `rates` in a site file"
            raise data.error(row, f'a daily table holds on every day, not only for "{cells[row]}": {fix}')
    if cells := table.end_cells() or []:
        times = np.unique(starts)
        following = times[np.searchsorted(times, starts, "right") % len(times)]
        apart = (following - read_stamps(data, cells, None, "").seconds) % DAY > _MAX_PERIOD_GAP
        if apart.any():
            row = int(apart.argmax())
            raise data.error(row, f"this price ends at {cells[row]}, where no other takes over: cover the day once")


def _daily(data: Sheet, seconds: Floats, values: Floats, description: str) -> RepeatingPrices:
    if np.isnan(values).any():
        raise data.error(int(np.isnan(values).argmax()), "the price is missing, and a daily table needs every one")
    if twice := _priced_twice(seconds, values):
        raise data.error(twice[1], f"this time has another price on line {data.lines[twice[0]]}: remove one")
    seconds, rows = np.unique(seconds, return_index=True)
    return RepeatingPrices(seconds, values[rows], description=description)


def _dated(name: str, times: Floats, values: Floats, read_as: str, zone: str) -> DatedPrices:
    if np.isnan(values).all():
        raise InputError(f"{name} has no prices in it")
    order = np.lexsort((np.isnan(values), times))  # by time, and of equal times a priced row first
    order = order[: np.count_nonzero(~np.isnan(times))]  # times that the clocks skip are NaN, and sort last
    times, first = np.unique(times[order], return_index=True)
    values = values[order][first]
    ends = _ends(times, zone)
    gaps = np.flatnonzero(ends < np.append(times[1:], np.inf))
    times, values = np.insert(times, gaps + 1, ends[gaps]), np.insert(values, gaps + 1, np.nan)
    priced = np.flatnonzero(~np.isnan(values))
    kept = slice(priced[0], priced[-1] + 2)
    span = f"from {iso(times[kept][0], zone)} to {iso(times[kept][-1], zone)}"
    return DatedPrices(times[kept], values[kept], f"{name}: {read_as}, {span}", zone)


def _ends(times: Floats, zone: str) -> Floats:
    """Find when each price ends.

    A market's price lasts one period, so a missing row is a gap. In any other table a price lasts to the next row, and
    the last one to midnight.

    Parameters
    ----------
    times : ndarray, shape (rows,)
        When each price starts, in epoch seconds, rising.
    zone : str
        The IANA zone of that midnight.

    Returns
    -------
    ndarray, shape (rows,)
        Epoch seconds.
    """
    steps = np.diff(times)
    before, after = np.append(0, steps[:-1]), np.append(steps[1:], 0)
    regular = (steps <= HOUR) & ((steps == before) | (steps == after))
    if len(steps) < 2 or regular.mean() < _MIN_REGULAR_SHARE:
        tomorrow = datetime.fromtimestamp(times[-1], ZoneInfo(zone)).date() + timedelta(1)
        return np.append(times[1:], instant(datetime.combine(tomorrow, time()), zone))
    # A row's period is the latest regular step up to that row, or else the first regular step.
    latest_regular = np.maximum.accumulate(np.where(regular, np.arange(len(steps)), regular.argmax()))
    periods = steps[latest_regular]
    before_gap = steps >= 2 * periods
    durations = np.where(before_gap, periods, steps)
    return times + np.append(durations, periods[-1])
