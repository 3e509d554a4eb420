"""Derivatives of a snapshot, from one factorisation of the network's sparse Jacobian."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse

from domain.actuator import Actuator, Setting
from domain.arrays import Floats, Ints
from hydraulics import gradients
from hydraulics.model import LinkState, Snapshot
from hydraulics.network import LinkKind, Network, NodeKind

_SHUT = 1e-10  # m3/s per m; keeps the matrix regular where closed links cut nodes off
_WIDE_OPEN = 1e4
_DENSE_UP_TO = 60  # nodes; below this, one dense solve beats a sparse one for each column


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Each array has a column for each tank's level, then each actuator's setting, then each zone's demand factor."""

    heads: Floats  # (nodes, columns), and so pressures too
    flows: Floats  # (links, columns)
    tank_inflows: Floats
    source_flows: Floats
    pump_power: Floats
    leakage: Floats  # (columns,), of the whole network


class Jacobian:
    """Made once for a network, which fixes the matrix's pattern; `at` then refactors it for each snapshot.

    A link's flow changes by its conductance times the change in head across it, plus what its own setting adds.
    Tanks and reservoirs pin their heads, and so does an active PRV or PSV, whose flow becomes the unknown instead.
    """

    def __init__(self, network: Network, actuators: Sequence[Actuator] = ()) -> None:
        self.network = network
        self._actuators = {network.link_index[actuator.link]: actuator for actuator in actuators}
        self._from, self._to = network.link_ends.T
        nodes, links = len(network.node_ids), np.arange(len(network.link_ids))
        signs = np.repeat([-1.0, 1.0], len(links))
        self._into = sparse.csr_array((signs, (np.r_[self._from, self._to], np.r_[links, links])), (nodes, len(links)))
        self._pipes = np.flatnonzero(network.link_kinds <= LinkKind.PIPE)
        self._valves = np.flatnonzero(network.link_kinds > LinkKind.PUMP).tolist()
        upper = np.maximum(self._from, self._to) * nodes + np.minimum(self._from, self._to)
        self._entries, self._slots = np.unique(np.r_[upper, np.arange(nodes) * (nodes + 1)], return_inverse=True)
        self._factors: qdldl.Solver | None = None

    def at(
        self,
        snapshot: Snapshot,
        settings: Mapping[str, Setting] | None = None,
        columns: Sequence[str] = (),
        factors: Floats | None = None,
    ) -> Sensitivity:
        """The derivatives at a snapshot that was taken with `settings`.

        `columns` names the actuators to differentiate by. Zones get columns only where their `factors` are given.
        """
        network = self.network
        tanks = len(network.tanks)
        column_of = {network.link_index[link]: tanks + k for k, link in enumerate(columns)}
        width = tanks + len(columns) + (0 if factors is None else len(factors))
        laws = _LinkLaws(self, snapshot, settings or {})
        leaking = gradients.leak_slopes(network, snapshot) if network.leaks else np.zeros(len(snapshot.heads))
        yielding = leaking + gradients.demand_slopes(network, snapshot)

        # Further columns push a unit of flow through each valve that pins a head.
        valves, pins = np.array(list(laws.pins), int), np.array(list(laws.pins.values()), int)
        heads = np.zeros((len(snapshot.heads), width + len(valves)))
        pushed = np.zeros((len(snapshot.flows), heads.shape[1]))
        drawn = np.zeros(heads.shape)
        heads[network.tank_nodes, np.arange(tanks)] = 1
        pushed[valves, width + np.arange(len(valves))] = 1
        for link, column in column_of.items():
            if link in laws.pins:
                heads[laws.pins[link], column] = link in laws.numeric
            else:
                pushed[link, column] = laws.pushes.get(link, 0.0)
        if factors is not None:
            served = np.flatnonzero(network.customers)
            zones = network.zones.of_node[served]
            delivered = np.maximum(snapshot.outflows - snapshot.leakage, 0)[served]
            drawn[served, width - len(factors) + zones] = delivered / np.maximum(factors[zones], 1e-6)

        free = network.node_kinds == NodeKind.JUNCTION
        free[pins] = False
        flows = self._flows(laws.conductances, heads, pushed)
        heads += self._solve(laws.conductances, yielding, free, (self._into @ flows - drawn) * free[:, None])
        flows = self._flows(laws.conductances, heads, pushed)
        surplus = self._into @ flows
        if len(valves):
            imbalance = surplus[pins] - drawn[pins] - yielding[pins, None] * heads[pins]
            through = np.linalg.lstsq(imbalance[:, width:], -imbalance[:, :width], rcond=1e-7)[0]
            heads, flows, surplus = (part[:, :width] + part[:, width:] @ through for part in (heads, flows, surplus))
        return Sensitivity(
            heads=heads,
            flows=flows,
            tank_inflows=surplus[network.tank_nodes],
            source_flows=-surplus[network.source_nodes],
            pump_power=laws.pump_power(heads, flows),
            leakage=leaking @ heads,
        )

    def _flows(self, conductances: Floats, heads: Floats, pushed: Floats) -> Floats:
        return pushed - conductances[:, None] * (self._out_of @ heads)

    @cached_property
    def _out_of(self) -> sparse.csr_array:
        return self._into.T.tocsr()

    def _solve(self, conductances: Floats, yielding: Floats, free: np.ndarray, right: Floats) -> Floats:
        nodes = len(free)
        diagonal = yielding + np.bincount(self._from, conductances, nodes) + np.bincount(self._to, conductances, nodes)
        # The slight surplus keeps rounding from cancelling the pivot of an island.
        parts = np.concatenate([-conductances * (free[self._from] & free[self._to]), diagonal * (1 + 1e-14)])
        parts[len(conductances) :][~free] = 1
        values = np.bincount(self._slots, parts)
        if nodes <= _DENSE_UP_TO:
            lower = np.zeros((nodes, nodes))
            lower.flat[self._entries] = values
            return np.asarray(np.linalg.solve(lower + np.tril(lower, -1).T, right), float)
        self._upper.data = values
        if self._factors is None:
            self._factors = qdldl.Solver(self._upper, upper=True)
        else:
            self._factors.update(self._upper, upper=True)
        solution = np.zeros(right.shape)
        for column in np.flatnonzero(right.any(axis=0)):
            solution[:, column] = self._factors.solve(right[:, column])
        return solution

    @cached_property
    def _upper(self) -> sparse.csc_matrix:
        nodes = len(self.network.node_ids)
        columns, rows = np.divmod(self._entries, nodes)
        return sparse.csc_matrix((np.ones(len(rows)), (rows, columns)), (nodes, nodes))


