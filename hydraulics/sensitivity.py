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

_CLOSED_CONDUCTANCE = 1e-10  # m3/s per m; keeps the matrix regular where closed links cut nodes off
_MAX_CONDUCTANCE = 1e4  # m3/s per m
_DENSE_UP_TO = 60  # nodes; below this, one dense solve beats a sparse one for each column
_ON_TARGET = 0.01  # the relative error within which a drive counts as holding its flow or head


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Each array has a column for each tank's level, then each actuator's setting, then each zone's demand factor."""

    heads: Floats  # (nodes, columns), and so pressures too
    flows: Floats  # (links, columns)
    tank_inflows: Floats  # (tanks, columns)
    source_flows: Floats  # (sources, columns)
    pump_power: Floats  # (pumps, columns)
    leakage: Floats  # (columns,), of the whole network


class Jacobian:
    """Made once for a network, which fixes the matrix's pattern; `at` then refactors it for each snapshot.

    A link's flow changes by its conductance times the change in head across it, plus what its own setting adds.
    Tanks and reservoirs have fixed heads, and so has the node of an active PRV or PSV, whose flow is then unknown.
    """

    def __init__(self, network: Network, actuators: Sequence[Actuator] = ()) -> None:
        self.network = network
        self._actuators = {network.link_index[actuator.link]: actuator for actuator in actuators}
        self._from, self._to = network.link_ends.T
        nodes, links = len(network.node_ids), np.arange(len(network.link_ids))
        signs = np.repeat([-1.0, 1.0], len(links))
        self._incidence = sparse.csr_array(
            (signs, (np.r_[self._from, self._to], np.r_[links, links])), (nodes, len(links))
        )
        self._pipes = np.flatnonzero(network.link_kinds <= LinkKind.PIPE)
        self._valves = np.flatnonzero(network.link_kinds > LinkKind.PUMP).tolist()
        upper = np.maximum(self._from, self._to) * nodes + np.minimum(self._from, self._to)
        self._entries, self._slots = np.unique(np.r_[upper, np.arange(nodes) * (nodes + 1)], return_inverse=True)
        self._factorisation: qdldl.Solver | None = None

    def at(
        self,
        snapshot: Snapshot,
        settings: Mapping[str, Setting] | None = None,
        columns: Sequence[str] = (),
        factors: Floats | None = None,
        head_gains: Floats | None = None,
    ) -> Sensitivity:
        """Differentiate the steady state implicitly, by solving the linearised mass balances for the heads.

        The matrix is that of EPANET's gradient method (EPANET 2.2 manual, section 13.1).

        Parameters
        ----------
        snapshot : Snapshot
            The operating point.
        settings : mapping of str to Setting, optional
            The settings with which the snapshot was taken.
        columns : sequence of str
            The actuators to differentiate by.
        factors : ndarray, shape (zones,), optional
            The snapshot's demand factors. Zones get columns only where these are given.
        head_gains : ndarray, shape (links, n), optional
            For n last columns: the metres that each link gains at its present flow, as by a new curve or roughness.

        Returns
        -------
        Sensitivity
            Heads in m, flows in m3/s and power in kW: for each metre of level, each unit of setting and each unit of
            factor.
        """
        network = self.network
        tanks = len(network.tanks)
        column_of = {network.link_index[link]: tanks + k for k, link in enumerate(columns)}
        width = tanks + len(columns) + (0 if factors is None else len(factors))
        first_gain, width = width, width + (0 if head_gains is None else head_gains.shape[1])
        linearised = _LinearisedLinks(self, snapshot, settings or {})
        leak_slopes = gradients.leak_slopes(network, snapshot) if network.leaks else np.zeros(len(snapshot.heads))
        outflow_slopes = leak_slopes + gradients.demand_slopes(network, snapshot)

        # Further columns push a unit of flow through each valve that fixes a head.
        valves, fixed_heads = (
            np.array(list(linearised.fixed_heads), int),
            np.array(list(linearised.fixed_heads.values()), int),
        )
        heads = np.zeros((len(snapshot.heads), width + len(valves)))
        forced_flows = np.zeros((len(snapshot.flows), heads.shape[1]))
        demand_changes = np.zeros(heads.shape)
        heads[network.tank_nodes, np.arange(tanks)] = 1
        forced_flows[valves, width + np.arange(len(valves))] = 1
        for link, column in column_of.items():
            if link in linearised.fixed_heads:
                heads[linearised.fixed_heads[link], column] = 1.0 if link in linearised.numeric else 0.0
            else:
                forced_flows[link, column] = linearised.flow_per_setting.get(link, 0.0)
        if factors is not None:
            served = np.flatnonzero(network.customers)
            zones = network.zones.of_node[served]
            delivered = np.maximum(snapshot.outflows - snapshot.leakage, 0)[served]
            demand_changes[served, first_gain - len(factors) + zones] = delivered / np.maximum(factors[zones], 1e-6)
        if head_gains is not None:
            forced_flows[:, first_gain:width] = linearised.conductances[:, None] * head_gains

        free = network.node_kinds == NodeKind.JUNCTION
        free[fixed_heads] = False
        flows = self._flows(linearised.conductances, heads, forced_flows)
        heads += self._solve(
            linearised.conductances, outflow_slopes, free, (self._incidence @ flows - demand_changes) * free[:, None]
        )
        flows = self._flows(linearised.conductances, heads, forced_flows)
        net_inflows = self._incidence @ flows
        if len(valves):
            imbalance = (
                net_inflows[fixed_heads]
                - demand_changes[fixed_heads]
                - outflow_slopes[fixed_heads, None] * heads[fixed_heads]
            )
            valve_flows = np.linalg.lstsq(imbalance[:, width:], -imbalance[:, :width], rcond=1e-7)[0]
            heads, flows, net_inflows = (
                part[:, :width] + part[:, width:] @ valve_flows for part in (heads, flows, net_inflows)
            )
        return Sensitivity(
            heads=heads,
            flows=flows,
            tank_inflows=net_inflows[network.tank_nodes],
            source_flows=-net_inflows[network.source_nodes],
            pump_power=linearised.pump_power(heads, flows),
            leakage=leak_slopes @ heads,
        )

    def _flows(self, conductances: Floats, heads: Floats, forced_flows: Floats) -> Floats:
        return forced_flows - conductances[:, None] * (self._incidence_transposed @ heads)

    @cached_property
    def _incidence_transposed(self) -> sparse.csr_array:
        return self._incidence.T.tocsr()

    def _solve(self, conductances: Floats, outflow_slopes: Floats, free: np.ndarray, right_side: Floats) -> Floats:
        """Solve the weighted Laplacian system for the changes in head.

        Parameters
        ----------
        conductances : ndarray, shape (links,)
            The inverse of each link's head-loss gradient, in m3/s per m.
        outflow_slopes : ndarray, shape (nodes,)
            The gradient of each node's leakage and demand, in m3/s per m.
        free : ndarray of bool, shape (nodes,)
            The nodes whose head is unknown. The others get rows of the identity.
        right_side : ndarray, shape (nodes, columns)
            The imbalance of flow at each node, in m3/s.

        Returns
        -------
        ndarray, shape (nodes, columns)
            The changes in head, in m.
        """
        nodes = len(free)
        diagonal = (
            outflow_slopes + np.bincount(self._from, conductances, nodes) + np.bincount(self._to, conductances, nodes)
        )
        # The slight surplus keeps rounding from cancelling the pivot of an island.
        parts = np.concatenate([-conductances * (free[self._from] & free[self._to]), diagonal * (1 + 1e-14)])
        parts[len(conductances) :][~free] = 1
        values = np.bincount(self._slots, parts)
        if nodes <= _DENSE_UP_TO:
            lower = np.zeros((nodes, nodes))
            lower.flat[self._entries] = values
            return np.asarray(np.linalg.solve(lower + np.tril(lower, -1).T, right_side), float)
        self._upper.data = values
        if self._factorisation is None:
            self._factorisation = qdldl.Solver(self._upper, upper=True)
        else:
            self._factorisation.update(self._upper, upper=True)
        solution = np.zeros(right_side.shape)
        for column in np.flatnonzero(right_side.any(axis=0)):
            solution[:, column] = self._factorisation.solve(right_side[:, column])
        return solution

    @cached_property
    def _upper(self) -> sparse.csc_matrix:
        nodes = len(self.network.node_ids)
        columns, rows = np.divmod(self._entries, nodes)
        return sparse.csc_matrix((np.ones(len(rows)), (rows, columns)), (nodes, nodes))


