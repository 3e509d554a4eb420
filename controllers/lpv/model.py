"""The network as linear equations whose coefficients come from the last plan (Karimi Pour et al. 2019, section 3).

Head loss R |v|^(n-1) v is linear in the flow v once |v| is the last plan's (equation 19). With the mass balance
(13a), that fixes every pipe's flow and every node's head from the tank levels and the stations' flows. The paper
leaves those equations to the QP. Here one sparse solve eliminates them, which makes the QP far smaller.

A station's flow is given as a share of the step for each of its layers: the rise from one stage to the next.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from controllers.evaluation.billing import pump_prices, source_prices
from controllers.evaluation.violations import pressure_limits
from controllers.scheduling.station_model import StationModel
from domain.arrays import Bools, Floats
from domain.clock import HOUR
from domain.problem import Problem
from domain.series import Steps
from hydraulics.gradients import pipe_losses
from hydraulics.model import LinkState, Snapshot
from hydraulics.network import LinkKind, NodeKind
from hydraulics.reduction import reduce_network
from hydraulics.replay import CUT_OFF_PRESSURE

_MIN_VELOCITY = 0.1  # m/s; a pipe that the last plan left still is taken at this speed, or it would have no resistance
_MIN_RESISTANCE = 0.01  # m per m3/s
_REGULARISATION = 1e-9  # m3/s per m; keeps the matrix regular between a station's pumps
_LEVEL_CLEARANCE = 0.01  # m; nearer than this to its top or floor, EPANET would shut a tank off
_MIN_STAGE_SHARE = 0.02  # of a step, from which a stage's pressures count
_MIN_FLOW = 1e-9  # m3/s; keeps a link with no diameter from a division by zero
_MIN_HEAD_SENSITIVITY = 0.5  # m of head per m of level, above which a node's pressure follows the tanks
_MIN_LIFT = 10.0  # m; a pump's cost is taken as proportional to its lift, or to this if that is less
_UNCONSTRAINED_MARGIN = 1.0  # m; the constant margin of a tank that governs no pressure


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The scheduling variables of the LPV model (equation 20). The field names are keys of `Plan.memory`.

    Attributes
    ----------
    edges : ndarray, shape (steps + 1,)
        The times between steps, in s.
    levels : ndarray, shape (steps + 1, tanks)
        The tank levels at the edges, in m.
    shares : ndarray, shape (steps, layers)
        The share of each step for which each layer is on, from 0 to 1.
    """

    edges: Floats
    levels: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class AffineQuantity:
    """A quantity in each step, as an affine function of the levels and shares about a trajectory.

    Attributes
    ----------
    value : ndarray, shape (steps, ...)
        Its value on the trajectory.
    by_level : ndarray, shape (steps, ..., tanks)
        Its derivatives by the tank levels, per m.
    by_share : ndarray, shape (steps, ..., layers)
        Its derivatives by the layers' shares.
    """

    value: Floats
    by_level: Floats
    by_share: Floats


@dataclass(frozen=True, eq=False)
class LpvModel:
    trajectory: Trajectory
    inflows: AffineQuantity  # m3/s into each tank
    margins: AffineQuantity  # m of pressure to spare, at the worst customer of each tank
    cost: AffineQuantity


@dataclass(frozen=True, eq=False)
class _OperatingPoint:
    """One step of the trajectory: the means over the stages that it uses, and what each layer adds."""

    flows: Floats
    power: Floats
    heads: Floats
    lowest_pressures: Floats
    conducting: Bools  # links that follow a head-loss law whatever the stations do
    fixing_head: Bools  # PRVs that hold their setting
    added_flows: Floats
    added_power: Floats


