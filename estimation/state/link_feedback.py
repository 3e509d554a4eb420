"""What links' own sensors show of their settings, now or at the time of a late report."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting, is_running
from domain.arrays import Bools, Floats
from domain.site.tags import SensorSection
from estimation.state.past_trajectory import PastTrajectory
from estimation.state.scan import Scan
from hydraulics.network import Network

_TELLING = ("status", "speed", "power", "flow")
_ONE_REPORT = 5.0  # s
_DEFIANT = 2  # reports in a row against the file's controls, after which a link is taken not to follow them


@dataclass(frozen=True)
class ObservedSetting:
    """A link had this setting at some moment from `time` to `until`."""

    setting: Setting
    time: float
    until: float
    against: int = 0  # reports in a row, up to this one, that showed this setting and not the model's

    @property
    def defiant(self) -> bool:
        return self.against >= _DEFIANT


class LinkSensors:
    def __init__(self, sensors: Sequence[SensorSection], network: Network, actuators: Iterable[Actuator]) -> None:
        self._sensors, self._network = sensors, network
        self._kinds = {actuator.link: actuator.kind for actuator in actuators if actuator.kind in ("flow", "head")}
        self._pumps = {pump.id: pump for pump in network.pumps}
        self._opened = {each.link: each.setting for each in network.switches if is_running(each.setting)}
        self._by_level = {each.link for each in network.switches if each.tank}
        self._of_link: dict[str, list[int]] = defaultdict(list)
        for number, sensor in enumerate(sensors):
            if sensor.link in self._pumps or (sensor.link in self._opened and sensor.quantity == "status"):
                self._of_link[sensor.element].append(number)
        for numbers in self._of_link.values():
            numbers.sort(key=lambda number: _TELLING.index(sensors[number].quantity))

    def shown(self, values: Floats, last: Mapping[str, Setting]) -> dict[str, Setting]:
        """Of pumps, by the values that are not NaN."""
        read = {link: [n for n in numbers if not np.isnan(values[n])] for link, numbers in self._of_link.items()}
        return {
            k: self._setting(k, numbers, values, last) for k, numbers in read.items() if numbers and k in self._pumps
        }

    def sightings(self, scan: Scan, new: Bools, last: Mapping[str, Setting]) -> dict[str, ObservedSetting]:
        """By link, from its newest report if that is news. A mean over a span says little of any one moment."""
        found = {}
        for link, numbers in self._of_link.items():
            read = [number for number in numbers if not np.isnan(scan.values[number])]
            newest = max(scan.starts[read], default=0.0)
            read = [number for number in read if scan.starts[number] > newest - _ONE_REPORT]
            if new[read].any():
                setting = self._setting(link, read, scan.values, last)
                found[link] = ObservedSetting(setting, float(newest), float(scan.untils[read].min()))
        return found

    def amend(
        self, link: str, sighting: ObservedSetting, earlier: ObservedSetting | None, course: PastTrajectory
    ) -> tuple[ObservedSetting, Setpoint | None, float]:
        """The sighting to remember and, if the course contradicts it, the missing switch with its time's sd."""
        own = [each for each in course.changeovers if each.link == link]
        modelled = course.settings_at(sighting.time).get(link, self._network.initial_settings.get(link, OPEN))
        possible = [modelled, *(each.after for each in own if sighting.time < each.time <= sighting.until)]
        same = earlier is not None and is_running(earlier.setting) == is_running(sighting.setting)
        against = earlier.against if earlier and same else 0
        if any(is_running(setting) == is_running(sighting.setting) for setting in possible):
            if isinstance(sighting.setting, str) or sighting.setting in possible or link in self._by_level:
                return replace(sighting, against=against if against >= _DEFIANT else 0), None, 0.0
            against = -1  # only its speed is new
        sighting, since = replace(sighting, against=against + 1), earlier.time if earlier else float(course.times[0])
        moved = [each.time for each in own if since <= each.time <= sighting.time]
        if moved and same:  # the model switched it too soon
            return sighting, Setpoint(moved[-1], link, sighting.setting), 0.0
        width = max(sighting.time - max([since, *moved]), 0.0)
        # A modelled level that has yet to trip a control is seldom far behind the true one.
        back = width / (4 if link in self._by_level else 2)
        return sighting, Setpoint(sighting.time - back, link, sighting.setting), width / 12**0.5

    def _setting(self, link: str, numbers: Sequence[int], values: Floats, last: Mapping[str, Setting]) -> Setting:
        """The first in `_TELLING` says whether it runs."""
        pump = self._pumps.get(link)
        setting: Setting | None = None
        least_flow = 0.02 * pump.curve_flows.max(initial=0.01) if pump else 0.0
        for number in numbers:
            quantity, value = self._sensors[number].quantity, float(values[number])
            if value <= {"flow": least_flow, "power": 0.2, "speed": 0.05, "status": 0.5}[quantity]:
                if setting is None:
                    return CLOSED
            elif quantity == self._kinds.get(link, "speed"):  # what a number means for this pump
                setting = value
            elif setting is None:
                before = last.get(link, self._network.initial_settings.get(link, OPEN))
                setting = before if is_running(before) else OPEN if pump else self._opened[link]
        return CLOSED if setting is None else setting
