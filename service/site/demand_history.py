"""Files of past demand: forecast on their own, or turned into the zone factors that the service learns from."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from adapters.tables.history import read_series
from adapters.tables.measured_series import MeasuredSeries, on_common_times
from domain.arrays import Floats
from domain.clock import DAY, HOUR, WEEK, ModelClock, iso
from domain.errors import InputError
from domain.series import Steps
from domain.site import Site
from domain.site.section import check_timezone
from domain.text import did_you_mean
from domain.units import unit_size
from estimation.forecast.calendar import Calendar
from estimation.forecast.series_forecast import forecast_series
from hydraulics.network import Network
from hydraulics.zones import zone_demands

MAX_HOURS = 744
_SLOTS = np.array([5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440]) * 60
_RECENT_ROWS = 200  # tell the step, in case the logger's has changed
_LIKELY_FACTORS = 0.3, 3.0  # a median outside these is a wrong unit or column
_LEAST_SHARE_OF_PEAK = 0.02  # of a zone's highest modelled demand
_SHORTEST_SAMPLE_STEP = 300  # s, between samples of the model's demand within an hour


@dataclass(frozen=True, eq=False)
class HistoryForecast:
    """A forecast with its 80% band, in the history's own unit. Each array has a value for each time."""

    times: Floats  # seconds since 1970, UTC
    mean: Floats
    low: Floats
    high: Floats
    timezone: str
    notes: tuple[str, ...]  # for the user

    def to_csv(self) -> str:
        rows = zip(self.times, self.mean, self.low, self.high, strict=True)
        lines = [f"{iso(time, self.timezone)},{mean:.6g},{low:.6g},{high:.6g}" for time, mean, low, high in rows]
        return "\n".join(["time,mean,low,high", *lines, ""])


def forecast_history(
    path: Path,
    column: str,
    timezone: str,
    hours: float,
    country: str | None,
    holidays: Sequence[str],
    date_format: str | None,
) -> HistoryForecast:
    """Forecast one column of a file, `hours` on from its last row. `watermaster.forecast` describes the parameters."""
    if not 0 < hours <= MAX_HOURS:
        raise InputError(f"--hours must be above 0 and at most {MAX_HOURS}, not {hours:g}")
    try:
        timezone = check_timezone(timezone)
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    calendar = Calendar(timezone, country, map(_day, holidays))
    history = read_series(path, [column], timezone, date_format)
    times, values = _at_even_steps(history.series[column])
    known = times[np.isfinite(values)] if np.isfinite(values).any() else times[:1]
    step = round(float(np.median(np.diff(times[-_RECENT_ROWS:])))) if len(times) > 1 else 0
    if not step or known[-1] - known[0] + step < DAY - HOUR:
        raise InputError(f'{path.name} has less than a day of numbers in "{column}", which is too little to forecast')
    if step > DAY + HOUR:
        raise InputError(f"{path.name} has a row every {step / DAY:.0f} days: a forecast needs at least one a day")
    ahead = _following(float(times[-1]), step, hours, timezone)
    nearest_slot = int(_SLOTS[np.abs(np.log(_SLOTS / step)).argmin()])
    forecast = forecast_series(times, values, ahead, nearest_slot, calendar)

    notes = [*history.notes, f"Public holidays: {calendar.country or 'none'}. Change them with --country."]
    if known[-1] - known[0] + step < 2 * WEEK - HOUR:
        notes.append("There are under two weeks of history, so weekends and the band are rough.")
    if times[-1] - known[-1] >= DAY:
        notes.append(f'The last number in "{column}" is from {iso(known[-1], timezone)}, so the band is too narrow.')
    return HistoryForecast(ahead, forecast.mean, forecast.low, forecast.high, timezone, tuple(notes))


def imported_factors(site: Site, network: Network | None, clock: ModelClock) -> dict[str, Steps]:
    """The site's `[forecast] history` over the model's own demand, by zone and hour. Columns of one zone add up."""
    section = site.forecast
    if section.history is None or network is None:
        return {}
    zones = {node: _zone_of(node, network) for node in section.columns}
    history = read_series(section.history, list(section.columns.values()), site.timezone, section.date_format)
    even = [MeasuredSeries(*_at_even_steps(series), series.header) for series in history.series.values()]
    times, on_times = on_common_times(even)
    values = dict(zip(history.series, on_times, strict=True))
    hours, place = np.unique(times // HOUR * HOUR, return_inverse=True)
    within = range(0, HOUR, min(max(network.pattern_step, _SHORTEST_SAMPLE_STEP), HOUR))
    starts = np.array([clock.model_second(hour) for hour in hours])
    modelled = np.mean([zone_demands(network, starts + offset) for offset in within], axis=0)
    factors = {}
    for zone in dict.fromkeys(zones.values()):
        columns = [column for node, column in section.columns.items() if zones[node] == zone]
        flows = np.sum([values[column] for column in columns], axis=0) * unit_size("flow", section.unit)
        known = np.isfinite(flows)
        counts = np.bincount(place, known)
        # Where the model draws next to nothing, no factor can stand for the flow.
        usable = (counts > 0) & (modelled[:, zone] > _LEAST_SHARE_OF_PEAK * modelled[:, zone].max())
        ratios = np.bincount(place, np.where(known, flows, 0))[usable] / counts[usable] / modelled[usable, zone]
        typical, name = float(np.median(ratios)) if len(ratios) else 0.0, network.zones.names[zone]
        if not _LIKELY_FACTORS[0] <= typical <= _LIKELY_FACTORS[1]:
            raise InputError(
                f"forecast.history: {' + '.join(columns)} is {typical:.2g} times the model's demand in zone {name}. "
                f"Is forecast.unit right ({section.unit}), and do these columns cover the whole zone?"
            )
        factors[name] = Steps(hours[usable], ratios)
    return factors


def _at_even_steps(series: MeasuredSeries) -> tuple[Floats, Floats]:
    """A series that was logged on change has most rows where it moves most, so it is averaged over time instead."""
    recent = MeasuredSeries(series.times[-_RECENT_ROWS:], series.values[-_RECENT_ROWS:], series.header)
    if series.is_polled or recent.is_polled or series.usual_step > DAY / 2:
        return series.times, series.values
    step = HOUR if series.usual_step > HOUR / 4 else HOUR / 4
    edges = step * np.arange(series.times[0] // step, series.times[-1] // step + 2)
    return edges[:-1], series.means(edges)


def _zone_of(node: str, network: Network) -> int:
    if node not in network.node_index:
        raise InputError(f'forecast.columns: the network has no node "{node}"{did_you_mean(node, network.node_ids)}')
    if (zone := int(network.zones.of_node[network.node_index[node]])) < 0:
        raise InputError(f'forecast.columns: no customer shares a zone with node "{node}"')
    return zone


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InputError(f'--holiday "{text}" is not a date: write it like 2025-12-24') from None


def _following(last: float, step: int, hours: float, timezone: str) -> Floats:
    """The times of the next rows. Steps of over an hour keep to the local clock when it changes."""
    numbers = np.arange(1, np.ceil(hours * HOUR / step) + 1)
    if step <= HOUR:
        return last + step * numbers
    local = datetime.fromtimestamp(last, ZoneInfo(timezone))
    return np.array([(local + timedelta(seconds=step * number)).timestamp() for number in numbers])
