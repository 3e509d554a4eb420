"""What the consumers get at given valve openings: EPANET for the streets, and equations 7 and 19 for their tanks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controllers.equitable.consumers import Consumers
from controllers.evaluation.violations import level_limits, pressure_limits
from domain.actuator import Actuator, Setting
from domain.arrays import Floats
from domain.limits import Limits
from domain.series import Steps
from domain.state import State
from hydraulics.consumers import UNIT_DRAW, outlet_of, tap_of, without_tanks
from hydraulics.model import Model, Snapshot
from hydraulics.network import Network
from hydraulics.sensitivity import Jacobian

_ACCURACY = 1e-4
_TIGHTEST = 20  # limits in each step that the search is told of
_PER_FLOW_LIMIT = 20.0  # so that 5% too much flow weighs as much as a metre of pressure
_PER_TANK_RANGE = 20.0
_FASTEST_FILL = 600  # s; no outlet fills its tank sooner
_DEPTH = 5.0  # m of pressure under zero that count as going without once more


@dataclass(frozen=True, eq=False)
class PredictionInputs:
    """What lies ahead, whatever the valves do."""

    state: State
    edges: Floats  # of the steps
    stored: Floats  # m3 in each consumer's tank at the start
    demands: Floats  # m3: (steps, consumers)
    factors: Mapping[str, Steps]  # on the demand of everyone else, by zone
    limits: Limits


@dataclass(frozen=True, eq=False)
class Prediction:
    """A row for each step. Volumes are m3, by consumer."""

    supplied: Floats
    consumed: Floats
    stored: Floats  # at the step's end
    thirst: Floats  # no real volume: it grows as pressure falls under zero, to show the way where an outlet is dry
    margins: Floats  # to each limit, in metres of pressure or their like; negative where it is broken
    snapshots: tuple[tuple[Snapshot, Snapshot], ...]  # at each step's start: on average, and with float valves open
    settings: Sequence[Mapping[str, Setting]]


@dataclass(frozen=True, eq=False)
class PredictionSlopes:
    """Derivatives by each move of each valve, which make the last axis."""

    supplied: Floats  # less thirst: (steps, consumers, openings)
    margins: Floats  # (steps, tightest): not derivatives, but the values that `by_margin` belongs to
    by_margin: Floats


class Predictor:
    def __init__(self, connected: Network, consumers: Consumers, valves: Sequence[Actuator]) -> None:
        self._network = network = without_tanks(connected, consumers.sections)
        self._consumers, self._links = consumers, [valve.link for valve in valves]
        self._taps = np.array([network.node_index[tap_of(node)] for node in consumers.nodes])
        self._outlets = np.array([network.link_index[outlet_of(node)] for node in consumers.nodes])
        self._model = Model(network, valves)
        self._model.tighten(_ACCURACY)
        # An empty tank would hide how far it is overdrawn.
        self._model.tanks.deepen([tank.id for tank in network.tanks])
        self._jacobian = Jacobian(network, valves)

    def predict(self, outlook: PredictionInputs, settings: Sequence[Mapping[str, Setting]]) -> Prediction:
        """`settings` has the valves' for each step. Raises `HydraulicsError` where EPANET fails."""
        model, network, state = self._model, self._network, outlook.state
        model.controls.take(settings[0])
        known = {link: setting for link, setting in state.settings.items() if link in network.link_index}
        model.begin(replace(state, settings=known))
        same = Steps.constant(1.0)
        factors = np.array([outlook.factors.get(zone, same).means(outlook.edges) for zone in network.zones.names]).T
        bounds = _Bounds(network, outlook.limits)
        stored, rows, snapshots = outlook.stored, [], []
        for step, demand in enumerate(outlook.demands):
            end = round(outlook.edges[step + 1] - outlook.edges[0])
            # The float valve shuts, so an outlet takes no more than is used and there is room for.
            wanted = demand + np.maximum(self._consumers.capacities - stored, 0)
            for link, setting in settings[step].items():
                model.command(link, setting)
            first, strained = self._open_step(factors[step], wanted / (end - model.second))
            supplied = self._run_until(end, first)
            consumed = np.minimum(demand, stored + supplied)
            stored = stored + supplied - consumed
            thirst = demand * np.maximum(-first.pressures[self._taps], 0).clip(max=10 * _DEPTH) / _DEPTH
            margins = bounds.margins(strained.pressures, strained.flows, model.tank_levels())
            rows.append((supplied, consumed, stored, thirst, margins))
            snapshots.append((first, strained))
        supplied, consumed, stored, thirst, margins = (np.array(column) for column in zip(*rows, strict=True))
        return Prediction(supplied, consumed, stored, thirst, margins, tuple(snapshots), settings)

    def slopes(
        self, outlook: PredictionInputs, prediction: Prediction, move_of_step: Sequence[int]
    ) -> PredictionSlopes:
        """Linearise a prediction, with the effect of earlier moves carried through the network's own tanks."""
        network, valves = self._network, len(self._links)
        bounds, tanks = _Bounds(network, outlook.limits), len(network.tanks)
        width = (move_of_step[-1] + 1) * valves
        levels, rows = np.zeros((tanks, width)), []
        for step, seconds in enumerate(np.diff(outlook.edges)):
            (snapshot, strained), settings = prediction.snapshots[step], prediction.settings[step]
            by = self._jacobian.at(snapshot, settings, self._links)
            at_worst = by if strained is snapshot else self._jacobian.at(strained, settings, self._links)
            causes = np.vstack([levels, np.eye(valves, width, move_of_step[step] * valves)])
            areas = np.array([tank.area(snapshot.pressures[tank.node]) for tank in network.tanks])
            levels = levels + (seconds / areas)[:, None] * by.tank_inflows @ causes
            tightest = np.argsort(prediction.margins[step])[:_TIGHTEST]
            by_margin = bounds.changes(at_worst.heads @ causes, at_worst.flows @ causes, levels)[tightest]
            dry = (prediction.thirst[step] > 0) * outlook.demands[step] / _DEPTH
            supplied = (seconds * by.flows[self._outlets] + dry[:, None] * by.heads[self._taps]) @ causes
            rows.append((supplied, prediction.margins[step, tightest], by_margin))
        return PredictionSlopes(*(np.array(column) for column in zip(*rows, strict=True)))

    def _open_step(self, factors: Floats, most: Floats) -> tuple[Snapshot, Snapshot]:
        """The network while each outlet takes up to `most` m3/s, and while every float valve happens to be open."""

        def solved(flows: Floats) -> Snapshot:
            scaled = factors.copy()
            scaled[self._network.zones.of_node[self._taps]] = flows / UNIT_DRAW
            self._model.scale_demand(scaled)
            self._model.solve()
            return self._model.snapshot()

        usual = solved(most)
        floating = (self._consumers.capacities > 0) & (usual.flows[self._outlets] > 0.999 * most)
        if not floating.any():
            return usual, usual
        strained = solved(np.where(floating, self._consumers.capacities / _FASTEST_FILL + 10 * most, most))
        return solved(most), strained

    def _run_until(self, end: int, snapshot: Snapshot) -> Floats:
        """The m3 through each outlet from this snapshot on."""
        model, supplied = self._model, np.zeros(len(self._taps))
        while True:
            supplied += np.maximum(snapshot.flows[self._outlets], 0) * model.advance(end - model.second)
            if model.second >= end:
                return supplied
            model.solve()
            snapshot = model.snapshot()


class _Bounds:
    """The limits on pressures, flows and the levels of the network's own tanks, as one vector."""

    def __init__(self, network: Network, limits: Limits) -> None:
        low, high = pressure_limits(network, limits)
        self._low, self._high = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
        self._links = np.array([network.link_index[link] for link in limits.max_flow], int)
        flows = np.array([*limits.max_flow.values()])
        self._per_flow = _PER_FLOW_LIMIT / np.maximum(np.abs(flows), 1e-4)
        self._per_level = _PER_TANK_RANGE / np.array([max(t.max_level - t.min_level, 0.1) for t in network.tanks])
        floors = level_limits(network, limits)[0] * self._per_level
        self._offsets = np.concatenate([-low[self._low], high[self._high], flows * self._per_flow, -floors])

    def margins(self, pressures: Floats, flows: Floats, levels: Floats) -> Floats:
        return self._offsets + self.changes(pressures[:, None], flows[:, None], levels[:, None])[:, 0]

    def changes(self, pressures: Floats, flows: Floats, levels: Floats) -> Floats:
        flows, levels = flows[self._links] * self._per_flow[:, None], levels * self._per_level[:, None]
        return np.vstack([pressures[self._low], -pressures[self._high], -flows, levels])
