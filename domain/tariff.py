"""What energy and water cost at any time, from whichever kind of price list a site has."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from domain.arrays import Floats, Ints
from domain.clock import DAY, HOUR, ModelClock, iso
from domain.local_time import wall_times
from domain.meter import Meter, MeterTerms
from domain.prices import Prices
from domain.series import Steps
from domain.text import counted

_QUARTER = HOUR // 4  # clocks change, and markets settle, on quarter hours
_LIKE_DAYS_TRIED = 10


@dataclass(frozen=True, eq=False)
class RepeatingPrices:
    """`values[i]` holds from `seconds[i]` of each cycle: a day by the clock, or a pattern of the network file."""

    seconds: Floats
    values: Floats
    cycle: int = DAY
    pattern_start: int | None = None  # None: the cycle starts at midnight
    description: str = ""

    def steps(self, start: float, end: float, clock: ModelClock) -> Steps:
        lead = clock.start_clock if self.pattern_start is None else self.pattern_start
        # A live site's model time jumps at daylight saving and each Monday, so try each origin that it has.
        quarters = _grid(start, end, _QUARTER)
        origins = {round(time) - clock.model_second(round(time)) for time in (*quarters, end)}
        knots = [quarters, np.array([*origins], float)]
        for origin in origins:
            cycles = np.arange((start - origin + lead) // self.cycle, (end - origin + lead) // self.cycle + 1)
            knots.append((origin - lead + cycles[:, None] * self.cycle + self.seconds).ravel())
        times = _within(np.concatenate(knots), start, end)
        into_cycle = (np.array([clock.model_second(time) for time in times.tolist()]) + lead) % self.cycle
        return _changes_only(times, self.values[np.searchsorted(self.seconds, into_cycle, "right") - 1])


@dataclass(frozen=True)
class Rate:
    price: float
    start: int = 0  # minutes after midnight
    end: int = 0  # equal to `start` for the whole day
    days: tuple[int, ...] = tuple(range(1, 8))  # Monday is 1
    months: tuple[int, ...] = tuple(range(1, 13))


@dataclass(frozen=True)
class CalendarPrices:
    """Rates by local time, weekday and month. The last that fits holds; where none does, the price is NaN."""

    rates: tuple[Rate, ...]
    description: str = ""
    holidays: tuple[int, ...] = ()  # days since 1970, which count as Sundays

    @property
    def depends_on_date(self) -> bool:
        return any(len(rate.days) < 7 or len(rate.months) < 12 for rate in self.rates)

    def steps(self, start: float, end: float, clock: ModelClock) -> Steps:
        times = _grid(start, end, 60)
        local = wall_times(times, clock.timezone).astype(np.int64)
        minutes, days = local % DAY // 60, _weekday(local // DAY) + 1
        days[np.isin(local // DAY, self.holidays)] = 7
        months = local.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
        values = np.full(len(times), np.nan)
        for rate in self.rates:
            hours = (minutes - rate.start) % 1440 <= (rate.end - rate.start - 1) % 1440
            values[hours & np.isin(days, rate.days) & np.isin(months, rate.months)] = rate.price
        return _changes_only(times, values)


@dataclass(frozen=True, eq=False)
class DatedPrices:
    """`values[i]` holds from `times[i]` to the next. NaN is a gap, and the last value is always NaN.

    A like day stands in for a gap: the nearest working day, Saturday or Sunday that has a price at that time.
    """

    times: Floats
    values: Floats
    description: str = ""
    timezone: str = "UTC"  # of the market's days
    earlier: "RepeatingPrices | CalendarPrices | None" = None  # holds before the first time, in place of a like day

    def steps(self, start: float, end: float, clock: ModelClock) -> Steps:
        if self.earlier and start < self.times[0]:
            before = self.earlier.steps(start, min(end, self.times[0]), clock)
            if end <= self.times[0]:
                return before
            after = self.steps(self.times[0], end, clock)
            return _changes_only(np.append(before.times, after.times), np.append(before.values, after.values))
        times = _within(np.append(self.times, _grid(start, end, _QUARTER)), start, end)
        values = self._known(times)
        if (missing := np.isnan(values)).any():
            values[missing] = self._like_day(times[missing], clock.timezone)
        return _changes_only(times, values)

    def gaps(self, start: float, end: float) -> list[tuple[float, float]]:
        """The spans between `start` and `end` for which a like day stands in."""
        edges = np.concatenate([[-np.inf], self.times, [np.inf]])
        missing = np.append(self.earlier is None, np.isnan(self.values))
        bounds = np.clip(edges[np.flatnonzero(np.diff(missing, prepend=False, append=False))], start, end)
        return [(first, last) for first, last in bounds.reshape(-1, 2).tolist() if last > first]

    def over(self, old: "EnergyPrices") -> "DatedPrices":
        """These prices, with `old` for the times before them and, if it is dated, for their gaps."""
        if not isinstance(old, DatedPrices):
            return replace(self, earlier=old)
        times = np.union1d(self.times, old.times)
        values = self._known(times)
        values = np.where(np.isnan(values), old._known(times), values)
        return replace(self, times=times, values=values, earlier=old.earlier)

    def _known(self, times: Floats) -> Floats:
        return self.values[np.searchsorted(self.times, times, "right") - 1]  # before the first is the closing NaN

    def _like_day(self, times: Floats, timezone: str) -> Floats:
        priced = self.times[~np.isnan(self.values)]
        noons = np.unique(priced // (DAY / 4)) * (DAY / 4)
        known_days = np.unique(wall_times(np.append(noons, priced[[0, -1]]), timezone).astype(np.int64) // DAY)
        kinds = np.maximum(_weekday(known_days), 4)
        local, zone = wall_times(times, timezone).astype(np.int64), ZoneInfo(timezone)
        values = np.full(len(times), np.nan)
        for day in np.unique(local // DAY):
            order = np.lexsort((known_days > day, abs(known_days - day), kinds != max(_weekday(day), 4)))
            for like in known_days[order][:_LIKE_DAYS_TRIED]:
                if not len(wanted := np.flatnonzero((local // DAY == day) & np.isnan(values))):
                    break
                moments = (local[wanted] + (like - day) * DAY).astype("datetime64[s]").tolist()
                values[wanted] = self._known(np.array([at.replace(tzinfo=zone).timestamp() for at in moments]))
        return np.nan_to_num(values, nan=float(np.nanmean(self.values)))


EnergyPrices = RepeatingPrices | CalendarPrices | DatedPrices


@dataclass(frozen=True)
class MeterTariff:
    """A meter's terms, with the kW of what else lies behind it. Those series are kept as prices are."""

    terms: MeterTerms
    load: EnergyPrices | None = None
    solar: EnergyPrices | None = None

    def over(self, start: float, end: float, clock: ModelClock) -> Meter:
        parts = [(sign, kw.steps(start, end, clock)) for sign, kw in ((1, self.load), (-1, self.solar)) if kw]
        other = None
        if parts:
            times = np.unique(np.concatenate([steps.times for _, steps in parts]))
            other = Steps(times, np.sum([sign * steps.at(times) for sign, steps in parts], axis=0))
        return self.terms.over(start, end, clock.timezone, other)


