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

_CREEP = 0.1  # m/s; a pipe that the last plan left still is taken at this speed, or it would have no resistance
_LEAST_RESISTANCE = 0.01  # m per m3/s
_GROUND = 1e-9  # m3/s per m; keeps the matrix regular between a station's pumps
_BRIM = 0.01  # m; nearer than this to its top or floor, EPANET would shut a tank off
_USED = 0.02  # of a step, from which a stage's pressures count


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The scheduling variables: a plan's levels at each edge, and each layer's share of each step."""

    edges: Floats
    levels: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class Linear:
    """A quantity for each step: its value on the course, and its slopes by the levels and by the shares."""

    value: Floats
    by_level: Floats
    by_share: Floats


@dataclass(frozen=True, eq=False)
class LpvModel:
    course: Trajectory
    inflows: Linear  # m3/s into each tank
    margins: Linear  # m of pressure to spare, at the worst customer of each tank
    cost: Linear


@dataclass(frozen=True, eq=False)
class _Moment:
    """One step of the course: the means over the stages that it uses, and what each layer adds."""

    flows: Floats
    power: Floats
    heads: Floats
    lowest_pressures: Floats
    conducting: Bools  # links that follow a head-loss law whatever the stations do
    pinning: Bools  # PRVs that hold their setting
    added_flows: Floats
    added_power: Floats


class Embedding:
    def __init__(self, survey: StationModel) -> None:
        self.survey, self.network = survey, survey.network
        network = survey.network
        self.reduction = reduce_network(network, list(survey.least_settings))
        counts = [len(station.stages) - 1 for station in survey.tank_stations]
        self.first_layers = np.cumsum([0, *counts])
        self._floors, self._tops = np.array([(tank.min_level, tank.max_level) for tank in network.tanks]).T
        self._pipes = np.flatnonzero(network.link_kinds <= LinkKind.PIPE)
        links, nodes = np.arange(len(network.link_ids)), len(network.node_ids)
        entries = np.repeat([-1.0, 1.0], len(links)), (network.link_ends.T.ravel(), np.tile(links, 2))
        self._into_tanks = sparse.csr_array(entries, (nodes, len(links)))[network.tank_nodes]

    def shares(self, positions: Floats) -> Floats:
        """Each layer's share of each step, from the stations' positions among their stages."""
        counts = np.diff(self.first_layers)
        return np.clip(
            np.hstack([own[:, None] - np.arange(n) for own, n in zip(positions.T, counts, strict=True)]), 0, 1
        )

    def positions(self, shares: Floats) -> Floats:
        """The positions at which the stations give the flows that their layers add up to."""
        by_station = zip(self.survey.tank_stations, np.split(shares, self.first_layers[1:-1], axis=1), strict=True)
        return np.transpose([station.position_for(own @ np.diff(station.flows)) for station, own in by_station])

    def about(self, problem: Problem, course: Trajectory) -> LpvModel:
        """The model that is exact on `course`."""
        network, edges, same = self.network, course.edges, Steps.constant(1.0)
        seconds, levels = np.diff(edges), course.levels.copy()
        factors = [problem.forecast.mean.get(zone, same).means(edges) for zone in network.zones.names]
        moments, inflows, rejected = [], [], np.zeros((len(seconds), len(network.tanks)))
        for k, step in enumerate(seconds):
            second = problem.state.model_second + round((edges[k] + edges[k + 1]) / 2 - edges[0])
            middle = np.clip((levels[k] + levels[k + 1]) / 2, self._floors + _BRIM, self._tops - _BRIM)
            scaled = np.array([zone[k] for zone in factors]) if problem.forecast.mean else None
            moments.append(self._moment(second, middle, course.shares[k], scaled))
            inflows.append(self._into_tanks @ moments[-1].flows)
            for tank in np.flatnonzero(self.survey.brimming):  # it has no pump to stop, so it shuts its inlet when full
                holding = network.tanks[tank].area(middle[tank]) / step
                rejected[k, tank] = max(inflows[-1][tank] - holding * (self._tops[tank] - levels[k, tank]), 0)
                levels[k + 1, tank] = levels[k, tank] + (inflows[-1][tank] - rejected[k, tank]) / holding
        heads, flows = self._responses(moments)
        accepted, tanks = np.array(inflows), len(network.tanks)
        for k, tank in np.argwhere(rejected > 0):
            # What a full tank turns away stays in the others, as if its head rose by just enough.
            spread = flows[k, :, tank] / min(flows[k, tank, tank], -_GROUND)
            spread[tank] = 1
            accepted[k] -= spread * rejected[k, tank]
            flows[k] -= np.outer(spread, flows[k, tank])
        return LpvModel(
            Trajectory(edges, levels, course.shares),
            Linear(accepted, flows[..., :tanks], flows[..., tanks:]),
            self._margins(problem, moments, heads),
            self._cost(problem, edges, moments, heads[..., :tanks]),
        )

    def _moment(self, second: int, levels: Floats, shares: Floats, factors: Floats | None) -> _Moment:
        stations, simulator = self.survey.tank_stations, self.survey.simulator
        times = [-np.diff([1.0, *own, 0.0]) for own in np.split(shares, self.first_layers[1:-1])]  # in each stage
        usual = [
            station.stages[max(int(own.argmax()), station.least)] for station, own in zip(stations, times, strict=True)
        ]
        settings = {**self.survey.least_settings, **{link: s for stage in usual for link, s in stage.settings.items()}}
        base = simulator.snapshot(second, levels, settings, factors)
        snapshots: list[Snapshot] = []
        for station, stage in zip(stations, usual, strict=True):
            snapshots += [
                base if other is stage else simulator.snapshot(second, levels, {**settings, **other.settings}, factors)
                for other in station.stages
            ]
        weights = np.concatenate(times)
        uppers = np.delete(np.arange(len(weights)), self.first_layers[:-1] + np.arange(len(stations)))
        flows, power, heads, states = (
            np.array([getattr(snapshot, name) for snapshot in snapshots])
            for name in ("flows", "pump_power", "heads", "states")
        )
        active, kinds = states == LinkState.ACTIVE, self.network.link_kinds
        holding = active.any(axis=0) & np.isin(kinds, (LinkKind.PRV, LinkKind.PSV, LinkKind.FCV))
        return _Moment(
            flows=base.flows + weights @ (flows - base.flows),
            power=base.pump_power + weights @ (power - base.pump_power),
            heads=base.heads,
            lowest_pressures=heads[weights > _USED].min(axis=0) - self.network.elevations,
            conducting=(states > LinkState.CLOSED).all(axis=0) & (kinds != LinkKind.PUMP) & ~holding,
            pinning=active.all(axis=0) & (kinds == LinkKind.PRV),
            added_flows=flows[uppers] - flows[uppers - 1],
            added_power=power[uppers] - power[uppers - 1],
        )

    def _resistances(self, moment: _Moment) -> Floats:
        """Each link's head loss over its flow, on the course."""
        network = self.network
        flows = np.maximum(np.abs(moment.flows), _CREEP * np.pi * network.diameters**2 / 4 + 1e-9)
        losses = np.abs(np.subtract(*moment.heads[network.link_ends.T]))
        losses[self._pipes] = pipe_losses(network, self._pipes, flows[self._pipes])
        return np.maximum(losses / flows, _LEAST_RESISTANCE)

    def _responses(self, moments: list[_Moment]) -> tuple[Floats, Floats]:
        """How the kept nodes' heads and the tanks' inflows answer each level and share: (steps, rows, columns)."""
        network, reduction = self.network, self.reduction
        steps, nodes, branches = len(moments), len(reduction.nodes), len(reduction.ends)
        own, tanks = reduction.first_links, reduction.stand_ins[network.tank_nodes]
        conducting = np.array([moment.conducting[own] for moment in moments])
        conductances = (conducting / np.array([reduction.members @ self._resistances(m) for m in moments])).ravel()
        # The other branches carry the flows that the stations give them.
        pushed = np.zeros((steps, branches, len(tanks) + self.first_layers[-1]))
        pushed[..., len(tanks) :] = [moment.added_flows[:, own].T for moment in moments]
        pushed = (pushed * ~conducting[..., None]).reshape(steps * branches, -1)
        free = np.tile(network.node_kinds[reduction.nodes] == NodeKind.JUNCTION, (steps, 1))
        for row, moment in zip(free, moments, strict=True):
            row[reduction.ends[moment.pinning[own], 1]] = False
        free = free.ravel()

        ends = (nodes * np.arange(steps)[:, None, None] + reduction.ends).reshape(-1, 2)
        entries = np.repeat([-1.0, 1.0], len(ends)), (ends.T.ravel(), np.tile(np.arange(len(ends)), 2))
        into = sparse.csr_array(entries, (steps * nodes, len(ends)))
        laplacian = into @ sparse.diags_array(conductances) @ into.T
        heads = np.zeros((steps, nodes, pushed.shape[1]))
        heads[:, tanks, np.arange(len(tanks))] = 1
        heads, supplied = heads.reshape(steps * nodes, -1), into @ pushed
        if free.any():
            inner = laplacian[free][:, free] + _GROUND * sparse.eye_array(int(free.sum()))
            heads[free] = splu(inner.tocsc()).solve((supplied - laplacian @ heads)[free])
        gained = supplied - laplacian @ heads
        return heads.reshape(steps, nodes, -1), gained.reshape(steps, nodes, -1)[:, tanks]

    def _margins(self, problem: Problem, moments: list[_Moment], heads: Floats) -> Linear:
        """Only nodes whose pressure follows a tank are watched: the safeguard sees to the rest."""
        tanks, stand_ins = len(self.network.tanks), self.reduction.stand_ins
        pressures = np.array([moment.lowest_pressures for moment in moments])
        spare = pressures - pressure_limits(self.network, problem.limits)[0]
        by_level = heads[..., :tanks]
        governors = np.where(by_level.sum(axis=2) > 0.5, by_level.argmax(axis=2), -1)[:, stand_ins]
        governors[pressures < CUT_OFF_PRESSURE] = -1
        worst = np.transpose([np.where(governors == tank, spare, np.inf).argmin(axis=1) for tank in range(tanks)])
        steps = np.arange(len(moments))[:, None]
        found = (governors[steps, worst] == np.arange(tanks)) & np.isfinite(spare[steps, worst])
        slopes = heads[steps, stand_ins[worst]] * found[..., None]
        return Linear(np.where(found, spare[steps, worst], 1.0), slopes[..., :tanks], slopes[..., tanks:])

    def _cost(self, problem: Problem, edges: Floats, moments: list[_Moment], by_level: Floats) -> Linear:
        """Equation 15, weighted by the course's heads and efficiencies so that it is the bill itself."""
        network, hours = self.network, np.diff(edges)[:, None] / HOUR
        rates = pump_prices(network, problem.prices, edges) * hours
        paid = rates * [moment.power for moment in moments]
        inlets, outlets = network.link_ends[network.pump_links].T
        lifts = np.array([moment.heads[outlets] - moment.heads[inlets] for moment in moments])
        more_lift = by_level[:, self.reduction.stand_ins[outlets]] - by_level[:, self.reduction.stand_ins[inlets]]
        by_share = np.einsum("kp,klp->kl", rates, [moment.added_power for moment in moments])
        sources = np.zeros(len(network.node_ids))
        sources[network.source_nodes] = source_prices(network, problem.prices)
        by_link = np.subtract(*sources[network.link_ends.T])
        by_share += HOUR * hours * [moment.added_flows @ by_link for moment in moments]
        return Linear(paid.sum(axis=1), np.einsum("kp,kpt->kt", paid / np.maximum(lifts, 10.0), more_lift), by_share)