class LpvEmbedding:
    """Builds the LPV model of a network about any trajectory.

    Parameters
    ----------
    station_model : StationModel
        The network and its stations.

    Attributes
    ----------
    first_layers : ndarray, shape (stations + 1,)
        The index of each station's first layer, and last the number of layers.
    """

    def __init__(self, station_model: StationModel) -> None:
        self.station_model, self.network = station_model, station_model.network
        network = station_model.network
        self.reduction = reduce_network(network, list(station_model.min_settings))
        counts = [len(station.stages) - 1 for station in station_model.tank_stations]
        self.first_layers = np.cumsum([0, *counts])
        self._floors, self._tops = np.array([(tank.min_level, tank.max_level) for tank in network.tanks]).T
        self._pipes = np.flatnonzero(network.link_kinds <= LinkKind.PIPE)
        links, nodes = np.arange(len(network.link_ids)), len(network.node_ids)
        entries = np.repeat([-1.0, 1.0], len(links)), (network.link_ends.T.ravel(), np.tile(links, 2))
        self._tank_incidence = sparse.csr_array(entries, (nodes, len(links)))[network.tank_nodes]

    def shares(self, positions: Floats) -> Floats:
        """Convert the stations' positions to the layers' shares. Position 1.3 gives shares of 1, 0.3, 0 and so on.

        Parameters
        ----------
        positions : ndarray, shape (steps, stations)
            The mean position among each station's stages.

        Returns
        -------
        ndarray, shape (steps, layers)
            Shares from 0 to 1.
        """
        counts = np.diff(self.first_layers)
        return np.clip(
            np.hstack([own[:, None] - np.arange(n) for own, n in zip(positions.T, counts, strict=True)]), 0, 1
        )

    def positions(self, shares: Floats) -> Floats:
        """Convert the layers' shares to the positions at which the stations give the same flows.

        Parameters
        ----------
        shares : ndarray, shape (steps, layers)
            Shares from 0 to 1.

        Returns
        -------
        ndarray, shape (steps, stations)
            The mean position among each station's stages.
        """
        by_station = zip(
            self.station_model.tank_stations, np.split(shares, self.first_layers[1:-1], axis=1), strict=True
        )
        return np.transpose([station.position_for(own @ np.diff(station.flows)) for station, own in by_station])

    def linearise(self, problem: Problem, trajectory: Trajectory) -> LpvModel:
        """Evaluate the LPV model (equations 12, 13a and 19) along a trajectory, from EPANET snapshots at mid-step.

        Parameters
        ----------
        problem : Problem
            Gives the demand forecast, the prices and the pressure limits.
        trajectory : Trajectory
            The levels and shares about which to linearise.

        Returns
        -------
        LpvModel
            The tanks' inflows in m3/s, the pressure margins in m and each step's cost. In its trajectory, the levels of
            tanks that stand full are simulated afresh.
        """
        network, edges, unity = self.network, trajectory.edges, Steps.constant(1.0)
        seconds, levels = np.diff(edges), trajectory.levels.copy()
        factors = [problem.forecast.mean.get(zone, unity).means(edges) for zone in network.zones.names]
        points, inflows, rejected = [], [], np.zeros((len(seconds), len(network.tanks)))
        for k, step in enumerate(seconds):
            second = problem.state.model_second + round((edges[k] + edges[k + 1]) / 2 - edges[0])
            middle = np.clip(
                (levels[k] + levels[k + 1]) / 2, self._floors + _LEVEL_CLEARANCE, self._tops - _LEVEL_CLEARANCE
            )
            scaled = np.array([zone[k] for zone in factors]) if problem.forecast.mean else None
            points.append(self._operating_point(second, middle, trajectory.shares[k], scaled))
            inflows.append(self._tank_incidence @ points[-1].flows)
            for tank in np.flatnonzero(
                self.station_model.mostly_full
            ):  # it has no pump to stop, so it shuts its inlet when full
                flow_per_metre = network.tanks[tank].area(middle[tank]) / step
                rejected[k, tank] = max(inflows[-1][tank] - flow_per_metre * (self._tops[tank] - levels[k, tank]), 0)
                levels[k + 1, tank] = levels[k, tank] + (inflows[-1][tank] - rejected[k, tank]) / flow_per_metre
        heads, flows = self._sensitivities(points)
        accepted, tanks = np.array(inflows), len(network.tanks)
        for k, tank in np.argwhere(rejected > 0):
            # What a full tank turns away stays in the others, as if its head rose by just enough.
            redistribution = flows[k, :, tank] / min(flows[k, tank, tank], -_REGULARISATION)
            redistribution[tank] = 1
            accepted[k] -= redistribution * rejected[k, tank]
            flows[k] -= np.outer(redistribution, flows[k, tank])
        return LpvModel(
            Trajectory(edges, levels, trajectory.shares),
            AffineQuantity(accepted, flows[..., :tanks], flows[..., tanks:]),
            self._margins(problem, points, heads),
            self._cost(problem, edges, points, heads[..., :tanks]),
        )

    def _operating_point(self, second: int, levels: Floats, shares: Floats, factors: Floats | None) -> _OperatingPoint:
        stations, simulator = self.station_model.tank_stations, self.station_model.simulator
        times = [-np.diff([1.0, *own, 0.0]) for own in np.split(shares, self.first_layers[1:-1])]  # in each stage
        main_stages = [
            station.stages[max(int(own.argmax()), station.min_stage)]
            for station, own in zip(stations, times, strict=True)
        ]
        settings = {
            **self.station_model.min_settings,
            **{link: s for stage in main_stages for link, s in stage.settings.items()},
        }
        base = simulator.snapshot(second, levels, settings, factors)
        snapshots: list[Snapshot] = []
        for station, stage in zip(stations, main_stages, strict=True):
            snapshots += [
                base if other is stage else simulator.snapshot(second, levels, {**settings, **other.settings}, factors)
                for other in station.stages
            ]
        weights = np.concatenate(times)
        first_stages = self.first_layers[:-1] + np.arange(len(stations))
        upper_stages = np.delete(np.arange(len(weights)), first_stages)  # the stage at the top of each layer
        flows, power, heads, states = (
            np.array([getattr(snapshot, name) for snapshot in snapshots])
            for name in ("flows", "pump_power", "heads", "states")
        )
        active, kinds = states == LinkState.ACTIVE, self.network.link_kinds
        regulating = active.any(axis=0) & np.isin(kinds, (LinkKind.PRV, LinkKind.PSV, LinkKind.FCV))
        return _OperatingPoint(
            flows=base.flows + weights @ (flows - base.flows),
            power=base.pump_power + weights @ (power - base.pump_power),
            heads=base.heads,
            lowest_pressures=heads[weights > _MIN_STAGE_SHARE].min(axis=0) - self.network.elevations,
            conducting=(states > LinkState.CLOSED).all(axis=0) & (kinds != LinkKind.PUMP) & ~regulating,
            fixing_head=active.all(axis=0) & (kinds == LinkKind.PRV),
            added_flows=flows[upper_stages] - flows[upper_stages - 1],
            added_power=power[upper_stages] - power[upper_stages - 1],
        )

    def _resistances(self, point: _OperatingPoint) -> Floats:
        """Each link's head loss divided by its flow at the operating point, in m per m3/s (equation 19)."""
        network = self.network
        flows = np.maximum(np.abs(point.flows), _MIN_VELOCITY * np.pi * network.diameters**2 / 4 + _MIN_FLOW)
        losses = np.abs(np.subtract(*point.heads[network.link_ends.T]))
        losses[self._pipes] = pipe_losses(network, self._pipes, flows[self._pipes])
        return np.maximum(losses / flows, _MIN_RESISTANCE)

    def _sensitivities(self, points: list[_OperatingPoint]) -> tuple[Floats, Floats]:
        """Solve the mass balance (13a) with linear head loss (19) for a unit change of each level and each share.

        Parameters
        ----------
        points : list of _OperatingPoint
            One for each step.

        Returns
        -------
        heads : ndarray, shape (steps, reduced nodes, tanks + layers)
            The change of each head, in m.
        inflows : ndarray, shape (steps, tanks, tanks + layers)
            The change of each tank's inflow, in m3/s.
        """
        network, reduction = self.network, self.reduction
        steps, nodes, branches = len(points), len(reduction.nodes), len(reduction.ends)
        links, tanks = reduction.first_links, reduction.representatives[network.tank_nodes]
        conducting = np.array([point.conducting[links] for point in points])
        conductances = (conducting / np.array([reduction.members @ self._resistances(m) for m in points])).ravel()
        # The other branches carry the flows that the stations give them.
        imposed_flows = np.zeros((steps, branches, len(tanks) + self.first_layers[-1]))
        imposed_flows[..., len(tanks) :] = [point.added_flows[:, links].T for point in points]
        imposed_flows = (imposed_flows * ~conducting[..., None]).reshape(steps * branches, -1)
        free = np.tile(network.node_kinds[reduction.nodes] == NodeKind.JUNCTION, (steps, 1))
        for row, point in zip(free, points, strict=True):
            prv_outlets = reduction.ends[point.fixing_head[links], 1]
            row[prv_outlets] = False
        free = free.ravel()

        # Each step gets its own copy of the network, so that one block-diagonal solve serves them all.
        first_nodes = nodes * np.arange(steps)
        ends = (first_nodes[:, None, None] + reduction.ends).reshape(-1, 2)
        entries = np.repeat([-1.0, 1.0], len(ends)), (ends.T.ravel(), np.tile(np.arange(len(ends)), 2))
        incidence = sparse.csr_array(entries, (steps * nodes, len(ends)))
        laplacian = incidence @ sparse.diags_array(conductances) @ incidence.T
        heads = np.zeros((steps, nodes, imposed_flows.shape[1]))
        heads[:, tanks, np.arange(len(tanks))] = 1
        heads, supplied = heads.reshape(steps * nodes, -1), incidence @ imposed_flows
        if free.any():
            inner = laplacian[free][:, free] + _REGULARISATION * sparse.eye_array(int(free.sum()))
            heads[free] = splu(inner.tocsc()).solve((supplied - laplacian @ heads)[free])
        net_inflows = supplied - laplacian @ heads
        return heads.reshape(steps, nodes, -1), net_inflows.reshape(steps, nodes, -1)[:, tanks]

    def _margins(self, problem: Problem, points: list[_OperatingPoint], heads: Floats) -> AffineQuantity:
        """The least margin in m over the pressure limit, by step and tank, among the nodes that follow that tank.

        Other nodes are left to the safeguard.
        """
        tanks, representatives = len(self.network.tanks), self.reduction.representatives
        pressures = np.array([point.lowest_pressures for point in points])
        margins = pressures - pressure_limits(self.network, problem.limits)[0]
        by_level = heads[..., :tanks]
        follows_tanks = by_level.sum(axis=2) > _MIN_HEAD_SENSITIVITY
        governing_tanks = np.where(follows_tanks, by_level.argmax(axis=2), -1)[
            :, representatives
        ]  # (steps, nodes); -1 for none
        governing_tanks[pressures < CUT_OFF_PRESSURE] = -1
        worst = np.transpose(
            [np.where(governing_tanks == tank, margins, np.inf).argmin(axis=1) for tank in range(tanks)]
        )
        steps = np.arange(len(points))[:, None]
        found = (governing_tanks[steps, worst] == np.arange(tanks)) & np.isfinite(margins[steps, worst])
        slopes = heads[steps, representatives[worst]]  # (steps, tanks, tanks + layers)
        slopes[~found] = 0.0
        return AffineQuantity(
            np.where(found, margins[steps, worst], _UNCONSTRAINED_MARGIN), slopes[..., :tanks], slopes[..., tanks:]
        )

    def _cost(self, problem: Problem, edges: Floats, points: list[_OperatingPoint], by_level: Floats) -> AffineQuantity:
        """Each step's cost (equation 15), weighted by the trajectory's heads and efficiencies to give the bill."""
        network, hours = self.network, np.diff(edges)[:, None] / HOUR
        rates = pump_prices(network, problem.prices, edges) * hours
        energy_costs = rates * [point.power for point in points]
        inlets, outlets = network.link_ends[network.pump_links].T
        lifts = np.array([point.heads[outlets] - point.heads[inlets] for point in points])
        lift_by_level = (
            by_level[:, self.reduction.representatives[outlets]] - by_level[:, self.reduction.representatives[inlets]]
        )
        by_share = np.einsum("kp,klp->kl", rates, [point.added_power for point in points])
        sources = np.zeros(len(network.node_ids))
        sources[network.source_nodes] = source_prices(network, problem.prices)
        by_link = np.subtract(*sources[network.link_ends.T])
        by_share += HOUR * hours * [point.added_flows @ by_link for point in points]
        return AffineQuantity(
            energy_costs.sum(axis=1),
            np.einsum("kp,kpt->kt", energy_costs / np.maximum(lifts, _MIN_LIFT), lift_by_level),
            by_share,
        )