@dataclass(frozen=True)
class Tariff:
    clock: ModelClock
    energy: EnergyPrices
    by_pump: Mapping[str, EnergyPrices] = field(default_factory=dict)
    contracted: frozenset[str] = frozenset()  # pumps whose own tariff an upload leaves alone
    lost_water: float = 0.0
    by_source: Mapping[str, float] = field(default_factory=dict)
    peak: float = 0.0
    peak_paid_kw: float = 0.0
    meters: tuple[MeterTariff, ...] = ()
    currency: str = ""

    @property
    def sources(self) -> list[EnergyPrices]:
        return list(dict.fromkeys([self.energy, *self.by_pump.values()]))

    def prices(self, start: float, end: float) -> Prices:
        """Valid from `start` to `end`."""
        steps = {source: source.steps(start, end, self.clock) for source in self.sources}
        by_pump = {pump: steps[source] for pump, source in self.by_pump.items()}
        return Prices(
            steps[self.energy],
            by_pump,
            self.lost_water,
            self.by_source,
            self.peak,
            self.peak_paid_kw,
            tuple(meter.over(start, end, self.clock) for meter in self.meters),
            self.currency,
        )

    def gaps(self, start: float, end: float) -> list[tuple[float, float]]:
        """The spans between `start` and `end` that dated prices do not cover."""
        dated = [source for source in self.sources if isinstance(source, DatedPrices)]
        return sorted({gap for source in dated for gap in source.gaps(start, end)})

    def stand_in(self, start: float, end: float) -> str | None:
        """A sentence that says so, if a like day stands in for any price between `start` and `end`."""
        if not (gaps := self.gaps(start, end)):
            return None
        first, last = (iso(time, self.clock.timezone) for time in gaps[0])
        more = f", and in {counted(len(gaps) - 1, 'more gap')}" if len(gaps) > 1 else ""
        return f"There are no prices from {first} to {last}{more}: those of a like day stand in."

    def with_upload(self, upload: EnergyPrices) -> Self:
        """Dated prices take over from their first time on, and add to earlier dated ones. Others replace all."""
        if not isinstance(upload, DatedPrices):
            return replace(self, energy=upload, by_pump={pump: self.by_pump[pump] for pump in self.contracted})
        by_pump = {pump: old if pump in self.contracted else upload.over(old) for pump, old in self.by_pump.items()}
        return replace(self, energy=upload.over(self.energy), by_pump=by_pump)


def _grid(start: float, end: float, step: int) -> Floats:
    return _within(np.arange(start // step * step, end, step, dtype=float), start, end)


def _within(times: Floats, start: float, end: float) -> Floats:
    """`start`, and the times between it and `end`, in order."""
    return np.union1d([start], times[(times > start) & (times < end)])


def _weekday(days: Ints) -> Ints:
    return (days + 3) % 7  # 1 January 1970 was a Thursday


def _changes_only(times: Floats, values: Floats) -> Steps:
    keep = np.append(True, values[1:] != values[:-1])
    return Steps(times[keep], values[keep])
