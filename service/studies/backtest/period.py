"""Which part of a record is tested, and how it is cut into days and parts."""

from dataclasses import fields, replace
from datetime import datetime, time, timedelta
from math import ceil
from zoneinfo import ZoneInfo

import numpy as np

from domain.clock import DAY, HOUR, WEEK, iso
from domain.errors import InputError
from domain.local_time import instant
from estimation.calibration.record import Record

PART_DAYS = 7
_SHORTEST, _LONGEST = 12 * HOUR, 366 * DAY
_SHORTEST_DAY = 6 * HOUR  # a shorter first or last day joins its neighbour
_FITTED_ON = 4 * WEEK  # at least, where the record has as much


def tested_period(record: Record, since: str | None, until: str | None, zone: str) -> tuple[float, float]:
    """Its start and end. Raises `InputError`."""
    if len(record.times) < 2:
        raise InputError("the history has too few usable readings to test anything")
    first, last = ceil(record.times[0] / 60) * 60.0, record.times[-1] // 60 * 60.0
    start = first if since is None else _instant("--from", since, zone)
    end = last if until is None else _instant("--to", until, zone)
    held = f"the history runs from {iso(first, zone)} to {iso(last, zone)}"
    if since and until and end <= start:
        raise InputError("--to must come after --from")
    if start < first - DAY or end > last + DAY or start >= last or end <= first:
        raise InputError(f"--from and --to must lie within the record: {held}")
    start, end = max(start, first), min(end, last)
    if not _SHORTEST <= end - start <= _LONGEST:
        raise InputError(
            f"a back-test takes from {_SHORTEST // HOUR} hours to {_LONGEST // DAY} days, not "
            f"{(end - start) / HOUR:,.1f} hours: {held}, and --from and --to choose a part of it"
        )
    return float(start), float(end)


def rows_to_fit(record: Record, start: float, end: float) -> Record:
    """The period with the weeks before it, or failing those, the weeks after it."""
    since = max(min(start, end - _FITTED_ON), record.times[0])
    first, last = np.searchsorted(record.times, [since, max(end, since + _FITTED_ON)])
    rows = slice(max(first - 1, 0), last + 1)
    by_row = (field.name for field in fields(record) if field.name not in ("sensors", "actuators"))
    cut = replace(record, **{name: getattr(record, name)[rows] for name in by_row})
    spanned = np.append(cut.spanned[:-1], False)
    return replace(cut, spanned=spanned, pieces=(*cut.pieces[:-1], record.pieces[rows][-1][:1]))


def day_edges(start: float, end: float, zone: str) -> list[float]:
    """The period's ends, and each local midnight between them."""
    first = datetime.fromtimestamp(start, ZoneInfo(zone)).date()
    dates = (first + timedelta(days) for days in range(1, ceil((end - start) / DAY) + 2))
    midnights = (instant(datetime.combine(date, time()), zone) for date in dates)
    return [start, *(each for each in midnights if start + _SHORTEST_DAY <= each <= end - _SHORTEST_DAY), end]


def part_slices(days: int) -> list[slice]:
    """Nearly equal runs of days. They do not depend on the number of workers, so neither does the result."""
    runs = np.array_split(np.arange(days), ceil(days / PART_DAYS))
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


def _instant(flag: str, text: str, zone: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
        if not 1970 < moment.year < 2100:
            raise ValueError
    except ValueError:
        raise InputError(f'{flag}: "{text}" is not a date: write 2026-03-02, or 2026-03-02T07:00') from None
    return instant(moment, zone) // 60 * 60
