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

AT_FULL = 1e-6  # m; a level this near its maximum is a full tank
_ACCURACY = 1e-4  # EPANET's convergence criterion
_FACTOR_RANGE = 0.02, 20
_WEAR_RANGE = -0.3, 0.3  # as a share of a pump's speed


@dataclass(frozen=True, eq=False)
class LinearisedMeasurements:
    """The network at `unknowns`, with Jacobians that have a column for each unknown."""

    unknowns: Floats
    snapshot: Snapshot
    readings: Floats  # in SI units, by sensor
    reading_jacobian: Floats
    inflows: Floats  # m3/s, by tank
    inflow_jacobian: Floats
    head_jacobian: Floats  # (nodes, unknowns)

    def readings_at(self, unknowns: Floats) -> Floats:
        return self.readings + self.reading_jacobian @ (unknowns - self.unknowns)

    def inflows_at(self, unknowns: Floats) -> Floats:
        return self.inflows + self.inflow_jacobian @ (unknowns - self.unknowns)

    def pressures_at(self, unknowns: Floats) -> Floats:
        """NaN where a node has no source."""
        pressures = self.snapshot.pressures
        return np.where(
            pressures > CUT_OFF_PRESSURE, pressures + self.head_jacobian @ (unknowns - self.unknowns), np.nan
        )


class MeasurementModel:
    """A pump that falls short of its curve behaves much like a slower one, so its wear is an unknown loss of speed.

    EPANET solves the network as the file has it, and the losses are added to first order.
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
        # The columns of `Jacobian` are levels, pumps and factors. This puts them in the order of the unknowns.
        self._order = np.r_[:tanks, tanks + pumps : self.size, tanks : tanks + pumps]
        self._rows = np.array([self._row(sensor) for sensor in sensors], int)

    def at(self, model_second: int, unknowns: Floats, settings: Mapping[str, Setting]) -> LinearisedMeasurements:
        """Solve the hydraulics at one instant, and linearise the sensors' values and the tanks' inflows there.

        Parameters
        ----------
        model_second : int
            The second of the network file's run, which selects its patterns.
        unknowns : (unknowns,) array
            Levels in m, demand factors, and wear. They are clipped to their bounds, and wear is set to 0.
        settings : mapping
            The setting of each link that is not as the file has it.

        Returns
        -------
        LinearisedMeasurements
            The values and their Jacobians.
        """
        unknowns = self.clip(unknowns)
        unknowns[self.wear] = 0
        factors = unknowns[self.factors]
        snapshot = self.simulator.snapshot(model_second, unknowns[self.levels], settings, factors)
        speeds = zip(self._pump_ids, snapshot.pump_speeds.tolist(), self._by_speed, strict=True)
        with_speeds = {**settings, **{pump: speed for pump, speed, by_speed in speeds if by_speed}}
        slopes = self._jacobian.at(snapshot, with_speeds, self._pump_ids, factors)
        column_scales = np.ones(self.size)
        # A drive that holds a flow or a head makes up for wear by itself.
        column_scales[self.wear] = np.where(self._by_speed, -snapshot.pump_speeds, 0.0)
        stacked = np.vstack([slopes.heads, slopes.flows, slopes.pump_power, np.zeros(self.size)])
        # Statuses and speeds take the last row, which is zero.
        sensor_rows = stacked[np.minimum(self._rows, len(stacked) - 1)]
        return LinearisedMeasurements(
            unknowns=unknowns,
            snapshot=snapshot,
            readings=self._readings(snapshot),
            reading_jacobian=sensor_rows[:, self._order] * column_scales,
            inflows=snapshot.outflows[self.network.tank_nodes],
            inflow_jacobian=slopes.tank_inflows[:, self._order] * column_scales,
            head_jacobian=slopes.heads[:, self._order] * column_scales,
        )

    def values_at(self, model_second: int, unknowns: Floats, settings: Mapping[str, Setting]) -> tuple[Floats, Floats]:
        """The sensors' values and the levels' rates in m/s, without Jacobians or wear."""
        levels = unknowns[self.levels]
        snapshot = self.simulator.snapshot(model_second, levels, settings, unknowns[self.factors])
        return self._readings(snapshot), snapshot.outflows[self.network.tank_nodes] / self.areas(levels)

    def clip(self, unknowns: Floats) -> Floats:
        levels = np.clip(unknowns[self.levels], self.empty, self.full)
        return np.r_[
            levels, np.clip(unknowns[self.factors], *_FACTOR_RANGE), np.clip(unknowns[self.wear], *_WEAR_RANGE)
        ]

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