class _LinearisedLinks:
    """Each link's law, linearised: its conductance, the flow that a unit of setting adds, or the node that it fixes."""

    def __init__(self, jacobian: Jacobian, snapshot: Snapshot, settings: Mapping[str, Setting]) -> None:
        self._network = network = jacobian.network
        self._snapshot = snapshot
        self.numeric = {
            link: actuator
            for link, actuator in jacobian._actuators.items()
            if not isinstance(settings.get(actuator.link, ""), str)
        }
        self.fixed_heads: dict[int, int] = {}
        self.flow_per_setting: dict[int, float] = {}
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
        self.conductances = np.where(
            passing, np.maximum(1 / np.maximum(slopes, 1 / _MAX_CONDUCTANCE), _CLOSED_CONDUCTANCE), _CLOSED_CONDUCTANCE
        )

    def pump_power(self, heads: Floats, flows: Floats) -> Floats:
        network, snapshot = self._network, self._snapshot
        power = np.zeros((len(network.pumps), heads.shape[1]))
        for number, slope, head_per_speed in self._running:
            pump, speed = network.pumps[number], float(snapshot.pump_speeds[number])
            flow, gain = float(snapshot.flows[pump.link]), -self._loss(pump.link)
            if flow < 1e-7 or abs(gain) < 1e-6:
                continue
            inlet, outlet = network.link_ends[pump.link]
            flow_change, gain_change = flows[pump.link], heads[outlet] - heads[inlet]
            speed_change = (gain_change + slope * flow_change) / head_per_speed if head_per_speed else 0.0
            by_flow, by_speed = gradients.efficiency_slopes(pump, flow, speed)
            relative = flow_change * (1 / flow - by_flow) + gain_change / gain - speed_change * by_speed
            power[number] = snapshot.pump_power[number] * relative
        return power

    def _pump(self, number: int, setting: Setting | None) -> float:
        pump = self._network.pumps[number]
        flow = float(self._snapshot.flows[pump.link])
        slope, head_per_speed = gradients.pump_slopes(pump, flow, float(self._snapshot.pump_speeds[number]))
        slope = max(slope, 1 / _MAX_CONDUCTANCE)
        self._running.append((number, slope, head_per_speed))
        kind = self.numeric[pump.link].kind if pump.link in self.numeric else None
        # A drive at its top speed has lost its target, and the pump is back on its curve.
        reached = {"flow": flow, "head": -self._loss(pump.link)}.get(kind or "")
        if reached is not None and isinstance(setting, float | int) and abs(reached - setting) <= _ON_TARGET * setting:
            self.flow_per_setting[pump.link] = 1.0 if kind == "flow" else _MAX_CONDUCTANCE
            return np.inf if kind == "flow" else 0.0
        if kind == "speed":
            self.flow_per_setting[pump.link] = head_per_speed / slope
        return slope

    def _valve(self, link: int, setting: Setting | None) -> float:
        kind, flow = int(self._network.link_kinds[link]), float(self._snapshot.flows[link])
        active, commanded = int(self._snapshot.states[link]) == LinkState.ACTIVE, link in self.numeric
        if active and kind in (LinkKind.PRV, LinkKind.PSV):
            inlet, outlet = self._network.link_ends[link]
            self.fixed_heads[link] = int(outlet if kind == LinkKind.PRV else inlet)
            return np.inf
        if active and kind == LinkKind.FCV:
            self.flow_per_setting[link] = 1.0 if commanded else 0.0
            return np.inf
        if kind == LinkKind.PBV and (active or commanded):
            self.flow_per_setting[link] = -_MAX_CONDUCTANCE if commanded else 0.0
            return 0.0
        if commanded and self.numeric[link].kind == "opening" and isinstance(setting, float | int):
            equal_percentage = kind == LinkKind.TCV
            self.flow_per_setting[link] = flow * (
                np.log(self.numeric[link].rangeability) if equal_percentage else 1 / setting
            )
        return gradients.valve_slope(self._network, link, flow, self._loss(link))

    def _loss(self, link: int) -> float:
        inlet, outlet = self._snapshot.heads[self._network.link_ends[link]]
        return float(inlet - outlet)
