"""When each reading was measured, learned from how its tag and the site's other tags report."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import inf, isfinite
from statistics import median
from typing import Any, get_args

from domain.clock import HOUR
from domain.readings import Reading
from domain.site import Site
from estimation.readings.report_history import Kind, ReportHistory
from estimation.readings.sensor_limits import SensorLimits, sensor_limits

LONGEST_INTERVAL = HOUR  # assumed of a tag while nothing shows better

_LEARNING = 2 * LONGEST_INTERVAL  # s of silence after which a value is a constant one, and no sign of slow reports
_FIRST_POLLS = 3
_MOST_CANDIDATES = 64  # of the tags that change in one poll, the slowest; more would hold up a large site's scan
_MOST_COMPANIONS = 4
_NEGLIGIBLE_CHANCE = 0.005  # the chance of so many lost reports in a row that they need not be allowed for
_MOST_LOST = 3
_FLAGS = ("true_stamps", "restamped", "repeats", "regular", "punctual")
_AS_SLOW = 0.9  # of an interval: a tag with a longer one than this is as slow


@dataclass(frozen=True)
class Reporting:
    interval: float | None = None  # s; 0 for fresh at every poll, and None while unknown
    kind: Kind = "unknown"
    restamped: bool = False
    deadband: float | None = None  # in SI units
    given: bool = False  # whether a key set the interval


@dataclass(frozen=True)
class InferredReading(Reading):
    """One whose time is inferred. It held at some moment from `time` to `until`, to within `deadband`."""

    until: float = 0.0
    deadband: float = 0.0  # 0 for a value as it was reported


class ReportTiming:
    """Give it every poll, in order, whole or in parts. A clock that goes back needs no call of its own."""

    def __init__(self, site: Site, limits: Mapping[str, SensorLimits] | None = None) -> None:
        limits = limits or sensor_limits(site, None)
        self._tags: dict[str, ReportHistory] = {}
        self._given: dict[str, float] = {}
        self._of_element: dict[str, list[ReportHistory]] = {}
        for sensor in site.sensors:
            own, element = limits[sensor.tag], f"node {sensor.node}" if sensor.node else f"link {sensor.link}"
            rest = (inf, inf) if sensor.quantity in ("status", "speed") else (own.empty, own.full)
            self._tags[sensor.tag] = history = ReportHistory(element, rest, sensor.quantity in ("flow", "power"))
            if sensor.quantity not in ("status", "speed"):
                self._of_element.setdefault(element, []).append(history)
            given = site.estimation.report_interval if sensor.report_interval is None else sensor.report_interval
            if given is not None:
                self._given[sensor.tag] = given
        self._analogue = [history for histories in self._of_element.values() for history in histories]
        self._polled: float | None = None
        self._polls = 0
        self._tick = 0.0  # s since the poll before
        self._changed: list[tuple[ReportHistory, bool]] = []  # slow tags in this poll, and whether each was at rest
        self._coinciding: dict[ReportHistory, frozenset[ReportHistory]] = {}
        self._companions: dict[ReportHistory, list[ReportHistory]] = {}
        self._inferred: dict[str, InferredReading] = {}
        self.slowest: float | None = None  # s between the reports of the site's slowest tags, once that is known
        self.lost_in_a_row = 0  # reports that may go missing, by what has been seen
        self.any_restamped = False

    def retime(self, readings: Iterable[Reading], now: float) -> list[Reading]:
        """Each with `time` at the latest instant from which its value is known to have held. Faulty ones stay."""
        if now != self._polled:
            self._begin_poll(now)
        pairs = [
            (each, None if each.fault or not isfinite(each.value) else self._tags.get(each.tag)) for each in readings
        ]
        for reading, history in pairs:
            if history:
                rested = history.resting
                if history.observe(reading.value, reading.time, now) and history.kind != "instant":
                    self._changed.append((history, rested))
        if 1 < self._polls <= _FIRST_POLLS:
            self._summarise_site(now)
        return [self._timed(reading, history, now) if history else reading for reading, history in pairs]

    def describe(self, tag: str) -> Reporting:
        """A tag that seldom changes is described by the tags that it takes its time from."""
        if (history := self._tags.get(tag)) is None:
            return Reporting()
        interval, kind = self.interval(tag), history.kind
        if interval is None:
            return Reporting(restamped=history.restamped)
        if not interval:
            kind = "instant"
        elif kind in ("unknown", "instant"):
            kind = "on-change" if history.resting and history.true_stamps and not history.repeats else "periodic"
        restamped = history.restamped or (history.resting and history.repeats and not history.true_stamps)
        return Reporting(interval, kind, restamped and bool(interval), history.deadband, tag in self._given)

    def interval(self, tag: str) -> float | None:
        """As in `describe`, and cheaper."""
        history = self._tags[tag]
        if (own := self._given.get(tag, history.interval)) is not None or not history.resting:
            return own
        for other in (*self._of_element.get(history.element, ()), *self._companions.get(history, ())):
            if other.kind in ("instant", "periodic"):
                return other.interval
        return self.slowest

    def history(self, tag: str) -> ReportHistory:
        return self._tags[tag]

    def rewind(self, seconds: float) -> None:
        """The clock has gone back by this much."""
        for history in self._tags.values():
            history.rewind(seconds)
        if self._polled is not None:
            self._polled -= seconds

    def to_json(self) -> dict[str, Any]:
        """By tag: its kind, interval, deadband and flags. It changes only when something new is learned."""
        return {
            tag: [each.kind, _rounded(each.interval), _rounded(each.deadband), [f for f in _FLAGS if getattr(each, f)]]
            for tag, each in self._tags.items()
            if each.kind != "unknown"
        }

    def restore(self, kept: Mapping[str, Any] | None) -> None:
        """Take up what `to_json` gave. Tags that the site has lost, and entries that make no sense, are passed over."""
        for tag, entry in (kept or {}).items():
            with suppress(KeyError, TypeError, ValueError):
                kind, interval, deadband, flags = entry
                history, interval, deadband = self._tags[tag], float(interval), deadband and float(deadband)
                if kind in get_args(Kind) and 0 <= interval < inf:
                    for flag in _FLAGS:
                        setattr(history, flag, flag in flags)
                    history.kind, history.interval, history.deadband = kind, interval, deadband
                    if kind == "periodic":
                        history.gaps.extend([(interval, 0.0)] * 2)
                    elif kind == "on-change" and deadband:
                        history.gaps.append((interval, deadband))

    def _timed(self, reading: Reading, history: ReportHistory, now: float) -> Reading:
        stamp, given = reading.time, self._given.get(reading.tag)
        if history.kind == "instant" and not history.held and history.streak >= _FIRST_POLLS and not given:
            return reading
        if history.true_stamps and history.repeats:
            return reading
        interval = self.interval(reading.tag)
        if history.resting and interval == 0 and stamp == now:
            return reading
        earliest, latest = self._report(history, interval)
        time, until, deadband = earliest, latest, 0.0
        if history.resting or history.deadband or given == 0:
            # Had it changed, a report would have said so by now.
            newest = stamp if history.repeats else now
            silent = min(self._surely_reported(history, interval, now), newest)
            if silent > earliest:
                time, until = silent, newest
                deadband = (history.deadband or 0.0) if silent > latest else 0.0
        if time == stamp and not deadband:
            return reading
        last = self._inferred.get(reading.tag)
        if not (last and last.time == time and last.until == until and last.value == reading.value):
            what = reading.tag, reading.element, reading.quantity, reading.value
            last = self._inferred[reading.tag] = InferredReading(*what, time, None, reading.span, until, deadband)
        return last

    def _report(self, history: ReportHistory, interval: float | None) -> tuple[float, float]:
        """The earliest and the latest time at which the last report that was seen can have been made."""
        stamp, reported = history.stamp, history.reported
        if history.true_stamps:
            return stamp, stamp
        if self.slowest == 0 and not interval and (history.kind == "instant" or history.before is None):
            return stamp, stamp
        if history.before is None:
            unknown = (self.slowest or LONGEST_INTERVAL) if self.any_restamped and interval is None else 0.0
            return reported - (interval or unknown), reported
        if history.kind == "instant" and not interval and history.streak >= _FIRST_POLLS:
            return reported, reported
        if history.kind in ("periodic", "on-change") and not (history.restamped or history.repeats):
            return stamp, stamp
        return min(max(history.before, reported - (interval or inf)), reported), reported

    def _surely_reported(self, history: ReportHistory, interval: float | None, now: float) -> float:
        """The time after which the tag's outstation must have reported."""
        if interval == 0:
            return now
        interval = interval or LONGEST_INTERVAL
        lost = self.lost_in_a_row * interval
        tick = min(self._tick, interval)  # polls tell neither an interval nor two outstations apart more finely
        time = now - interval - lost - (0.0 if history.true_stamps else tick)
        for other in self._companions.get(history, ()):
            if other.before is not None and (other.interval or 0.0) > _AS_SLOW * interval:
                heard = self._report(other, other.interval)[0]
                if other.element == history.element and not other.resting:
                    return heard
                time = max(time, heard - lost - tick)
        return time

    def _begin_poll(self, now: float) -> None:
        if self._polled is not None and now < self._polled:
            self.rewind(self._polled - now + 1e-3)
        self._match_companions()
        self._summarise_site(now if self._polled is None else self._polled)
        self._tick = 0.0 if self._polled is None else now - self._polled
        self._polled, self._polls = now, self._polls + 1

    def _match_companions(self) -> None:
        """Tags that change in the same polls may share an outstation. Of several, the slowest is the safe guess."""
        changed, self._changed = self._changed, []
        seldom = [history for history, rested in changed if rested or history.resting or history.deadband]
        regular = frozenset(history for history, _ in changed if history.kind == "periodic") if seldom else frozenset()
        ranked = sorted(regular, key=lambda other: (-round(other.interval or 0.0), other.element))[:_MOST_CANDIDATES]
        candidates = frozenset(ranked)
        slowest = [other for other in ranked if (other.interval or 0.0) > _AS_SLOW * (self.slowest or inf)]
        matches: dict[frozenset[ReportHistory], tuple[frozenset[ReportHistory], list[ReportHistory]]] = {}
        for history in seldom:
            earlier = self._coinciding.get(history, frozenset())
            if earlier not in matches:  # one coincidence counts only with a tag that is as slow as any
                again = earlier & candidates
                matches[earlier] = again or candidates, [each for each in ranked if each in again] if again else slowest
            self._coinciding[history], likely = matches[earlier]
            own = [other for other in self._of_element.get(history.element, ()) if other in regular]
            found = dict.fromkeys([*own, *likely[:_MOST_COMPANIONS]])
            self._companions[history] = [other for other in found if other is not history]

    def _summarise_site(self, now: float) -> None:
        """What the analogue tags say of the site as a whole."""
        instant = silent = lost = reports = 0
        periodic, on_change, self.any_restamped = [], [], False
        for each in self._analogue:
            if each.kind == "periodic":
                periodic.append(each)
                lost, reports = lost + each.lost, reports + len(each.gaps)
            elif each.kind == "on-change":
                on_change.append(each.interval or 0.0)
            elif each.kind == "instant" and (each.resting or each.true_stamps or not each.held):
                instant += 1
            elif not each.resting and now - each.first_read < _LEARNING:
                silent += 1
            elif each.kind == "instant":
                instant += 1
            self.any_restamped |= each.restamped and each.before is not None
        known = instant + len(periodic) + len(on_change)
        excused = 1 if self._polls > _FIRST_POLLS else 0
        if not known or silent > max(excused, known / 3):
            self.slowest = None
        else:
            # Among instant tags, one that steps now and then proves nothing until it does so regularly.
            counted = [each for each in periodic if each.regular or len(periodic) > instant]
            slow = [min(each.interval or 0.0, inf if each.regular else LONGEST_INTERVAL) for each in counted]
            self.slowest = max(slow, default=0.0 if instant or not on_change else median(on_change))
        if self.slowest is not None:
            self.slowest = max([self.slowest, *self._given.values()])
        share = lost / reports if reports else 0.0
        self.lost_in_a_row = sum(share**count > _NEGLIGIBLE_CHANCE for count in range(1, _MOST_LOST + 1))


def _rounded(number: float | None) -> float | None:
    return None if number is None else float(f"{number:.3g}")
