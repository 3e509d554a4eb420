"""New leaks: a district that begins to take more than it usually does."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from domain.arrays import Floats
from domain.clock import DAY, HOUR, WEEK
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation.diagnosis.districts import District, find_districts
from estimation.diagnosis.excess_use import Comparison, Excess, UseHistory, compare, residuals, strongest_excess
from estimation.diagnosis.hourly_use import HourlyUse, SampleLog
from estimation.diagnosis.suspicion import LEAK, Suspicion
from estimation.forecast.calendar import SATURDAY, Calendar
from estimation.state.estimate import Estimate
from hydraulics.network import Network

CHANCE = 3e-4  # nominal, that an hour's test in any district passes with nothing wrong; tuned on real demand
_WINDOWS = 2, 3, 4, 6, 9, 12, 18, 24  # hours
_DAYS_KEPT = 21
_LONGEST_WAIT = 2 * HOUR  # for the samples that close an hour
_LEAST_FLOW = 5e-4  # m3/s
_METER_HOURS = 2  # for which a pump is sure to have run, once its meter is suspected
_SUSPECT = 0.8  # of the threshold
_GENERAL_DISTRICTS, _GENERAL = 2, 0.5  # so many others, at this much of the threshold and of the rise, mean weather
_OVER_FOR, _OVER = 8, 0.5  # hours in most of which the excess must be under this share of what was reported
_BECOMES_USUAL = WEEK


@dataclass
class _Watch:
    district: District
    hours: dict[int, tuple[float, float, float, float]]  # the columns of `UseHistory`, by local hour since 1970
    suspicion: Suspicion | None = None
    onset: int = 0  # the local hour
    flow: float = 0.0  # m3/s, as reported
    closed_until: float | None = None
    compared: Comparison | None = None
    excess: Excess | None = None
    first: int = 0  # the local hour at which the arrays of `compared` begin


class LeakDetector:
    """Give it every scan and every estimate. It uses the model for its layout and patterns, and never solves it."""

    def __init__(self, site: Site, network: Network, commanded: Sequence[str] = ()) -> None:
        self._network = network
        self._calendar = Calendar(site.timezone, site.forecast.country, site.forecast.holidays)
        self._least_share = site.estimation.gap_percent / 100
        self._windows = [hours for hours in _WINDOWS if hours <= max(site.estimation.gap_after / HOUR, _WINDOWS[0])]
        self.districts = find_districts(network, site.sensors, commanded)
        self.chance = CHANCE
        self._watches = [_Watch(district, {}) for district in self.districts]
        self._unmetered = [district.name for district in self.districts if not district.meters]
        self._readings = SampleLog(tag for district in self.districts for tag in district.tags)
        self._estimates = SampleLog(self._unmetered)
        self._time = -np.inf

    def scan(self, now: float, readings: Iterable[Reading]) -> None:
        if now < self._time:  # the clock went back, so its hours will come again
            self._readings.clear()
            self._estimates.clear()
            for watch in self._watches:
                watch.closed_until = None
        self._time = now
        self._readings.add_readings(now, readings)

    def review(self, estimate: Estimate) -> list[Suspicion]:
        """Close the hours that have ended, and test each district that has a new one."""
        now = estimate.state.time
        for zone in self._unmetered:
            unknown = zone in estimate.unobservable_zones
            self._estimates.add(zone, now, np.nan if unknown else estimate.zone_uses.get(zone, np.nan))
        ends = [
            (watch, end) for watch in self._watches if (end := self._close_hours(watch, estimate.state)) is not None
        ]
        ends = [(watch, end) for watch, end in ends if self._compare(watch, end)]
        for watch, _ in ends:
            watch.excess = self._test(watch)
        for watch, end in ends:
            if watch.excess and self._stands_out(watch.excess):
                watch.suspicion = _suspicion(watch.district, watch.excess, end)
                watch.onset, watch.flow = self._hour(end) + 1 - watch.excess.hours, watch.excess.flow
        return [watch.suspicion for watch in self._watches if watch.suspicion]

    def meter_error(self, tag: str, since: float) -> float | None:
        """The m3/s by which a meter would have read high just after `since`, if it alone explained a balance."""
        for watch in sorted(self._watches, key=lambda watch: -watch.district.meters.get(tag, 0.0)):
            if watch.compared and tag in watch.district.meters:
                first = max(self._hour(since + HOUR) - watch.first, 0)
                errors = watch.compared.errors[first : first + _METER_HOURS]
                if not np.isnan(errors).all():
                    return watch.district.meters[tag] * float(np.nanmean(errors))
        return None

    def _close_hours(self, watch: _Watch, state: State) -> float | None:
        """Returns the end of the last hour that was given a balance, if any was."""
        district, now, last = watch.district, state.time, None
        log, names = (self._readings, district.tags) if district.meters else (self._estimates, [district.name])
        if watch.closed_until is None or now - watch.closed_until > DAY:
            watch.closed_until = now - self._local(now) % HOUR
        while log.reaches(names, end := watch.closed_until + HOUR) or now >= end + _LONGEST_WAIT:
            watch.closed_until = end
            found = log.metered_use(district, end) if district.meters else log.estimated_use(district.name, end)
            if found:
                self._keep(watch, end, state.model_second - (now - end), found)
                last = end
        return last

    def _keep(self, watch: _Watch, end: float, model_second: float, found: HourlyUse) -> None:
        seconds = [model_second - HOUR * share for share in (0.125, 0.375, 0.625, 0.875)]
        modelled = sum(watch.district.modelled_use(self._network, second) for second in seconds) / len(seconds)
        hour = self._hour(end)
        watch.hours[hour] = found.use, found.inflow, found.variance, modelled
        first = 24 * (hour // 24 - _DAYS_KEPT)
        watch.hours = {each: row for each, row in watch.hours.items() if first <= each <= hour}

    def _compare(self, watch: _Watch, end: float) -> bool:
        """Bring the residuals up to date. True if they are to be tested."""
        hour, first_day = self._hour(end), min(watch.hours) // 24
        days, first = np.arange(first_day, hour // 24 + 1), 24 * first_day
        columns = np.zeros((24 * len(days), 4))
        columns[:, 0] = np.nan
        columns[np.array(list(watch.hours)) - first] = list(watch.hours.values())
        use, inflow, variance, modelled = columns.T
        history = UseHistory(use, inflow, variance, modelled, self._calendar.kinds(days)[0] >= SATURDAY)
        watch.excess = None
        if watch.suspicion and watch.suspicion.confirmed:
            watch.compared = None
            self._follow(watch, history, hour - first, watch.onset - first)
        else:
            watch.suspicion, watch.compared, watch.first = None, compare(history, hour - first), first
        return watch.compared is not None

    def _test(self, watch: _Watch) -> Excess | None:
        assert watch.compared
        elsewhere, chance = self._elsewhere(watch, len(watch.compared.errors)), self.chance / len(self._watches)
        return strongest_excess(watch.compared, elsewhere, self._windows, chance)

    def _stands_out(self, excess: Excess) -> bool:
        others = [watch.excess for watch in self._watches if watch.excess and watch.excess is not excess]
        alike = sum(other.strength >= _GENERAL and other.share >= _GENERAL * excess.share for other in others)
        large = excess.share >= self._least_share and excess.flow >= _LEAST_FLOW
        return excess.strength >= _SUSPECT and large and alike < _GENERAL_DISTRICTS

    def _elsewhere(self, watch: _Watch, hours: int) -> Floats:
        """The median of the other districts' relative residuals, in each of this one's hours."""
        rows = [
            np.interp(watch.first - other.first + np.arange(hours), np.arange(len(shares)), shares, np.nan, np.nan)
            for other in self._watches
            if other is not watch and other.compared and len(shares := other.compared.shares)
        ]
        ordered = np.sort(rows or [np.full(hours, np.nan)], axis=0)  # NaN comes last
        count, columns = (~np.isnan(ordered)).sum(axis=0), np.arange(hours)
        return (ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2

    def _follow(self, watch: _Watch, history: UseHistory, now: int, onset: int) -> None:
        """A leak lasts until the use is back at what it was before, or until it has become the usual."""
        assert watch.suspicion
        reference = ~np.isnan(history.use) & (np.arange(len(history.use)) < onset)
        if now < onset or not reference.any():
            watch.suspicion = None
        elif (now - onset) * HOUR >= _BECOMES_USUAL:
            watch.hours = {hour: row for hour, row in watch.hours.items() if hour >= watch.onset}
            watch.suspicion = replace(watch.suspicion, accepted=True, confirmed=False)
        else:
            recent = residuals(history, reference)[0][max(now + 1 - _OVER_FOR, onset) : now + 1]
            recent = recent[~np.isnan(recent)]
            if len(recent) > _OVER_FOR / 2 and np.quantile(recent, 0.75) < _OVER * watch.flow:
                watch.suspicion = None

    def _local(self, time: float) -> float:
        return float(self._calendar.wall_times(np.array([time]))[0])

    def _hour(self, end: float) -> int:
        return int(self._local(end - HOUR / 2) // HOUR)


def _suspicion(district: District, excess: Excess, end: float) -> Suspicion:
    source = "By its meters and gauges" if district.meters else "By the estimate"
    others = ", ".join(sorted(district.zones - {district.name}))
    place = f"{district.name} (with {others})" if others else district.name
    evidence = (
        f"Zone {place} has drawn "
        f"{1000 * excess.flow:.1f} L/s more than usual for {excess.hours} h: look for a leak or a large draw. "
        f"{source}, that is {excess.share:.0%} of its mean use, and "
        f"{excess.flow / excess.scatter:.0f} times its usual scatter"
    )
    since, confirmed = end - excess.hours * HOUR, excess.strength >= 1
    return Suspicion(LEAK, district.name, since, district.zones, evidence, confirmed, strength=excess.strength)
