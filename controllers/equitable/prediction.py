"""What the consumers get at given valve openings.

EPANET solves the streets, and the consumers' tanks follow equations 7 and 19 of Sankar et al. (2015).
"""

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
_MAX_ACTIVE_LIMITS = 20  # limits in each step that the search is told of
_PER_FLOW_LIMIT = 20.0  # so that 5% too much flow weighs as much as a metre of pressure
_PER_TANK_RANGE = 20.0
_FASTEST_FILL = 600  # s; no outlet fills its tank sooner
_DRY_PRESSURE_SCALE = 5.0  # m of pressure under zero at which the dry penalty equals the step's demand
_MAX_NEGATIVE_PRESSURE = 10 * _DRY_PRESSURE_SCALE  # m, past which the dry penalty grows no more
_SATURATED = 0.999  # of the flow that an outlet may take, above which its float valve is what limits it
_PEAK_DRAW_FACTOR = 10  # on that flow, in what an open float valve may take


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
    dry_penalty: Floats  # no real volume: it grows as pressure falls under zero, to give a dry outlet a gradient
    margins: Floats  # to each limit, in metres of pressure or their like; negative where it is broken
    snapshots: tuple[tuple[Snapshot, Snapshot], ...]  # at each step's start: on average, and with float valves open
    settings: Sequence[Mapping[str, Setting]]


@dataclass(frozen=True, eq=False)
class PredictionSlopes:
    """Derivatives by each move of each valve, which make the last axis."""

    supplied: Floats  # less the dry penalty: (steps, consumers, openings)
    margins: Floats  # (steps, tightest): not derivatives, but the values that `by_margin` belongs to
    by_margin: Floats  # the margins' derivatives: (steps, tightest, openings)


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

    def predict(self, inputs: PredictionInputs, settings: Sequence[Mapping[str, Setting]]) -> Prediction:
        """Simulate the horizon at the given valve settings (Sankar et al. 2015, equations 7 and 19).

        It raises `HydraulicsError` where EPANET fails.

        Parameters
        ----------
        inputs : PredictionInputs
            The initial state, the demands and the limits.
        settings : sequence of mapping
            The valves' settings in each step, by link.

        Returns
        -------
        Prediction
            Its volumes are m3, of shape (steps, consumers), and its margins have shape (steps, limits).
        """
        model, network, state = self._model, self._network, inputs.state
        model.controls.take(settings[0])
        known = {link: setting for link, setting in state.settings.items() if link in network.link_index}
        model.begin(replace(state, settings=known))
        unity = Steps.constant(1.0)
        factors = np.array([inputs.factors.get(zone, unity).means(inputs.edges) for zone in network.zones.names]).T
        bounds = _LimitMargins(network, inputs.limits)
        stored, rows, snapshots = inputs.stored, [], []
        for step, demand in enumerate(inputs.demands):
            end = round(inputs.edges[step + 1] - inputs.edges[0])
            # The float valve shuts, so an outlet takes no more than is used and there is room for.
            wanted = demand + np.maximum(self._consumers.capacities - stored, 0)
            for link, setting in settings[step].items():
                model.command(link, setting)
            first, peak = self._solve_step(factors[step], wanted / (end - model.second))
            supplied = self._run_until(end, first)
            consumed = np.minimum(demand, stored + supplied)
            stored = stored + supplied - consumed
            negative_pressure = np.maximum(-first.pressures[self._taps], 0).clip(max=_MAX_NEGATIVE_PRESSURE)
            dry_penalty = demand * negative_pressure / _DRY_PRESSURE_SCALE
            margins = bounds.margins(peak.pressures, peak.flows, model.tank_levels())
            rows.append((supplied, consumed, stored, dry_penalty, margins))
            snapshots.append((first, peak))
        supplied, consumed, stored, dry_penalty, margins = (np.array(column) for column in zip(*rows, strict=True))
        return Prediction(supplied, consumed, stored, dry_penalty, margins, tuple(snapshots), settings)

    def slopes(self, inputs: PredictionInputs, prediction: Prediction, move_of_step: Sequence[int]) -> PredictionSlopes:
        """Linearise a prediction, with the effect of earlier moves carried through the network's own tanks.

        Parameters
        ----------
        inputs : PredictionInputs
            What the prediction was made from.
        prediction : Prediction
            The point of linearisation.
        move_of_step : sequence of int
            The number of the move that is in force in each step.

        Returns
        -------
        PredictionSlopes
            The derivatives of supply in m3, and of the tightest margins, by each of the moves * valves openings.
        """
        network, valves = self._network, len(self._links)
        bounds, tanks = _LimitMargins(network, inputs.limits), len(network.tanks)
        width = (move_of_step[-1] + 1) * valves
        levels, rows = np.zeros((tanks, width)), []
        for step, seconds in enumerate(np.diff(inputs.edges)):
            (snapshot, peak), settings = prediction.snapshots[step], prediction.settings[step]
            sensitivity = self._jacobian.at(snapshot, settings, self._links)
            at_peak = sensitivity if peak is snapshot else self._jacobian.at(peak, settings, self._links)
            chain = np.vstack([levels, np.eye(valves, width, move_of_step[step] * valves)])
            areas = np.array([tank.area(snapshot.pressures[tank.node]) for tank in network.tanks])
            levels = levels + (seconds / areas)[:, None] * sensitivity.tank_inflows @ chain
            tightest = np.argsort(prediction.margins[step])[:_MAX_ACTIVE_LIMITS]
            by_margin = bounds.changes(at_peak.heads @ chain, at_peak.flows @ chain, levels)[tightest]
            dry_slopes = np.where(prediction.dry_penalty[step] > 0, inputs.demands[step], 0.0) / _DRY_PRESSURE_SCALE
            supplied = (
                seconds * sensitivity.flows[self._outlets] + dry_slopes[:, None] * sensitivity.heads[self._taps]
            ) @ chain
            rows.append((supplied, prediction.margins[step, tightest], by_margin))
        return PredictionSlopes(*(np.array(column) for column in zip(*rows, strict=True)))

    def _solve_step(self, factors: Floats, max_flows: Floats) -> tuple[Snapshot, Snapshot]:
        """Solve the network with each outlet taking up to `max_flows` m3/s, and with every float valve open."""

        def solved(flows: Floats) -> Snapshot:
            scaled = factors.copy()
            scaled[self._network.zones.of_node[self._taps]] = flows / UNIT_DRAW
            self._model.scale_demand(scaled)
            self._model.solve()
            return self._model.snapshot()

        mean = solved(max_flows)
        tank_limited = (self._consumers.capacities > 0) & (mean.flows[self._outlets] > _SATURATED * max_flows)
        if not tank_limited.any():
            return mean, mean
        peak = solved(
            np.where(
                tank_limited, self._consumers.capacities / _FASTEST_FILL + _PEAK_DRAW_FACTOR * max_flows, max_flows
            )
        )
        return solved(max_flows), peak

    def _run_until(self, end: int, snapshot: Snapshot) -> Floats:
        """The m3 through each outlet from this snapshot on."""
        model, supplied = self._model, np.zeros(len(self._taps))
        while True:
            supplied += np.maximum(snapshot.flows[self._outlets], 0) * model.advance(end - model.second)
            if model.second >= end:
                return supplied
            model.solve()
            snapshot = model.snapshot()


class _LimitMargins:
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
