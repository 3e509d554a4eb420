"""The telemetry between a plant and its SCADA server: outstations that report now and then, each at its own moment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from adapters.plant.instruments import Counters
from adapters.plant.plc import Plc
from adapters.plant.simulation import HALF_SECOND, Plant
from domain.actuator import Setting
from domain.commands import Command, LevelPair
from domain.readings import Reading
from domain.site import Site
from domain.totaliser import Totaliser
from hydraulics.pump_groups import parallel_pumps
from hydraulics.simulator import VERIFY_STEP


@dataclass(frozen=True)
class Telemetry:
    """The default is a plant whose every tag is instant."""

    interval: float = 0.0  # s between an outstation's reports
    command_delay: float = 0.0  # s
    restamped: bool = False  # the server stamps each value afresh at every poll
    deadband: float = 0.0  # an analogue value is sent only once it has moved by this share of the largest so far
    loss: float = 0.0  # the share of reports, and of commands, that never arrive
    # When a command's tag shows it: as soon as the server takes it, or once the outstation has reported it back.
    echo: Literal["server", "report"] = "server"
    seed: int = 0


class Outstations:
    """Step the plant through this. A station's pumps share an outstation, and each other element has its own."""

    def __init__(self, plant: Plant, plc: Plc, site: Site, telemetry: Telemetry) -> None:
        self._plant, self._plc, self.telemetry = plant, plc, telemetry
        groups = [*parallel_pumps(plant.network), *(station.links for station in site.stations)]
        self._of_link = {link: f"link {group[0]}" for group in groups for link in group}
        self._of_sensor = [
            f"node {sensor.node}" if sensor.node else self._outstation(sensor.element) for sensor in site.sensors
        ]
        self._random = np.random.default_rng([telemetry.seed, len(site.sensors)])
        names = dict.fromkeys([*self._of_sensor, *map(self._outstation, plant.actuators)])
        # Whole steps of the plant's, so that the moments of reports do not change its trajectory.
        step = min(VERIFY_STEP, telemetry.interval)
        steps = round(telemetry.interval / step) if step else 1
        self._next_report = {name: plant.time + step * float(self._random.integers(steps) + 1) for name in names}
        self._dead: frozenset[str] = frozenset()
        self._counters = Counters(plant.network, site.sensors)
        self._totalisers = {index: Totaliser(each) for index, each in enumerate(site.sensors) if each.totaliser}
        self._readings = self._measure() if self._is_slow else []
        self._largest = [abs(reading.value) for reading in self._readings]
        self._reported: dict[str, Command] = {**plc.setpoints(), **plc.level_pairs()}

    def advance_to(self, time: float) -> None:
        plant = self._plant
        while self._is_slow and plant.time < time - HALF_SECOND:
            self._run_to(min([time, *self._next_report.values()]) if self.telemetry.interval else time)
            if due := [name for name, moment in self._next_report.items() if moment < plant.time + HALF_SECOND]:
                self._report(due)
        self._run_to(time)

    def readings(self) -> list[Reading]:
        """What a client makes of `held_readings`: a totaliser's count becomes a mean flow."""
        readings = self.held_readings()
        for index, totaliser in self._totalisers.items():
            readings[index] = totaliser.flow(readings[index].value, readings[index].time, self._plant.time)
        return readings

    def held_readings(self) -> list[Reading]:
        """What the server holds of each sensor, with its source time. A totaliser's value is its tag's own count."""
        if not self._is_slow:
            return self._measure()
        if self.telemetry.restamped:
            return [replace(reading, time=self._plant.time) for reading in self._readings]
        return list(self._readings)

    def setpoints(self) -> dict[str, Setting]:
        """What the actuators' tags hold, but for those that take levels."""
        return {link: held for link, held in self._held().items() if not isinstance(held, LevelPair)}

    def level_pairs(self) -> dict[str, LevelPair]:
        return {link: held for link, held in self._held().items() if isinstance(held, LevelPair)}

    def write(self, link: str, command: Command) -> None:
        if not self._is_lost():
            self._plc.write(link, command)

    def write_count(self, station: str, count: int) -> None:
        if not self._is_lost():
            self._plc.write_count(station, count)

    def cut_off(self, links: frozenset[str]) -> None:
        """Silence the outstations of these links, both ways, and reconnect the rest."""
        if not self._is_slow:
            self._readings = self._measure()
            self._largest = [abs(reading.value) for reading in self._readings]
        self._reported = dict(self._held())
        self._dead = frozenset(map(self._outstation, links))
        self._plc.cut_off(link for link in self._plant.actuators if self._outstation(link) in self._dead)

    @property
    def _is_slow(self) -> bool:
        return bool(self.telemetry.interval or self.telemetry.deadband or self._dead)

    def _run_to(self, time: float) -> None:
        plant = self._plant
        while self._totalisers and plant.time < time - HALF_SECOND:
            flows, since = plant.snapshot().flows, plant.time
            self._plc.advance_to(min(time, since + VERIFY_STEP))
            self._counters.add(flows, plant.time - since)
        self._plc.advance_to(time)

    def _measure(self) -> list[Reading]:
        readings = self._plant.readings()
        for index, count in self._counters.counts().items():
            readings[index] = replace(readings[index], value=count)
        return readings

    def _held(self) -> Mapping[str, Command]:
        if self.telemetry.echo == "report" and self.telemetry.interval:
            return self._reported
        held = {**self._plc.setpoints(), **self._plc.level_pairs()}
        if self.telemetry.echo == "server":
            held |= self._plc.in_transit()
        return held | {link: self._reported[link] for link in self._plc.unreachable}

    def _outstation(self, link: str) -> str:
        return self._of_link.get(link, f"link {link}")

    def _is_lost(self) -> bool:
        return bool(self.telemetry.loss and self._random.random() < self.telemetry.loss)

    def _report(self, due: list[str]) -> None:
        for name in due:
            self._next_report[name] += self.telemetry.interval
        heard = {name for name in due if name not in self._dead and not self._is_lost()}
        for index, fresh in enumerate(self._measure()):
            self._largest[index] = max(self._largest[index], abs(fresh.value))
            moved = abs(fresh.value - self._readings[index].value)
            deadband = 0.0 if index in self._totalisers else self.telemetry.deadband * self._largest[index]
            if self._of_sensor[index] in heard and moved >= deadband:
                self._readings[index] = fresh
        arrived = {**self._plc.setpoints(), **self._plc.level_pairs()}
        self._reported |= {link: held for link, held in arrived.items() if self._outstation(link) in heard}
