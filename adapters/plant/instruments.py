"""What a site's sensors show of a simulated network."""

from collections.abc import Sequence

import numpy as np

from domain.errors import InputError
from domain.readings import Reading
from domain.site.tags import SensorSection
from hydraulics.disturbances import Disturbances
from hydraulics.model import LinkState, Snapshot
from hydraulics.network import Network
from hydraulics.replay import CUT_OFF_PRESSURE

_EXACT = ("status", "speed")  # a PLC knows these, and does not measure them


class Instruments:
    def __init__(self, network: Network, sensors: Sequence[SensorSection], disturbances: Disturbances) -> None:
        self._sensors = sensors
        self._places = [(sensor.quantity, _place(network, sensor)) for sensor in sensors]
        self._pump_links = network.pump_links
        self._noise = disturbances.sensor_noise * np.array([sensor.quantity not in _EXACT for sensor in sensors])
        self._random = disturbances.random("sensors")

    def read(self, snapshot: Snapshot, time: float) -> list[Reading]:
        status = (snapshot.states != LinkState.CLOSED).astype(float)
        columns = {
            "level": snapshot.pressures,
            "pressure": np.where(snapshot.pressures < CUT_OFF_PRESSURE, 0.0, snapshot.pressures),
            "flow": snapshot.flows,
            "status": status,
            "speed": snapshot.pump_speeds * status[self._pump_links],
            "power": snapshot.pump_power,
        }
        values = np.array([columns[quantity][index] for quantity, index in self._places], float)
        values *= 1 + self._noise * self._random.standard_normal(len(values))
        return [
            Reading(sensor.tag, sensor.element, sensor.quantity, value, time)
            for sensor, value in zip(self._sensors, values.tolist(), strict=True)
        ]


def _place(network: Network, sensor: SensorSection) -> int:
    if sensor.quantity in ("speed", "power"):
        kind, index = "pump", {pump.id: number for number, pump in enumerate(network.pumps)}
    else:
        kind, index = ("node", network.node_index) if sensor.node else ("link", network.link_index)
    if sensor.element not in index:
        raise InputError(f'sensor {sensor.tag}: {network.name} has no {kind} "{sensor.element}"')
    return index[sensor.element]
