"""Why limits cannot be kept: what the network gives a zone, or a node, with everything set in its favour."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from controllers.evaluation.violations import EMPTY_LEVEL, PRESSURE_TOLERANCE, level_limits, tolerated_empty_seconds
from domain.actuator import CLOSED, OPEN, Setting
from domain.arrays import Bools, Floats
from domain.plan import Plan, Violation
from domain.problem import Problem
from domain.text import listed
from hydraulics.model import Snapshot
from hydraulics.network import LinkKind, Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import CUT_OFF_PRESSURE
from hydraulics.simulator import Simulator
from hydraulics.zones import components

_INSTANTS = 12  # over the horizon, at which a zone's balance is solved
_MAX_CAUSES = 5
_CLEARANCE = 0.02  # m above a tank's floor, at which EPANET would shut its pipes
_DOUBT = 0.2  # of a mean flow that is taken from so few instants
_MIN_FLOW = 1e-5  # m3/s
_SHORT_OF_WATER = ("low-level", "end-level")
_ONE_WAY = (LinkKind.CHECK_VALVE, LinkKind.PUMP, LinkKind.PRV, LinkKind.PSV)


def find_causes(network: Network, problem: Problem, plan: Plan) -> tuple[str, ...]:
    """Explain a plan's violations by what the network cannot do under any schedule.

    Parameters
    ----------
    network
        The network.
    problem
        The problem that the plan answers.
    plan
        The best plan that was found.

    Returns
    -------
    tuple of str
        A sentence for each cause, with its figures. There is none for a violation that no single zone, tank or node
        accounts for.
    """
    analysis, causes = _BestCase(network, problem, plan), []
    for violation in plan.violations:
        with suppress(HydraulicsError):
            if (cause := analysis.explain(violation)) and cause not in causes:
                causes.append(cause)
        if len(causes) == _MAX_CAUSES:
            break
    return tuple(causes)


class _BestCase:
    """Solves the network with one zone's feeds on, its other commanded links shut, and the tanks around it full."""

    def __init__(self, network: Network, problem: Problem, plan: Plan) -> None:
        self._network, self._problem = network, problem
        levels = [plan.trace.tank_levels[tank.id] for tank in network.tanks]
        pairs = list(zip(network.tanks, levels, strict=True))
        self._gains = np.array([tank.volume(own[-1]) - tank.volume(own[0]) for tank, own in pairs]) / problem.horizon
        self._emptied = np.array([own.min() <= tank.min_level + _CLEARANCE for tank, own in pairs], bool)
        self._simulator = Simulator(network, problem.actuators)
        joining = network.open_pipes() & (network.link_kinds == LinkKind.PIPE)
        joining[[network.link_index[actuator.link] for actuator in problem.actuators]] = False
        self._zone_of = components(network, joining)
        self._low, self._high = level_limits(network, problem.limits)
        self._start = network.tank_levels(problem.state.tank_levels)
        self._seconds = ((np.arange(_INSTANTS) + 0.5) * problem.horizon / _INSTANTS).astype(int).tolist()
        self._shortfalls: dict[int, str | None] = {}

    def explain(self, violation: Violation) -> str | None:
        second = min(round(violation.time - self._problem.start), self._problem.horizon - 1)
        if violation.kind == "cut-off":
            return self._cut_off(second)
        if violation.kind == "low-pressure":
            node = self._network.node_index[violation.where]
            return self._pressure(node, second, violation.limit) or self._shortfall(node)
        if violation.kind in _SHORT_OF_WATER:
            node = self._network.node_index[violation.where]
            return self._starts_empty(node) or self._shortfall(node) or self._tank_drains(node)
        return None

    def _starts_empty(self, node: int) -> str | None:
        number = int(np.searchsorted(self._network.tank_nodes, node))
        tank, tolerated = self._network.tanks[number], tolerated_empty_seconds(self._network, self._problem.limits)
        if self._start[number] > tank.min_level + EMPTY_LEVEL or tolerated[number]:
            return None
        return f"Tank {tank.id} is already empty when the run begins."

    def _shortfall(self, node: int) -> str | None:
        """The water balance of the node's zone: alone, and then with the zones that only it can supply."""
        number = int(self._zone_of[node])
        if number not in self._shortfalls:
            zone = self._zone_of == number
            self._shortfalls[number] = self._balance(zone, zone) or self._balance(zone, self._with_dependants(zone))
        return self._shortfalls[number]

    def _balance(self, zone: Bools, area: Bools) -> str | None:
        network = self._network
        if area[network.source_nodes].any():
            return None
        tanks, inward = area[network.tank_nodes], self._inward(area)
        levels = np.where(tanks, self._low + _CLEARANCE, self._high)
        snapshots = [self._favouring(area, second, levels) for second in self._seconds]
        if not all(snapshot.balanced for snapshot in snapshots):
            return None
        flows = np.mean([snapshot.flows for snapshot in snapshots], axis=0) * inward
        junctions = area.copy()
        junctions[network.tank_nodes] = False
        draw = np.mean([snapshot.outflows[junctions].sum() for snapshot in snapshots])
        supply, spare = flows[flows > 0].sum(), self._spare_flows()[tanks].sum()
        if draw <= supply + spare + _MIN_FLOW or self._refuted(tanks, supply - draw):
            return None
        feeds = (inward > 0) & (network.link_kinds == LinkKind.PUMP) | (flows > _MIN_FLOW)
        names = [network.link_ids[link] for link in np.flatnonzero(feeds)]
        what = "pumps" if (network.link_kinds[feeds] == LinkKind.PUMP).all() else "inlets"
        cause = f"Zone {self._name(zone)}{', with the zones that only it feeds,' if (area != zone).any() else ''}"
        cause += f" draws {_litres(draw)} on average, and "
        cause += f"its {what} ({listed(names)}) can give {_litres(supply)}." if names else "nothing feeds it."
        if held := sorted({hold.link for hold in self._problem.limits.holds if hold.setting == CLOSED} & {*names}):
            cause += f" That counts the time for which {listed(held)} must stay off."
        if spare > _MIN_FLOW:
            cause += f" Its tanks can make up only {_litres(spare)}."
        elif spare < -_MIN_FLOW:
            cause += f" Its tanks need a further {_litres(-spare)} to end where they must."
        return cause

    def _tank_drains(self, node: int) -> str | None:
        """Its zone has water enough, but too little of it may reach this tank."""
        network, number = self._network, int(np.searchsorted(self._network.tank_nodes, node))
        levels = self._high.copy()
        levels[number] = self._low[number] + _CLEARANCE
        zone = self._zone_of == self._zone_of[node]
        snapshots = [self._favouring(zone, second, levels) for second in self._seconds]
        inflow = float(np.mean([snapshot.outflows[node] for snapshot in snapshots]))
        spare = self._spare_flows()[number]
        if inflow + spare >= -_MIN_FLOW or not all(snapshot.balanced for snapshot in snapshots):
            return None
        if self._refuted(network.tank_nodes == node, inflow):
            return None
        does = f"gains only {_litres(inflow)}" if inflow > 0 else f"loses {_litres(-inflow)}"
        needs = f"can spare {_litres(spare)}" if spare > 0 else f"needs {_litres(-spare)} to end where it must"
        return (
            f"Tank {network.node_ids[node]} {does} on average even at its lowest level, with its zone's feeds on and "
            f"the other tanks full. It {needs}."
        )

    def _refuted(self, tanks: Bools, best_gain: float) -> bool:
        """Whether the plan itself put more m3/s into these tanks than the supposed best case, with none empty."""
        beaten = self._gains[tanks].sum() > best_gain + _DOUBT * abs(best_gain)
        return bool(tanks.any() and beaten and not self._emptied[tanks].any())

    def _pressure(self, node: int, second: int, limit: float) -> str | None:
        snapshot = self._favouring(self._zone_of == self._zone_of[node], second, self._high)
        best = snapshot.pressures[node]
        if not snapshot.balanced or not CUT_OFF_PRESSURE < best < limit - PRESSURE_TOLERANCE:
            return None
        return (
            f"Node {self._network.node_ids[node]} needs {limit:.1f} m, and gets only {best:.1f} m at that time even "
            "with its zone's feeds on and every tank full."
        )

    def _cut_off(self, second: int) -> str | None:
        network = self._network
        snapshot = self._favouring(np.ones(len(network.node_ids), bool), second, self._high)
        dry = np.flatnonzero(network.customers & (snapshot.pressures < CUT_OFF_PRESSURE))
        if not len(dry) or not snapshot.balanced:
            return None
        names = listed(network.node_ids[node] for node in dry)
        return f"No water reaches {names} even with every tank full, and every pump that may run on."

    def _favouring(self, area: Bools, second: int, levels: Floats) -> Snapshot:
        """Open every commanded link, and then shut those that take water out of the area. Holds stay."""
        network, problem, inward = self._network, self._problem, self._inward(area)
        time, mean = problem.start + second, problem.forecast.mean
        factors = np.array([mean[zone].at(time) if zone in mean else 1 for zone in network.zones.names])
        settings: dict[str, Setting] = {
            one.link: one.high if one.kind != "on-off" and network.kind_of(one.link) == LinkKind.PUMP else OPEN
            for one in problem.actuators
        }
        held = {hold.link: hold.setting for hold in problem.limits.holds if hold.start <= time < hold.end}

        def solve() -> Snapshot:
            when = problem.state.model_second + second
            return self._simulator.snapshot(when, levels, settings | held, factors if mean else None)

        snapshot = solve()
        outgoing = [link for link in settings if (snapshot.flows * inward)[network.link_index[link]] < -_MIN_FLOW]
        settings |= dict.fromkeys(outgoing, CLOSED)
        return solve() if outgoing else snapshot

    def _inward(self, area: Bools) -> Floats:
        """For each link, 1 if it points into the area, -1 if it points out, and otherwise 0."""
        inside = area[self._network.link_ends].astype(float)
        return inside[:, 1] - inside[:, 0]

    def _with_dependants(self, zone: Bools) -> Bools:
        """The zone, and those to which every path from a source leads through it."""
        sources = {*self._zone_of[self._network.source_nodes].tolist()}
        own = int(self._zone_of[zone][0])
        return zone | np.isin(self._zone_of, list(self._reached({own}, None) - self._reached(sources - {own}, own)))

    def _reached(self, zones: set[int], barred: int | None) -> set[int]:
        paths, reached = [path for path in self._paths() if path[1] != barred], set(zones)
        while further := {to for start, to in paths if start in reached} - reached:
            reached |= further
        return reached

    def _paths(self) -> Iterator[tuple[int, int]]:
        """Each pair of zones with a link that can carry water from the first to the second."""
        ends = self._zone_of[self._network.link_ends]
        for link in np.flatnonzero(ends[:, 0] != ends[:, 1]).tolist():
            start, end = ends[link].tolist()
            yield start, end
            if int(self._network.link_kinds[link]) not in _ONE_WAY:
                yield end, start

    def _spare_flows(self) -> Floats:
        """The mean m3/s that each tank can give over the horizon. It is negative where the tank must end higher."""
        end, tanks = self._problem.end, self._network.tanks
        if end.rule == "periodic":
            return np.zeros(len(tanks))
        volumes = [
            tank.volume(start) - tank.volume(max(low, end.levels.get(tank.id, low)))
            for tank, start, low in zip(tanks, self._start, self._low, strict=True)
        ]
        return np.array(volumes, float) / self._problem.horizon

    def _name(self, zone: Bools) -> str:
        """Its first tank or, with none, its first customer."""
        network = self._network
        nodes = [*network.tank_nodes, *np.flatnonzero(network.customers), *np.flatnonzero(zone)]
        return network.node_ids[next(node for node in nodes if zone[node])]


def _litres(flow: float) -> str:
    return f"{1000 * flow:z.{0 if abs(flow) >= 0.1 else 1}f} L/s"
