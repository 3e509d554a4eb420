"""A simulated plant with no network cable between it and the loop."""

from collections.abc import Collection, Mapping

from adapters.opcua.client import Poll, WriteResult
from adapters.plant.outstations import Outstations, Telemetry
from adapters.plant.plc import Plc
from adapters.plant.simulation import Plant
from domain.actuator import is_running
from domain.commands import Command, LevelPair
from domain.site import Site

_INSTANT = Telemetry()


class InProcessPlant:
    """A PLC takes over for any step that no heartbeat comes before. Links with none of their own share one."""

    def __init__(self, plant: Plant, site: Site, telemetry: Telemetry = _INSTANT) -> None:
        heartbeats = {link: tag or "" for link, tag in site.heartbeats.items()}
        self._plant, self.plc = plant, Plc(plant, 0.0, site, heartbeats, telemetry.command_delay)
        self.outstations = Outstations(plant, self.plc, site, telemetry)
        pumps = {pump.id for pump in plant.network.pumps}
        self._counted = {s.name: [link for link in s.links if link in pumps] for s in site.stations if s.count_tag}
        self._counts: dict[str, int] = {}

    async def poll(self) -> Poll:
        field, counted = self.outstations, {link for links in self._counted.values() for link in links}
        settings = {link: setting for link, setting in field.setpoints().items() if link not in counted}
        readings, none = tuple(field.readings()), frozenset[str]()
        return Poll(self._plant.time, readings, settings, none, none, {}, field.level_pairs(), dict(self._counts))

    async def write(self, commands: Mapping[str, Command]) -> list[WriteResult]:
        singly = dict(commands)
        for station, links in self._counted.items():
            if settings := [singly.pop(link) for link in links if link in singly]:
                self._counts[station] = sum(not isinstance(each, LevelPair) and is_running(each) for each in settings)
                self.outstations.write_count(station, self._counts[station])
        for link, command in singly.items():
            self.outstations.write(link, command)
        held = {**commands, **self.outstations.setpoints(), **self.outstations.level_pairs()}
        return [
            WriteResult(link, link, command, "applied", command)
            if link not in singly or held[link] == command
            else WriteResult(link, link, command, "pending", held[link])
            for link, command in commands.items()
        ]

    async def beat(self, tags: Collection[str] | None = None) -> dict[str, str]:
        for tag in [None] if tags is None else tags:
            self.plc.beat(tag)
        return {}

    async def advance_to(self, time: float) -> None:
        self.plc.wait(time - self._plant.time)
        self.outstations.advance_to(time)
