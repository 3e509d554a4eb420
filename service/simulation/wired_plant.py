"""A simulated plant with no network cable between it and the loop."""

from collections.abc import Mapping

from adapters.opcua.client import Poll, WriteResult
from adapters.plant.plc import Plc
from adapters.plant.simulation import Plant
from domain.actuator import Setting


class WiredPlant:
    """Its PLC takes over for any step that no heartbeat comes before."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._plc = plant, Plc(plant, watchdog=0.0)

    async def poll(self) -> Poll:
        plant = self._plant
        return Poll(plant.time, tuple(plant.readings()), self._plc.setpoints(), frozenset(), frozenset(), {})

    async def write(self, settings: Mapping[str, Setting]) -> list[WriteResult]:
        for link, setting in settings.items():
            self._plc.write(link, setting)
        return [WriteResult(link, link, setting, "applied", setting) for link, setting in settings.items()]

    async def beat(self) -> None:
        self._plc.beat()

    async def advance_to(self, time: float) -> None:
        self._plc.wait(time - self._plant.time)
        self._plant.advance_to(time)
