"""The alarm `pressure-low`: a measured or an estimated pressure is under its limit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controllers.evaluation.violations import pressure_limits
from domain.clock import DAY, HOUR
from domain.limits import Allowance, Limits
from domain.readings import Reading
from domain.site.tags import SensorSection
from domain.text import counted
from estimation.state.estimate import Estimate
from hydraulics.network import Network
from service.control.records.alarms import Alarms

_KIND = "pressure-low"
_MEASURED_DEADBAND, _ESTIMATED_DEADBAND = 0.1, 0.5  # m under the limit
_ON_DELAY = 300.0  # s; a shorter dip at a sensor is a surge, as when a pump starts
_OFF_DELAY = 2 * HOUR  # so that one peak of demand is one alarm
_WAIVED_OFF_DELAY = 2 * DAY  # so that what happens every day is said once
_WAIVED = ""  # stands for a zone, and is the subject of the one warning about waived limits


@dataclass(frozen=True)
class _Shortfall:
    node: str
    pressure: float  # m
    limit: float
    tag: str | None  # of the sensor, if it was measured

    def __str__(self) -> str:
        how = f"reads {self.pressure:z.1f} m ({self.tag})" if self.tag else f"is estimated at {self.pressure:z.1f} m"
        return f"the pressure at {self.node} {how}, under its limit of {self.limit:.1f} m"


@dataclass
class _Episode:
    subject: str
    worst: _Shortfall
    last_low: float


class LowPressureAlarms:
    """One alarm for each zone, which names its worst node. A node with a working sensor is judged by that.

    Nodes that today's operation leaves under the limit too share one warning, until they fall lower than it does.
    """

    def __init__(self, network: Network | None, sensors: Sequence[SensorSection], alarms: Alarms) -> None:
        self._network, self._alarms = network, alarms
        self._loggers = [sensor for sensor in sensors if sensor.quantity == "pressure"]
        self._stated: dict[str, float] = {}  # m, by node
        self._excused: dict[str, float] = {}  # m, down to which today's operation takes a node under its limit
        self._estimated: list[_Shortfall] = []
        self._low_since: dict[tuple[str, bool], float] = {}  # by node, and whether it is only under a waived limit
        self._episodes: dict[str, _Episode] = {}  # by zone
        self.any_low = False  # at the last scan, with waived limits

    def note_estimate(self, estimate: Estimate, limits: Limits) -> None:
        """Take the limits, with today's allowance, and find the nodes that the estimate has under theirs."""
        network, self._estimated = self._network, []
        if network is None:
            self._stated = dict(limits.min_pressure_at)
            return
        stated = pressure_limits(network, replace(limits, allowance=Allowance()))[0]
        self._stated = {network.node_ids[node]: float(stated[node]) for node in np.flatnonzero(np.isfinite(stated))}
        self._excused = {node: limits.least_pressure(node) for node in limits.allowance.pressures}
        if not len(estimate.pressures):
            return
        # Where a zone's sensors all read above the estimate, its other nodes are likely to be above it too.
        residuals: dict[int, list[float]] = {}
        for sensor in self._loggers:
            if (fit := estimate.sensors.get(sensor.tag)) and fit.residual is not None:
                residuals.setdefault(network.zones.of_node[network.node_index[sensor.element]], []).append(fit.residual)
        no_source = np.nan if limits.allowance.cut_off_seconds else 0.0
        pressures = np.nan_to_num(estimate.pressures, nan=no_source)
        for node in np.flatnonzero(pressures < stated - _ESTIMATED_DEADBAND):
            pressure = float(pressures[node]) + max(min(residuals.get(network.zones.of_node[node], [0.0])), 0.0)
            if pressure < stated[node] - _ESTIMATED_DEADBAND:
                self._estimated.append(_Shortfall(network.node_ids[node], pressure, float(stated[node]), None))

    def review(self, now: float, readings: Mapping[str, Reading]) -> None:
        """Raise and clear by the last scan. `readings` are the good pressures, by node."""
        measured = [
            _Shortfall(node, reading.value, self._stated[node], reading.tag)
            for node, reading in readings.items()
            if node in self._stated and reading.value < self._stated[node] - _MEASURED_DEADBAND
        ]
        low = [(each, self._is_waived(each)) for each in measured]
        low += [(each, self._is_waived(each)) for each in self._estimated if each.node not in readings]
        keys = [(each.node, waived) for each, waived in low]
        self._low_since = {key: min(self._low_since.get(key, now), now) for key in keys}
        by_zone: dict[str, list[_Shortfall]] = {}
        for each, waived in low:
            zone = _WAIVED if waived else self._zone_of(each.node)
            if each.tag is None or zone in self._episodes or now - self._low_since[each.node, waived] >= _ON_DELAY:
                by_zone.setdefault(zone, []).append(each)
        self.any_low = bool(by_zone)
        for zone, shortfalls in by_zone.items():
            self._raise(now, zone, shortfalls)
        for zone, episode in list(self._episodes.items()):
            if abs(now - episode.last_low) >= (_WAIVED_OFF_DELAY if zone == _WAIVED else _OFF_DELAY):
                del self._episodes[zone]
                worst = episode.worst
                over = f"pressures are back within their limits; the worst was {worst.pressure:z.1f} m at {worst.node}"
                self._alarms.follow(now, _KIND, episode.subject, None, over)

    def _raise(self, now: float, zone: str, shortfalls: list[_Shortfall]) -> None:
        worst = max(shortfalls, key=_depth)
        if episode := self._episodes.get(zone):
            episode.worst, episode.last_low = max(episode.worst, worst, key=_depth), now
            return
        named = max(shortfalls, key=lambda each: (each.tag is not None, _depth(each)))
        message = str(named)
        if zone == _WAIVED:
            message += f"; today's operation also takes it as low as {self._excused[named.node]:z.1f} m"
        if len(shortfalls) > 1:
            message += (
                f"; {counted(len(shortfalls), 'node')} {'' if zone == _WAIVED else 'of its zone '}are under theirs"
            )
        subject = _WAIVED if zone == _WAIVED else named.node
        self._episodes[zone] = _Episode(subject, worst, now)
        self._alarms.follow(now, _KIND, subject, message, "", "warning" if zone == _WAIVED else "alarm")

    def _is_waived(self, shortfall: _Shortfall) -> bool:
        excused = self._excused.get(shortfall.node, shortfall.limit)
        return excused < shortfall.limit and shortfall.pressure >= excused - _ESTIMATED_DEADBAND

    def _zone_of(self, node: str) -> str:
        network = self._network
        zone = network.zones.of_node[network.node_index[node]] if network else -1
        return network.zones.names[zone] if network and zone >= 0 else node


def _depth(shortfall: _Shortfall) -> float:
    return shortfall.limit - shortfall.pressure
