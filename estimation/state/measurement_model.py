"""The network's hydraulics as a function of the unknowns: tank levels, zone factors and the pumps' lost speed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from domain.actuator import Actuator, Setting
from domain.arrays import Floats
from domain.site.tags import SensorSection
from estimation.readings.sensor_limits import fastest_rises
from hydraulics.model import LinkState, Snapshot
from hydraulics.network import Network
from hydraulics.replay import CUT_OFF_PRESSURE
from hydraulics.sensitivity import Jacobian
from hydraulics.simulator import Simulator

_ACCURACY = 1e-4


@dataclass(frozen=True, eq=False)
class Linearised:
    """The network at `unknowns`, with slopes by them."""

    unknowns: Floats
    snapshot: Snapshot
    readings: Floats
    reading_slopes: Floats
    inflows: Floats  # m3/s, by tank
    inflow_slopes: Floats
    head_slopes: Floats

    def readings_at(self, unknowns: Floats) -> Floats:
        return self.readings + self.reading_slopes @ (unknowns - self.unknowns)

    def inflows_at(self, unknowns: Floats) -> Floats:
        return self.inflows + self.inflow_slopes @ (unknowns - self.unknowns)

    def pressures_at(self, unknowns: Floats) -> Floats:
        """NaN where a node has no source."""
        pressures = self.snapshot.pressures
        return np.where(pressures > CUT_OFF_PRESSURE, pressures + self.head_slopes @ (unknowns - self.unknowns), np.nan)


class MeasurementModel:
    """A pump that falls short of its curve behaves much like a slower one, so its wear is an unknown loss of speed.

    EPANET solves the network as the file has it, and the losses are added along their slopes.
    """

    def __init__(self, network: Network, actuators: Sequence[Actuator], sensors: Sequence[SensorSection]) -> None:
        self.network = network
        self.simulator = Simulator(network, actuators, accuracy=_ACCURACY)
        tanks, zones, pumps = len(network.tanks), len(network.zones.names), len(network.pumps)
        self.size = tanks + zones + pumps
        self.levels, self.factors = slice(0, tanks), slice(tanks, tanks + zones)
        self.wear = slice(tanks + zones, self.size)
        self.empty = np.array([tank.min_level for tank in network.tanks])
        self.full = np.array([tank.max_level for tank in network.tanks])
        self.fastest_rises = fastest_rises(network)
        self._pump_ids = [pump.id for pump in network.pumps]
        driven = {actuator.link: actuator for actuator in actuators if actuator.kind not in ("on-off", "speed")}
        self._by_speed = np.array([pump not in driven for pump in self._pump_ids], bool)
        speeds = {pump: Actuator(pump, "speed") for pump in self._pump_ids}
        self._jacobian = Jacobian(network, list({**speeds, **driven}.values()))
        self._order = np.r_[:tanks, tanks + pumps : self.size, tanks : tanks + pumps]
        self._rows = np.array([self._row(sensor) for sensor in sensors], int)

    def at(self, model_second: int, unknowns: Floats, settings: Mapping[str, Setting]) -> Linearised:
        unknowns = self.clip(unknowns)
        unknowns[self.wear] = 0
        factors = unknowns[self.factors]
        snapshot = self.simulator.snapshot(model_second, unknowns[self.levels], settings, factors)
        speeds = zip(self._pump_ids, snapshot.pump_speeds.tolist(), self._by_speed, strict=True)
        turning = {**settings, **{pump: speed for pump, speed, by_speed in speeds if by_speed}}
        slopes = self._jacobian.at(snapshot, turning, self._pump_ids, factors)
        signs = np.ones(self.size)
        signs[self.wear] = -snapshot.pump_speeds * self._by_speed  # a drive makes up for wear by itself
        moving = np.vstack([slopes.heads, slopes.flows, slopes.pump_power, np.zeros(self.size)])
        return Linearised(
            unknowns=unknowns,
            snapshot=snapshot,
            readings=self._readings(snapshot),
            reading_slopes=moving[np.minimum(self._rows, len(moving) - 1)][:, self._order] * signs,
            inflows=snapshot.outflows[self.network.tank_nodes],
            inflow_slopes=slopes.tank_inflows[:, self._order] * signs,
            head_slopes=slopes.heads[:, self._order] * signs,
        )

    def values_at(self, model_second: int, unknowns: Floats, settings: Mapping[str, Setting]) -> tuple[Floats, Floats]:
        """The sensors' values and the levels' rates in m/s, without slopes or wear."""
        levels = unknowns[self.levels]
        snapshot = self.simulator.snapshot(model_second, levels, settings, unknowns[self.factors])
        return self._readings(snapshot), snapshot.outflows[self.network.tank_nodes] / self.areas(levels)

    def clip(self, unknowns: Floats) -> Floats:
        levels = np.clip(unknowns[self.levels], self.empty, self.full)
        return np.r_[levels, np.clip(unknowns[self.factors], 0.02, 20), np.clip(unknowns[self.wear], -0.3, 0.3)]

    def areas(self, levels: Floats) -> Floats:
        return np.array([tank.area(level) for tank, level in zip(self.network.tanks, levels, strict=True)], float)

    def _readings(self, snapshot: Snapshot) -> Floats:
        running = snapshot.states != LinkState.CLOSED
        speed_of = np.zeros(len(running))
        speed_of[self.network.pump_links] = snapshot.pump_speeds
        return np.r_[snapshot.pressures, snapshot.flows, snapshot.pump_power, running, speed_of * running][self._rows]

    def _row(self, sensor: SensorSection) -> int:
        """Where a sensor's value lies among pressures, flows, powers, statuses and speeds, end to end."""
        network = self.network
        if sensor.quantity in ("level", "pressure"):
            return network.node_index[sensor.element]
        nodes, links, link = len(network.node_ids), len(network.link_ids), network.link_index[sensor.element]
        if sensor.quantity == "flow":
            return nodes + link
        if sensor.quantity == "power":
            return nodes + links + self._pump_ids.index(sensor.element)
        return nodes + links * (2 if sensor.quantity == "speed" else 1) + len(self._pump_ids) + link
