"""What the sensors' time stamps show of a site's telemetry, and where that matters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from statistics import median_high
from typing import Literal

from domain.clock import DAY, HOUR
from domain.site import Site
from domain.site.tags import SensorSection
from domain.text import counted, listed
from domain.units import unit_name
from estimation.readings.report_timing import LONGEST_INTERVAL
from hydraulics.network import Network
from hydraulics.replay import Replay
from service.setup.finding import Finding
from service.setup.watch_tags import ObservedReporting

Seen = Literal["instant", "periodic", "on-change", "restamped", "seldom", "steady", "silent", "unread"]

_LEAST_POLLS = 3  # fewer cannot tell an instant tag from a report that fell between two polls
_NEARLY_ALL = 0.9  # of the polls
_SAME_INTERVAL_RATIO = 1.25  # the ratio within which two intervals count as one
_SLOW = 60.0  # s; telemetry that is faster than this needs no warning
_MOST_GROUPS = 5  # of one kind
_NAMED = 3  # tags in a line
_ADVICE_STEP = 900  # s; the interval for which a longer `--watch` is advised is rounded up to a multiple of this


@dataclass(frozen=True)
class _WatchedTag:
    sensor: SensorSection
    seen: Seen
    interval: float = 0.0  # s
    deadband: float = 0.0  # in SI
    age: float = 0.0  # s, of its stamp at the last poll
    even: bool = False  # whether two or more of its gaps, and most of them, agree


class TelemetryCheck:
    """Each tag is described by what it did itself, and never by what others suggest."""

    def __init__(self, site: Site, observed: ObservedReporting) -> None:
        self._site, self._observed = site, observed
        sensors = {sensor.tag: sensor for sensor in site.sensors}
        self._tags = (
            [_classify(sensor, observed) for sensor in sensors.values()] if observed.polls >= _LEAST_POLLS else []
        )

    def notes(self) -> Iterator[str]:
        observed = self._observed
        watched = f"{counted(observed.polls, 'poll')} in {_span(observed.seconds)}"
        if not self._tags:
            cause = f": {observed.failure}" if observed.failure else ""
            yield f"Telemetry: the watch had {watched} of the plant's clock, which is too few to judge by{cause}."
            return
        yield f"Telemetry, from {watched}:"
        if tags := self._seen("instant"):
            yield _line("Instant, with a new value at every poll", tags)
        for tags in _by_interval([tag for tag in self._seen("periodic") if tag.even]):
            yield _line(f"Reported every {_spans([tag.interval for tag in tags])}", tags)
        if tags := [tag for tag in self._seen("periodic") if not tag.even]:
            gaps = _spans([tag.interval for tag in tags])
            yield _line(f"Reported {gaps} apart, but too few times or too unevenly to show an interval", tags)
        for tags in _by_interval(self._seen("restamped")):
            every = _spans([tag.interval for tag in tags])
            yield _line(f"Restamped, with a new stamp at every poll but a new value only every {every}", tags)
        on_change = self._seen("on-change")
        for quantity in dict.fromkeys(tag.sensor.quantity for tag in on_change):
            tags = [tag for tag in on_change if tag.sensor.quantity == quantity]
            unit = tags[0].sensor
            bands = dict.fromkeys(f"{end(tag.deadband for tag in tags) / unit.unit_size:.2g}" for end in (min, max))
            band = f"{' to '.join(bands)} {unit_name(quantity, unit.unit)}".strip()
            yield _line(f"Reported only on a change of {quantity}, with a deadband of about {band}", tags)
        if tags := self._seen("seldom"):
            yield _line("Reported, but too seldom to be timed", tags)
        if tags := self._seen("steady"):
            yield _line(
                "A fresh stamp at every poll and a value that seldom or never moved: steady, or restamped", tags
            )
        if tags := self._seen("silent"):
            yield _line(f"Not seen to report, with stamps {_spans([tag.age for tag in tags])} old", tags)
        if tags := self._seen("unread"):
            yield _line("No usable value to judge by", tags)
        if observed.failure:
            yield f"  Some polls failed, so reports may have been missed: {observed.failure}."
        yield from self._advice()

    def findings(self, network: Network | None, today: Replay | None) -> Iterator[Finding]:
        """`today` is a day of the network under its own controls."""
        if network and today:
            yield from self._tank_findings(network, today)
        if tags := [tag for tag in self._seen("restamped") if tag.interval >= _SLOW]:
            message = f"held values seem to be stamped afresh, so their age must be inferred ({_names(tags)})"
            yield _warning(f"{message}: have the server pass on the outstations' own time stamps, if it can")
        timed = [tag for tag in self._seen("periodic", "restamped") if tag.even]
        for key in ("report_interval", "max_age"):
            if tags := [tag for tag in timed if self._is_too_short(key, tag)]:
                seen = _spans([tag.interval for tag in tags])
                message = f"`{key}` is shorter than the {seen} seen between reports ({_names(tags)})"
                yield _warning(f"{message}: raise it, or leave it out to have it learned")

    def _seen(self, *kinds: Seen) -> list[_WatchedTag]:
        return [tag for tag in self._tags if tag.seen in kinds]

    def _advice(self) -> Iterator[str]:
        """Three intervals hold at least two gaps. A status may rightly stay the same for days."""
        unsure = [*self._seen("seldom", "steady", "silent"), *(tag for tag in self._seen("periodic") if not tag.even)]
        unsure = [tag for tag in unsure if tag.sensor.quantity not in ("status", "speed")]
        if not unsure:
            return
        likely = max([*(tag.interval for tag in self._tags), *(tag.age for tag in unsure)])
        interval = (
            min(ceil(likely / _ADVICE_STEP) * _ADVICE_STEP, LONGEST_INTERVAL) if likely >= _SLOW else _ADVICE_STEP
        )
        if self._observed.seconds >= 3 * interval:
            interval = LONGEST_INTERVAL
        if self._observed.seconds < 3 * interval:
            flag = f"{3 * interval // HOUR}h" if interval == HOUR else f"{3 * interval // 60}min"
            yield f"  To know more, use --watch {flag}. That times reports that are up to {_span(interval)} apart."

    def _is_too_short(self, key: str, tag: _WatchedTag) -> bool:
        given, general = getattr(tag.sensor, key), self._site.estimation
        if given is None and key in general.model_fields_set:
            given = getattr(general, key)
        if given is None or (key == "max_age" and (not given or tag.seen == "restamped")):
            return False
        return bool(
            tag.interval > given * (1.0 if key == "max_age" else _SAME_INTERVAL_RATIO) + 2 * self._observed.poll_gap
        )

    def _tank_findings(self, network: Network, today: Replay) -> Iterator[Finding]:
        limits = self._site.limits.to_limits(self._site.timezone)
        levels: dict[str, list[_WatchedTag]] = {}
        for tag in self._tags:
            if tag.sensor.quantity == "level" and tag.seen != "unread":
                levels.setdefault(tag.sensor.element, []).append(tag)
        slow, old, coarse = [], [], []
        for tank, outflow in zip(network.tanks, (-today.tank_inflows.min(axis=0)).tolist(), strict=True):
            if outflow <= 0 or not (tags := levels.get(tank.id)):
                continue
            floor = limits.level_range(tank.id, tank.min_level, tank.max_level)[0]
            lasts = float(tank.volume(floor) - tank.volume(tank.min_level)) / outflow
            # Its best sensor counts.
            wait = min(tag.interval for tag in tags)
            age = min(tag.age if tag.seen == "silent" else 0.0 for tag in tags)
            band = min(tag.deadband for tag in tags)
            if wait > max(lasts, _SLOW):
                slow.append(f"{tank.id} (in {_span(lasts)}, with reports {_span(wait)} apart)")
            elif age > max(lasts, _SLOW):
                old.append(f"{tank.id} (in {_span(lasts)}, with a stamp {_span(age)} old)")
            if band > floor - tank.min_level:
                coarse.append(f"{tank.id} ({band:.2g} m against {floor - tank.min_level:.2g} m)")
        drains = "at its fastest outflow in the model's day, a tank could go from its lowest allowed level to empty"
        raise_it = "raise its `min_level_m`"
        for tanks, what, fix in (
            (slow, f"{drains} between two reports", f"{raise_it}, or have it report more often"),
            (old, f"{drains} in less than the age of its reading", f"unless it reports on a change, {raise_it}"),
            (coarse, "a level's deadband is wider than its tank's reserve", f"{raise_it}, or narrow the deadband"),
        ):
            if tanks:
                yield _warning(f"{what}: {listed(tanks, _MOST_GROUPS)}: {fix}")


def _classify(sensor: SensorSection, observed: ObservedReporting) -> _WatchedTag:
    counts = observed.counts.get(sensor.tag)
    if counts is None or counts.later_polls < _LEAST_POLLS - 1:
        return _WatchedTag(sensor, "unread")
    if counts.new_values >= _NEARLY_ALL * counts.later_polls:
        return _WatchedTag(sensor, "instant")
    history, fresh = observed.timing.history(sensor.tag), counts.new_stamps >= _NEARLY_ALL * counts.later_polls
    if history.kind == "instant" and counts.new_values >= 2 * _LEAST_POLLS:  # it rested for some of the time
        return _WatchedTag(sensor, "instant")
    if history.kind in ("periodic", "on-change") and history.gaps:
        reporting = observed.timing.describe(sensor.tag)
        interval = median_high(gap for gap, _ in history.gaps)
        slack = (_SAME_INTERVAL_RATIO - 1) * interval + observed.poll_gap
        agreeing = sum(abs(gap - interval) <= slack for gap, _ in history.gaps)
        even = agreeing >= max(2, len(history.gaps) / 2)
        # One report out of turn, as after an outstation's restart, is no sign of a deadband.
        if reporting.kind == "on-change" and reporting.deadband and len(history.gaps) - agreeing > 1:
            return _WatchedTag(sensor, "on-change", deadband=reporting.deadband)
        if not fresh:
            return _WatchedTag(sensor, "periodic", interval, even=even)
        if even:
            return _WatchedTag(sensor, "restamped", interval, even=True)
    seen: Seen = "steady" if fresh else "seldom" if counts.new_stamps or counts.new_values else "silent"
    return _WatchedTag(sensor, seen, age=counts.age)


def _by_interval(tags: Sequence[_WatchedTag]) -> list[list[_WatchedTag]]:
    """Tags whose intervals are alike, the fastest first. The last group takes whatever is left."""
    groups: list[list[_WatchedTag]] = []
    for tag in sorted(tags, key=lambda tag: tag.interval):
        if not groups or (tag.interval > _SAME_INTERVAL_RATIO * groups[-1][0].interval and len(groups) < _MOST_GROUPS):
            groups.append([])
        groups[-1].append(tag)
    return groups


def _line(words: str, tags: Sequence[_WatchedTag]) -> str:
    return f"  {words}: {counted(len(tags), 'tag')} ({_names(tags)})."


def _names(tags: Sequence[_WatchedTag]) -> str:
    return listed((tag.sensor.tag for tag in tags), _NAMED)


def _warning(message: str) -> Finding:
    return Finding(("sensors",), message, "warning")


def _spans(seconds: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(map(_span, (min(seconds), max(seconds)))))


def _span(seconds: float) -> str:
    for size, unit in ((DAY, "days"), (HOUR, "h"), (60, "min")):
        if seconds >= 2 * size - size / 20:
            return f"{seconds / size:,.0f} {unit}" if size != HOUR else f"{round(seconds / size, 1):g} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.1g} s"
