"""What a network does at a record's measured levels and settings: one snapshot for each piece, and no replay."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from domain.actuator import Setting
from domain.arrays import Bools, Floats, Ints
from domain.site.tags import SensorSection
from estimation.calibration.record import Record
from hydraulics.model import Snapshot
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import CUT_OFF_PRESSURE
from hydraulics.simulator import Simulator

NO_FLOW = 1e-6  # m3/s
_ACCURACY = 1e-4  # EPANET's convergence criterion
_LEAST_DRAW = 1e-5  # m3/s; EPANET lets less than this through a closed link
UNDER_FULL = 0.005  # m, at which a tank's inlet is open
_ROWS_A_TICK = 200


class SensorModel:
    """Snapshots of one network, and what the sensors would show of them."""

    def __init__(self, network: Network, record: Record) -> None:
        self._simulator = Simulator(network, record.actuators, accuracy=_ACCURACY)
        self.places = _places(network, record.sensors)
        self._pressures = np.array([sensor.quantity == "pressure" for sensor in record.sensors], bool)

    def snapshot(
        self, second: int, levels: Floats, settings: Mapping[str, Setting], factors: Floats | None = None
    ) -> Snapshot | None:
        """None where EPANET cannot balance the network, or a customer is cut off."""
        try:
            snapshot = self._simulator.snapshot(second, levels, settings, factors)
        except HydraulicsError:
            return None
        cut_off = (snapshot.pressures[self._simulator.network.customers] < CUT_OFF_PRESSURE).any()
        return snapshot if snapshot.balanced and not cut_off else None

    def readings(self, snapshot: Snapshot) -> Floats:
        """By sensor, with NaN for any but a pressure, a flow or a power."""
        values = np.concatenate([snapshot.pressures, snapshot.flows, snapshot.pump_power, [np.nan]])[self.places]
        return np.where(self._pressures & (values < CUT_OFF_PRESSURE), np.nan, values)


@dataclass(frozen=True, eq=False)
class ModelledRecord:
    """Arrays are by the record's rows, and then its pieces. They hold NaN where the network could not be solved.

    A tank that reads full while customers draw on it opens and shuts its inlet again and again, and no reading tells
    which it is doing. The values are those with the inlet shut, and the doubts are what opening it changes.
    """

    network: Network
    readings: Floats  # (rows, sensors)
    pump_flows: Floats  # (rows, pumps) in m3/s
    pump_speeds: Floats  # (rows, pumps)
    pump_power: Floats  # (rows, pumps) in kW
    piece_rows: Ints  # (pieces,)
    piece_readings: Floats  # (pieces, sensors)
    piece_pump_flows: Floats  # (pieces, pumps) in m3/s
    piece_inflows: Floats  # (pieces, tanks) in m3/s
    piece_shares: Floats  # (pieces,) of their intervals
    reading_doubts: Floats  # (rows, sensors), never negative
    piece_inflow_doubts: Floats  # (pieces, tanks) in m3/s

    def interval_means(self, by_piece: Floats) -> Floats:
        """From shape (pieces, n) to (rows, n)."""
        means = np.zeros((len(self.readings), by_piece.shape[1]))
        np.add.at(means, self.piece_rows, by_piece * self.piece_shares[:, None])
        return means

    def running(self) -> Bools:
        """Which pumps move water, with shape (rows, pumps)."""
        return self.pump_flows > NO_FLOW


def model_record(
    network: Network, record: Record, tick: Callable[[float], None] = lambda share: None
) -> ModelledRecord:
    """Solve each piece of the record with the network's own demand. `tick` is told the share that is done."""
    model, seconds = SensorModel(network, record), record.seconds
    rows = np.repeat(np.arange(len(record.times)), [len(pieces) for pieces in record.pieces])
    pieces = [piece for row in record.pieces for piece in row]
    readings = np.full((len(pieces), len(record.sensors)), np.nan)
    pumps, inflows = np.full((3, len(pieces), len(network.pumps)), np.nan), np.full_like(record.levels[rows], np.nan)
    reading_doubts, inflow_doubts = np.zeros(readings.shape), np.zeros(inflows.shape)
    tops = np.array([tank.max_level for tank in network.tanks])
    rises = np.diff(record.levels, axis=0, append=record.levels[-1:])
    for k, (row, piece) in enumerate(zip(rows.tolist(), pieces, strict=True)):
        offset = piece.start - record.times[row]
        levels = record.levels[row] + rises[row] * offset / seconds[row]
        second = int(record.model_seconds[row] + offset)
        if snapshot := model.snapshot(second, levels, piece.settings):
            readings[k], inflows[k] = model.readings(snapshot), snapshot.outflows[network.tank_nodes]
            pumps[:, k] = snapshot.flows[network.pump_links], snapshot.pump_speeds, snapshot.pump_power
            cycling = (levels >= tops) & (inflows[k] < -_LEAST_DRAW)
            if cycling.any() and (opened := model.snapshot(second, levels - UNDER_FULL * cycling, piece.settings)):
                reading_doubts[k] = np.nan_to_num(np.abs(model.readings(opened) - readings[k]))
                inflow_doubts[k] = opened.outflows[network.tank_nodes] - inflows[k]
        if not k % _ROWS_A_TICK:
            tick(k / len(pieces))
    firsts = np.unique(rows, return_index=True)[1]
    shares = np.array([piece.seconds for piece in pieces]) / seconds[rows]
    flows, speeds, power = pumps[:, firsts]
    by_piece, doubts = (rows, readings, pumps[0], inflows, shares), (reading_doubts[firsts], inflow_doubts)
    return ModelledRecord(network, readings[firsts], flows, speeds, power, *by_piece, *doubts)


def _places(network: Network, sensors: Sequence[SensorSection]) -> Ints:
    """Where each sensor's value lies among pressures, flows and powers, end to end. Other sensors take -1."""
    nodes, links, pumps = len(network.node_ids), len(network.link_ids), [pump.id for pump in network.pumps]

    def place(sensor: SensorSection) -> int:
        if sensor.quantity == "pressure":
            return network.node_index[sensor.element]
        if sensor.quantity == "flow":
            return nodes + network.link_index[sensor.element]
        return nodes + links + pumps.index(sensor.element) if sensor.quantity == "power" else -1

    return np.array([place(sensor) for sensor in sensors], int)
