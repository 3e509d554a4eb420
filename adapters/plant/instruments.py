"""What a site's sensors show of a simulated network."""

from collections.abc import Sequence

import numpy as np

from domain.arrays import Floats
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
        self._indices = [(sensor.quantity, _element_index(network, sensor)) for sensor in sensors]
        self._pump_links = network.pump_links
        self._noise = np.array([0.0 if sensor.quantity in _EXACT else disturbances.sensor_noise for sensor in sensors])
        self._random = disturbances.random("sensors")

    def read(self, snapshot: Snapshot, time: float) -> list[Reading]:
        """Return a reading for each sensor, in order: the true value times (1 + `sensor_noise` * a standard normal
        draw).

        A status or a speed has no noise.

        Parameters
        ----------
        time : float
            The time that the readings are stamped with, in epoch seconds.
        """
        status = (snapshot.states != LinkState.CLOSED).astype(float)
        columns = {
            "level": snapshot.pressures,
            "pressure": np.where(snapshot.pressures < CUT_OFF_PRESSURE, 0.0, snapshot.pressures),
            "flow": snapshot.flows,
            "status": status,
            "speed": snapshot.pump_speeds * status[self._pump_links],
            "power": snapshot.pump_power,
        }
        values = np.array([columns[quantity][index] for quantity, index in self._indices], float)
        values *= 1 + self._noise * self._random.standard_normal(len(values))
        return [
            Reading(sensor.tag, sensor.element, sensor.quantity, value, time)
            for sensor, value in zip(self._sensors, values.tolist(), strict=True)
        ]


class Counters:
    """The site's totalisers. Each starts at 0 and shows whole counts."""

    def __init__(self, network: Network, sensors: Sequence[SensorSection]) -> None:
        self._meters = {
            i: (sensor, _element_index(network, sensor)) for i, sensor in enumerate(sensors) if sensor.totaliser
        }
        self._totals = dict.fromkeys(self._meters, 0.0)

    def add(self, flows: Floats, seconds: float) -> None:
        """Add one step's volume to each totaliser. Reverse flow counts only on one that `counts_down`.

        Parameters
        ----------
        flows : ndarray, shape (links,)
            Every link's flow, in m3/s, taken as constant over the step.
        seconds : float
            The length of the step.
        """
        for index, (sensor, link) in self._meters.items():
            step = float(flows[link]) * seconds / sensor.volume_per_count
            self._totals[index] += step if sensor.counts_down else max(step, 0.0)

    def counts(self) -> dict[int, float]:
        """By the sensor's place among the site's."""
        wholes = ((index, self._totals[index] // 1, sensor.rollover) for index, (sensor, _) in self._meters.items())
        return {index: count % rollover if rollover else count for index, count, rollover in wholes}


def _element_index(network: Network, sensor: SensorSection) -> int:
    if sensor.quantity in ("speed", "power"):
        kind, index = "pump", {pump.id: number for number, pump in enumerate(network.pumps)}
    else:
        kind, index = ("node", network.node_index) if sensor.node else ("link", network.link_index)
    if sensor.element not in index:
        raise InputError(f'sensor {sensor.tag}: {network.name} has no {kind} "{sensor.element}"')
    return index[sensor.element]
