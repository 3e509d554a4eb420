"""Which stations the service has lost touch with."""

from collections.abc import Collection, Mapping, Sequence
from math import inf

from domain.readings import PENDING, Reading
from estimation.readings.checks import UNCONFIRMED
from estimation.readings.report_timing import InferredReading
from service.control.monitoring.scada_monitor import ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.plant.stations import PlcStation

_LASTING = 120.0  # s for which a station must be out of touch, since one bad poll means nothing
_MISSED_REPORTS = 3
_LEAST_WAIT = 900.0  # s for a report after a command


class SilenceDetector:
    def __init__(self, hmi: OperatorInterface, monitor: ScadaMonitor, stations: Sequence[PlcStation]) -> None:
        self._hmi, self._monitor = hmi, monitor
        self._stations = {station.name: station for station in stations}
        sensors, actuators = hmi.site.sensors, hmi.site.actuators
        counts = {section.name: [section.count_tag] for section in hmi.site.stations if section.count_tag}
        self._sensors = {s.name: [k for k, sensor in enumerate(sensors) if sensor.link in s.links] for s in stations}
        self._command_tags = {
            s.name: [*counts.get(s.name, ()), *(t for a in actuators if a.link in s.links for t in a.command_tags)]
            for s in stations
        }
        self._since: dict[str, float] = {}
        self.failed_heartbeats: Mapping[str, str] = {}  # why each was not taken, when it was last written

    def look(self, skipped: Collection[str]) -> dict[str, str]:
        """The stations, but for those `skipped`, that have been out of touch for a while, each with the evidence."""
        now, silent = self._hmi.now, {}
        for name in self._stations:
            trouble = None if name in skipped else self._dead_tags(name) or self._unanswered(name)
            if trouble is None:
                self._since.pop(name, None)
            elif not 0 <= now - self._since.setdefault(name, now) < _LASTING:
                silent[name] = trouble
        return silent

    def is_heard(self, name: str, since: float) -> bool:
        readings = self._readings(name)
        has_reported = not readings or any(reading.time > since and not reading.fault for reading in readings)
        return has_reported and self._dead_tags(name) is None

    def _readings(self, name: str) -> list[Reading]:
        readings = self._hmi.live.readings
        return [readings[index] for index in self._sensors[name]] if readings else []

    def _dead_tags(self, name: str) -> str | None:
        tags, faults, readings = self._command_tags[name], self._monitor.tag_faults, self._readings(name)
        if tags and all(tag in faults for tag in tags):
            return f"no command tag of {name} can be read ({faults[tags[0]]})"
        if len(readings) > 1 and all(reading.fault not in (None, PENDING, UNCONFIRMED) for reading in readings):
            return f"no sensor of {name} can be used ({readings[0].fault})"
        return None

    def _unanswered(self, name: str) -> str | None:
        station, actuators, now = self._stations[name], self._monitor.actuators, self._hmi.now
        if trouble := self.failed_heartbeats.get(station.heartbeat):
            return trouble
        latest = max(map(_latest_possible_time, self._readings(name)), default=inf)
        for link in station.links:
            sent, patience = actuators.log.sent.get(link), _MISSED_REPORTS * actuators.report_lag(link)
            if sent and latest < sent.switched < now - max(patience, _LEAST_WAIT):
                return f"{name} has not reported for {(now - latest) / 60:.0f} min"
        return None


def _latest_possible_time(reading: Reading) -> float:
    return max(reading.time, reading.until) if isinstance(reading, InferredReading) else reading.time
