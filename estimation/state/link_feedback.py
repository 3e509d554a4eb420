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

_STATUS_PRECEDENCE = ("status", "speed", "power", "flow")
_ONE_REPORT = 5.0  # s within which readings belong to one report
_STOPPED = {"power": 0.2, "speed": 0.05, "status": 0.5}  # at or under these; power is in kW
_MAX_CONTRADICTIONS = 2  # reports in a row against the file's controls, after which a link is taken not to follow them
_STOPPED_FLOW = 0.02  # of the largest flow on a pump's curve


@dataclass(frozen=True)
class ObservedSetting:
    """A link had this setting at some moment from `time` to `until`."""

    setting: Setting
    time: float
    until: float
    contradictions: int = 0  # reports in a row, up to this one, that showed this setting and not the model's

    @property
    def ignores_controls(self) -> bool:
        return self.contradictions >= _MAX_CONTRADICTIONS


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
            numbers.sort(key=lambda number: _STATUS_PRECEDENCE.index(sensors[number].quantity))

    def shown(self, values: Floats, last: Mapping[str, Setting]) -> dict[str, Setting]:
        """Of pumps, by the values that are not NaN."""
        read = {link: [n for n in numbers if not np.isnan(values[n])] for link, numbers in self._of_link.items()}
        return {
            k: self._setting(k, numbers, values, last) for k, numbers in read.items() if numbers and k in self._pumps
        }

    def observations(self, scan: Scan, new: Bools, last: Mapping[str, Setting]) -> dict[str, ObservedSetting]:
        """By link, from its newest report if that is new. A mean over a span says little of any one moment."""
        found = {}
        for link, numbers in self._of_link.items():
            read = [number for number in numbers if not np.isnan(scan.values[number])]
            newest = max(scan.starts[read], default=0.0)
            read = [number for number in read if scan.starts[number] > newest - _ONE_REPORT]
            if new[read].any():
                setting = self._setting(link, read, scan.values, last)
                found[link] = ObservedSetting(setting, float(newest), float(scan.untils[read].min()))
        return found

    def reconcile(
        self, link: str, observation: ObservedSetting, earlier: ObservedSetting | None, trajectory: PastTrajectory
    ) -> tuple[ObservedSetting, Setpoint | None, float]:
        """Compare a link's observed setting with the modelled trajectory, and infer any switch that the model
        missed.

        Parameters
        ----------
        link : str
            The link's id.
        observation, earlier : ObservedSetting
            Its newest report, and the one before or None.
        trajectory : PastTrajectory
            What the model has done.

        Returns
        -------
        observation : ObservedSetting
            The one to remember, with its count of contradictions.
        switch : Setpoint or None
            The missing switch, if the trajectory contradicts the report.
        sd : float
            The standard deviation of that switch's time, in s.
        """
        own = [each for each in trajectory.setting_changes if each.link == link]
        modelled = trajectory.settings_at(observation.time).get(link, self._network.initial_settings.get(link, OPEN))
        possible = [modelled, *(each.after for each in own if observation.time < each.time <= observation.until)]
        same = earlier is not None and is_running(earlier.setting) == is_running(observation.setting)
        contradictions = earlier.contradictions if earlier and same else 0
        if any(is_running(setting) == is_running(observation.setting) for setting in possible):
            if isinstance(observation.setting, str) or observation.setting in possible or link in self._by_level:
                return (
                    replace(observation, contradictions=contradictions if contradictions >= _MAX_CONTRADICTIONS else 0),
                    None,
                    0.0,
                )
            contradictions = -1  # only its speed is new
        observation, since = (
            replace(observation, contradictions=contradictions + 1),
            earlier.time if earlier else float(trajectory.times[0]),
        )
        moved = [each.time for each in own if since <= each.time <= observation.time]
        if moved and same:  # the model switched it too soon
            return observation, Setpoint(moved[-1], link, observation.setting), 0.0
        width = max(observation.time - max([since, *moved]), 0.0)
        # A modelled level that has yet to trip a control is seldom far behind the true one.
        back = width / (4 if link in self._by_level else 2)
        return observation, Setpoint(observation.time - back, link, observation.setting), width / 12**0.5

    def _setting(self, link: str, numbers: Sequence[int], values: Floats, last: Mapping[str, Setting]) -> Setting:
        """The first in `_STATUS_PRECEDENCE` says whether it runs."""
        pump = self._pumps.get(link)
        setting: Setting | None = None
        least_flow = _STOPPED_FLOW * pump.curve_flows.max(initial=0.01) if pump else 0.0
        for number in numbers:
            quantity, value = self._sensors[number].quantity, float(values[number])
            if value <= (least_flow if quantity == "flow" else _STOPPED[quantity]):
                if setting is None:
                    return CLOSED
            elif quantity == self._kinds.get(link, "speed"):  # what a number means for this pump
                setting = value
            elif setting is None:
                before = last.get(link, self._network.initial_settings.get(link, OPEN))
                setting = before if is_running(before) else OPEN if pump else self._opened[link]
        return CLOSED if setting is None else setting
