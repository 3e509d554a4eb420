"""A forecast of one measured series, such as a district's inflow, on the local clock and calendar."""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Floats
from domain.clock import DAY
from estimation.forecast.calendar import Calendar
from estimation.forecast.day_ahead import error_quantiles, forecast_rows

_MOST_SLOTS = 60_000  # of history: about seven months at five minutes
_MOST_DAYS = 800
_WIDENING = 0.22  # of the band, each time that the days ahead double
_SKILL_DAYS = 14  # over which the skill is scored


@dataclass(frozen=True, eq=False)
class SeriesForecast:
    """`low` to `high` is an 80% band."""

    mean: Floats
    low: Floats
    high: Floats
    skill: float  # the share of a flat forecast's error that this method has lately avoided


def forecast_series(times: Floats, values: Floats, ahead: Floats, slot: int, calendar: Calendar) -> SeriesForecast:
    """Forecast a series, with an 80% prediction interval.

    Samples are laid on the local clock, so an hour that daylight saving repeats is averaged and one that it skips
    is a gap.

    Parameters
    ----------
    times, values : (samples,) arrays
        The history, in s since 1970 and in any unit. At least one value must be finite.
    ahead : (steps,) array
        The rising instants to forecast, after the history.
    slot : int
        Their spacing in s, which divides a day.
    calendar : Calendar
        The local clock and holidays.

    Returns
    -------
    SeriesForecast
        Arrays of shape (steps,), in the unit of `values`.
    """
    slots = DAY // slot
    known = np.isfinite(values)
    known &= times > times[known][-1] - min(_MOST_SLOTS // slots, _MOST_DAYS) * DAY
    values, wall = values[known], calendar.wall_times(ahead)
    origin = wall.min()
    wanted = np.round((wall - origin) / slot).astype(int)
    places = np.minimum(np.round((calendar.wall_times(times[known]) - origin) / slot).astype(int), -1)
    past_days, days_ahead = -(places.min() // slots), wanted.max() // slots + 1
    cells = (past_days + days_ahead) * slots
    counts = np.bincount(places + past_days * slots, minlength=cells)
    demand = np.bincount(places + past_days * slots, values, cells) / np.where(counts, counts, np.nan)
    demand = demand.reshape(-1, slots)
    dates = (origin + slot * np.arange(-past_days * slots, days_ahead * slots) + slot / 2) // DAY
    weekdays, unusual = calendar.kinds(dates.astype(int).reshape(-1, slots))

    today = past_days + 1
    fitted, weights = forecast_rows(demand[:today], weekdays[:today], unusual[:today])
    errors = demand[:today] - fitted
    errors[0] = np.nan  # the first day is its own forecast
    below, above = error_quantiles(errors, float(np.abs(values).mean()))
    skill = _skill(demand[:past_days], errors[:past_days])
    demand[past_days] = fitted[-1]
    for end in range(today + 1, len(demand) + 1):  # each further day takes the forecasts before it as fact
        demand[end - 1] = forecast_rows(demand[:end], weekdays[:end], unusual[:end], weights)[0][-1]

    day, column = np.divmod(wanted, slots)
    mean, widening = demand[past_days + day, column], 1 + _WIDENING * np.log2(1 + day)
    least = 0.0 if values.min() >= 0 else -np.inf
    low, high = mean + widening * below[column], mean + widening * above[column]
    return SeriesForecast(np.maximum(mean, least), np.maximum(low, least), np.maximum(high, least), skill)


def _skill(demand: Floats, errors: Floats) -> float:
    """The skill score: 1 less the ratio of the recent mean absolute error to that of a constant forecast."""
    days = np.flatnonzero(np.isfinite(errors).any(axis=1))[-_SKILL_DAYS:]
    if len(days) < 2:
        return 0.0
    flat = np.nanmean(np.abs(demand[days] - np.nanmean(demand[days])))
    return float(1 - np.nanmean(np.abs(errors[days])) / flat) if flat > 1e-9 else 0.0
