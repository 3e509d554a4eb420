"""New leaks: a district that begins to take more than it usually does."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from domain.arrays import Floats
from domain.clock import DAY, HOUR, WEEK
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation.diagnosis.districts import District, find_districts
from estimation.diagnosis.excess_use import WINDOWS, Excess, Innovations, StepTest, threshold_for
from estimation.diagnosis.hourly_use import HourlyUse, SampleLog
from estimation.diagnosis.suspicion import LEAK, Suspicion
from estimation.diagnosis.usual_use import LEAST_USE, UsualUse, hour_row
from estimation.forecast.calendar import Calendar
from estimation.state.estimate import Estimate
from hydraulics.network import Network

_LONGEST_WAIT = 2 * HOUR  # for the samples that close an hour
_LEAST_FLOW = 5e-4  # m3/s
_SOUGHT = 2.0  # times the least rise that is reported: the burst to which the test is most sensitive
_FITS_AT_ONCE = 5  # each takes some tens of milliseconds, so a large site's districts take turns
_METER_HOURS = 2  # for which a pump is sure to have run, once its meter is suspected
_SUSPECT = 0.7  # of the threshold
_GENERAL_DISTRICTS, _GENERAL = 2, 0.5  # so many others, with evidence for this much of the rise, mean weather
_OVER_FOR, _OVER = 8, 0.5  # hours in most of which the excess must be under this share of what was reported
_BRIEF = 30  # hours from its onset, within which an alarm that clears has its hours learned
_BECOMES_USUAL = WEEK


@dataclass(frozen=True)
class Sensitivity:
    """The least bursts, in m3/s, that would have been named within six hours in a district's last week.

    Each is None while there are too few hours to tell, or where no burst that was tried is enough.
    """

    district: District
    mean_use: float | None = None
    half_the_time: float | None = None
    nine_in_ten: float | None = None


@dataclass
class _Watch:
    district: District
    sensitivity: Sensitivity
    usual: UsualUse = field(default_factory=UsualUse)
    innovations: Innovations = field(default_factory=Innovations)
    closed_until: float | None = None
    excess: Excess | None = None
    suspicion: Suspicion | None = None
    onset: int = 0  # the local hour
    cleared: int = 0  # the local hour of the last alarm's end, before which no other can have begun
    flow: float = 0.0  # m3/s, as reported
    leaking: dict[int, Floats] = field(default_factory=dict)  # the hours since a leak's onset, kept out of `usual`
    excesses: dict[int, float] = field(default_factory=dict)  # m3/s in those hours

    @property
    def has_leak(self) -> bool:
        return bool(self.suspicion and self.suspicion.confirmed)

    def is_testable(self, hour: int) -> bool:
        return not self.has_leak and self.innovations.last == hour

    def learn(self, hour: int, row: Floats) -> None:
        if innovation := self.usual.add(row):
            self.innovations.add(hour, innovation)

    def share(self, flow: float) -> float:
        return flow / max(self.usual.mean, LEAST_USE / 10)


class LeakDetector:
    """Give it every scan and every estimate. It uses the model for its layout and patterns, and never solves it."""

    def __init__(self, site: Site, network: Network, commanded: Sequence[str] = ()) -> None:
        self._network = network
        self._calendar = Calendar(site.timezone, site.forecast.country, site.forecast.holidays)
        self._least_share = site.estimation.gap_percent / 100
        self._windows = [hours for hours in WINDOWS if hours <= max(site.estimation.gap_after / HOUR, min(WINDOWS))]
        self.districts = find_districts(network, site.sensors, commanded)
        self.threshold = threshold_for(len(self.districts))
        self._watches = [_Watch(district, Sensitivity(district)) for district in self.districts]
        self._unmetered = [district.name for district in self.districts if not district.meters]
        self._readings = SampleLog(tag for district in self.districts for tag in district.tags)
        self._estimates = SampleLog(self._unmetered)
        self._time = -np.inf

    @property
    def sensitivities(self) -> tuple[Sensitivity, ...]:
        return tuple(watch.sensitivity for watch in self._watches)

    def to_json(self) -> dict[str, Any]:
        """Each district's normal hours, with the sensors that gave them."""
        return {w.district.name: {"tags": list(w.district.tags), "hours": w.usual.to_json()} for w in self._watches}

    def restore(self, kept: Mapping[str, Any]) -> None:
        """A district whose sensors have changed starts afresh."""
        for number, district in enumerate(self.districts):
            if (own := kept.get(district.name)) and own["tags"] == list(district.tags):
                self._watches[number] = _Watch(district, Sensitivity(district), UsualUse(own["hours"]))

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
        ends = [(w, end) for w, end in ends if w.is_testable(self._hour(end))]
        tests = dict(zip((id(watch) for watch, _ in ends), self._tests([watch for watch, _ in ends]), strict=True))
        for watch, _ in ends:
            since = abs(watch.innovations.last - watch.cleared)
            watch.excess = tests[id(watch)].strongest([hours for hours in self._windows if hours <= since])
        for watch, end in ends:
            if watch.excess and self._stands_out(watch, watch.excess):
                self._suspect(watch, watch.excess, end)
        due = sorted((w for w in self._watches if w.usual.overdue >= 1), key=lambda watch: -watch.usual.overdue)
        for watch in due[:_FITS_AT_ONCE]:
            watch.usual.fit()
            if not watch.has_leak and (test := tests.get(id(watch))):
                self._rate(watch, test)
        return [watch.suspicion for watch in self._watches if watch.suspicion]

    def meter_error(self, tag: str, since: float) -> float | None:
        """The m3/s by which a meter would have read high just after `since`, if it alone explained a balance."""
        for watch in sorted(self._watches, key=lambda watch: -watch.district.meters.get(tag, 0.0)):
            sign = 0.0 if watch.has_leak else watch.district.meters.get(tag, 0.0)
            if sign and (step := watch.innovations.step(self._hour(since), _METER_HOURS)) is not None:
                return sign * step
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
        seconds = [model_second - found.delay - HOUR * share for share in (0.125, 0.375, 0.625, 0.875)]
        modelled = sum(watch.district.modelled_use(self._network, second) for second in seconds) / len(seconds)
        hour = self._hour(end)
        row = hour_row(hour, int(self._calendar.kinds(np.array([hour // 24]))[0][0]), found, modelled)
        watch.excess = None
        if watch.has_leak:
            self._follow(watch, hour, row)
        else:
            watch.suspicion = None
            watch.learn(hour, row)

    def _tests(self, watches: Sequence[_Watch]) -> list[StepTest]:
        totals, tests = dict[int, tuple[Floats, Floats]](), []
        for watch in watches:
            if (hour := watch.innovations.last) not in totals:
                everywhere = np.array([each.innovations.bounded_until(hour) for each in self._watches])
                totals[hour] = everywhere.sum(axis=0), np.count_nonzero(everywhere, axis=0)
            own, (total, count) = watch.innovations.bounded_until(hour), totals[hour]
            elsewhere = (total - own) / np.maximum(count - (own != 0), 1)
            tests.append(StepTest(watch.innovations, elsewhere, _SOUGHT * self._least_flow(watch)))
        return tests

    def _least_flow(self, watch: _Watch) -> float:
        return max(self._least_share * watch.usual.mean, _LEAST_FLOW)

    def _stands_out(self, watch: _Watch, excess: Excess) -> bool:
        if excess.evidence < _SUSPECT * self.threshold or excess.flow < self._least_flow(watch):
            return False
        rises = [w.share(w.excess.flow) for w in self._watches if w is not watch and w.excess and w.excess.evidence > 0]
        return sum(rise >= _GENERAL * watch.share(excess.flow) for rise in rises) < _GENERAL_DISTRICTS

    def _suspect(self, watch: _Watch, excess: Excess, end: float) -> None:
        watch.suspicion = _suspicion(watch, excess, end, excess.evidence / self.threshold)
        if watch.has_leak:
            watch.onset, watch.flow = self._hour(end) + 1 - excess.hours, excess.flow
            watch.leaking, watch.excesses = watch.usual.forget_from(watch.onset), {}
            watch.innovations.forget_from(watch.onset)

    def _rate(self, watch: _Watch, test: StepTest) -> None:
        flows = test.visible_flows(self._windows, self.threshold, (0.5, 0.9)) or [np.inf, np.inf]
        watch.sensitivity = Sensitivity(watch.district, watch.usual.mean, *(f if f < np.inf else None for f in flows))

    def _follow(self, watch: _Watch, hour: int, row: Floats) -> None:
        """A leak lasts until the use is back at what it was before, or until it has become the usual."""
        assert watch.suspicion
        if hour < watch.onset or (excess := watch.usual.excess(row)) is None:
            watch.suspicion = None
            return
        watch.leaking[hour], watch.excesses[hour] = row, excess
        recent = [flow for each, flow in watch.excesses.items() if 0 <= hour - each < _OVER_FOR]
        if (hour - watch.onset) * HOUR >= _BECOMES_USUAL:
            watch.usual = UsualUse([row for each, row in sorted(watch.leaking.items()) if each <= hour])
            watch.suspicion = replace(watch.suspicion, accepted=True, confirmed=False)
        elif len(recent) > _OVER_FOR / 2 and np.quantile(recent, 0.75) < _OVER * watch.flow:
            watch.suspicion = None
            # What ends by itself may well have been demand, and must not surprise again tomorrow.
            for each, kept in sorted(watch.leaking.items()) if hour - watch.onset < _BRIEF else ():
                watch.learn(each, kept)
            watch.cleared = hour

    def _local(self, time: float) -> float:
        return float(self._calendar.wall_times(np.array([time]))[0])

    def _hour(self, end: float) -> int:
        return int(self._local(end - HOUR / 2) // HOUR)


def _suspicion(watch: _Watch, excess: Excess, end: float, strength: float) -> Suspicion:
    district = watch.district
    source = "By its meters and gauges" if district.meters else "By the estimate"
    others = ", ".join(sorted(district.zones - {district.name}))
    place = f"{district.name} (with {others})" if others else district.name
    evidence = (
        f"Zone {place} has drawn "
        f"{1000 * excess.flow:.1f} L/s more than usual for {excess.hours} h: look for a leak or a large draw. "
        f"{source}, that is {watch.share(excess.flow):.0%} of its mean use, and "
        f"{excess.flow / excess.scatter:.0f} times its usual scatter"
    )
    since = end - excess.hours * HOUR
    return Suspicion(LEAK, district.name, since, district.zones, evidence, strength >= 1, strength=strength)