class _LinkLaws:
    """Each link's law, linearised: its conductance, the flow that a unit of setting adds, or the node that it pins."""

    def __init__(self, jacobian: Jacobian, snapshot: Snapshot, settings: Mapping[str, Setting]) -> None:
        self._network = network = jacobian.network
        self._snapshot = snapshot
        self.numeric = {
            link: actuator
            for link, actuator in jacobian._actuators.items()
            if not isinstance(settings.get(actuator.link, ""), str)
        }
        self.pins: dict[int, int] = {}
        self.pushes: dict[int, float] = {}
        self._running: list[tuple[int, float, float]] = []
        slopes = np.full(len(snapshot.flows), np.inf)
        pipes: Ints = jacobian._pipes
        slopes[pipes] = gradients.pipe_slopes(network, pipes, snapshot.flows[pipes])
        passing = snapshot.states > LinkState.CLOSED
        for number, pump in enumerate(network.pumps):
            if passing[pump.link] and snapshot.pump_speeds[number] > 0:
                slopes[pump.link] = self._pump(number, settings.get(pump.id))
        for valve in jacobian._valves:
            if passing[valve]:
                slopes[valve] = self._valve(valve, settings.get(network.link_ids[valve]))
        self.conductances = np.where(passing, np.maximum(1 / np.maximum(slopes, 1 / _WIDE_OPEN), _SHUT), _SHUT)

    def pump_power(self, heads: Floats, flows: Floats) -> Floats:
        network, snapshot = self._network, self._snapshot
        power = np.zeros((len(network.pumps), heads.shape[1]))
        for number, slope, boost in self._running:
            pump, speed = network.pumps[number], float(snapshot.pump_speeds[number])
            flow, gain = float(snapshot.flows[pump.link]), -self._loss(pump.link)
            if flow < 1e-7 or abs(gain) < 1e-6:
                continue
            inlet, outlet = network.link_ends[pump.link]
            more_flow, more_gain = flows[pump.link], heads[outlet] - heads[inlet]
            more_speed = (more_gain + slope * more_flow) / boost if boost else 0.0
            by_flow, by_speed = gradients.efficiency_slopes(pump, flow, speed)
            relative = more_flow * (1 / flow - by_flow) + more_gain / gain - more_speed * by_speed
            power[number] = snapshot.pump_power[number] * relative
        return power

    def _pump(self, number: int, setting: Setting | None) -> float:
        pump = self._network.pumps[number]
        flow = float(self._snapshot.flows[pump.link])
        slope, boost = gradients.pump_slopes(pump, flow, float(self._snapshot.pump_speeds[number]))
        slope = max(slope, 1 / _WIDE_OPEN)
        self._running.append((number, slope, boost))
        kind = self.numeric[pump.link].kind if pump.link in self.numeric else None
        # A drive at its top speed has lost its target, and the pump is back on its curve.
        reached = {"flow": flow, "head": -self._loss(pump.link)}.get(kind or "")
        if reached is not None and isinstance(setting, float | int) and abs(reached - setting) <= 0.01 * setting:
            self.pushes[pump.link] = 1.0 if kind == "flow" else _WIDE_OPEN
            return np.inf if kind == "flow" else 0.0
        if kind == "speed":
            self.pushes[pump.link] = boost / slope
        return slope

    def _valve(self, link: int, setting: Setting | None) -> float:
        kind, flow = int(self._network.link_kinds[link]), float(self._snapshot.flows[link])
        active, commanded = int(self._snapshot.states[link]) == LinkState.ACTIVE, link in self.numeric
        if active and kind in (LinkKind.PRV, LinkKind.PSV):
            self.pins[link] = int(self._network.link_ends[link, int(kind == LinkKind.PRV)])
            return np.inf
        if active and kind == LinkKind.FCV:
            self.pushes[link] = float(commanded)
            return np.inf
        if kind == LinkKind.PBV and (active or commanded):
            self.pushes[link] = -_WIDE_OPEN * commanded
            return 0.0
        if commanded and self.numeric[link].kind == "opening" and isinstance(setting, float | int):
            equal_percentage = kind == LinkKind.TCV
            self.pushes[link] = flow * (np.log(self.numeric[link].rangeability) if equal_percentage else 1 / setting)
        return gradients.valve_slope(self._network, link, flow, self._loss(link))

    def _loss(self, link: int) -> float:
        inlet, outlet = self._snapshot.heads[self._network.link_ends[link]]
        return float(inlet - outlet)
