"""Choosing the day that stands for a long series of prices."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from domain.clock import DAY, HOUR
from domain.local_time import instant
from domain.tariff import DatedPrices, Tariff
from estimation.forecast.calendar import SATURDAY, Calendar

_FEWEST_DAYS = 27  # of prices; a month has enough, even a February with a change of the clocks
_EPOCH = date(1970, 1, 1)


def typical_start(
    prices: DatedPrices, tariff: Tariff, file_start: time, seconds: int, country: str | None
) -> float | None:
    """Find the working day from which a run meets the most ordinary prices.

    A bill follows the mean price and a saving follows its spread, so the run's mean and standard deviation are each
    compared with their median over all working days. Each distance is scaled by its own mean over those days.

    Parameters
    ----------
    prices : DatedPrices
        The series to choose from.
    tariff : Tariff
        It gives the time zone, and the gaps that the run must avoid.
    file_start : time
        The time of day at which the run starts.
    seconds : int
        The length of the run.
    country : str or None
        For public holidays, as in `Calendar`.

    Returns
    -------
    float or None
        The start, in s since 1970. None where the prices are too few to have a typical run.
    """
    first, last, zone = float(prices.times[0]), float(prices.times[-1]), tariff.clock.timezone
    if last - first < max(_FEWEST_DAYS * DAY, 2 * seconds):
        return None
    gaps = np.array(tariff.gaps(first - 2 * DAY, last + 2 * DAY + seconds)).reshape(-1, 2)
    starts = [
        start
        for day in _working_days(first, last, zone, country)
        for start in [instant(datetime.combine(day, file_start), zone)]
        if first <= start and not ((gaps[:, 0] < start + seconds) & (gaps[:, 1] > start)).any()
    ]
    if not starts:
        return None
    steps, edges = prices.steps(first, last, tariff.clock), np.append(np.arange(0, seconds, HOUR), seconds)
    hourly = np.array([steps.means(start + edges) for start in starts])
    features = np.column_stack([hourly.mean(axis=1), hourly.std(axis=1)])
    distances = np.round(abs(features - np.median(features, axis=0)), 9)
    scales = np.where(distances.any(axis=0), distances.mean(axis=0), 1.0)
    return starts[int(np.linalg.norm(distances / scales, axis=1).argmin())]


def _working_days(first: float, last: float, zone: str, country: str | None) -> list[date]:
    """The days from Christmas Eve to 2 January are left out, even where no holidays are known."""
    ends = [(datetime.fromtimestamp(moment, ZoneInfo(zone)).date() - _EPOCH).days for moment in (first, last)]
    numbers = np.arange(ends[0], ends[1] + 1)
    weekdays, unusual = Calendar(zone, country).kinds(numbers)
    days = (_EPOCH + timedelta(number) for number in numbers[(weekdays < SATURDAY) & ~unusual].tolist())
    return [day for day in days if (1, 2) < (day.month, day.day) < (12, 24)]
