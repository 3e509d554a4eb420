"""The robust method on a user's network: fit, bound, solve, check, and say whether the guarantee holds."""

from dataclasses import replace
from hashlib import sha256

import numpy as np

from controllers.hysteresis.level_rules import LevelRules
from controllers.protocol import Progress
from controllers.robust.policy import AffinePolicy, UncertainLinearModel
from controllers.robust.program import PolicyProgram
from controllers.robust.surrogate import Surrogate, fit_surrogate
from controllers.scheduling.flow_planning import (
    FlowPlan,
    end_targets,
    mean_zone_demands,
    planning_range,
    position_bounds,
    require_stations,
    step_edges,
    verified_plan,
)
from controllers.scheduling.station_model import StationModel
from controllers.solvers.errors import SolverError
from domain.arrays import Floats
from domain.clock import HOUR
from domain.errors import InputError
from domain.plan import Plan
from domain.problem import Problem
from domain.series import Steps
from domain.site.hysteresis import HysteresisSection
from domain.site.robust import RobustSection
from hydraulics.equipment import KW_PER_FLOW_AND_HEAD
from hydraulics.network import Network

_FIT_VERSION = 1
_FEEDBACK_VARIABLES = 4500  # that the feedback may use
_MAX_VARIABLES = 25000
_LEVEL_TOLERANCE = 1e-3  # m


class RobustController:
    """Robust MPC with affine disturbance feedback, after Ürkmez et al. (2025).

    Parameters
    ----------
    network : Network
        The network to plan.
    settings : RobustSection
        The kind of policy, the step and the least demand error.
    """

    def __init__(self, network: Network, settings: RobustSection) -> None:
        self._network, self._settings = network, settings
        self._station_model: StationModel | None = None
        self._fit: tuple[str, Surrogate] | None = None
        self._program: PolicyProgram | None = None

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        """Find a policy on the fitted linear model, and verify its nominal flows in EPANET.

        If the solver fails, level rules make the plan.

        Parameters
        ----------
        problem : Problem
            Its `memory` may hold the fit of an earlier plan.
        progress : Progress, optional
            Not used.

        Returns
        -------
        Plan
            The verified plan. `details["guarantee"]` says whether the tank limits hold for every disturbance in the
            box, and a note gives the reason if they do not.
        """
        station_model = self._station_model = StationModel.of(self._network, problem, self._station_model)
        require_stations("robust", station_model)
        edges = step_edges(self._network, problem, self._settings.step)
        self._require_small(len(edges) - 1, len(station_model.tank_stations))
        key, surrogate = self._fitted(station_model, problem)
        model = self._horizon_model(station_model, problem, surrogate, edges)
        limits = self._with_true_limits(station_model, problem, surrogate, model)
        excesses: list[Floats] = []

        def solve(rate_biases: Floats) -> FlowPlan:
            drift = model.drift - np.outer(np.diff(edges), rate_biases[surrogate.tanks])
            corrected, corrected_limits = replace(model, drift=drift), replace(limits, drift=drift)
            policy = self._policy(corrected, corrected_limits)
            excesses.append(policy.excess(corrected_limits)[0])
            levels = np.tile(self._network.tank_levels(problem.state.tank_levels), (len(edges), 1))
            levels[:, surrogate.tanks] = corrected.levels(policy.flows)
            positions = [
                s.position_for(flows) for s, flows in zip(station_model.tank_stations, policy.flows.T, strict=True)
            ]
            return FlowPlan(edges, np.transpose(positions), levels)

        try:
            plan = verified_plan(station_model, problem, "robust", solve)
            failure = self._guarantee_failure(surrogate, edges, np.max(excesses, axis=0), plan)
        except SolverError as error:
            self._program = None
            plan, failure = (
                LevelRules(self._network, HysteresisSection()).plan(problem),
                f"{error}, so level rules apply",
            )
        names = [self._network.tanks[tank].id for tank in surrogate.tanks]
        growth = surrogate.error_by_flow @ [station.stages[-1].flow for station in station_model.tank_stations]
        details = {
            "guarantee": failure is None,
            "model_error_m_per_hour": {
                name: {"stopped": round(HOUR * stopped, 4), "pumping": round(HOUR * (stopped + pumping), 4)}
                for name, stopped, pumping in zip(names, surrogate.error.tolist(), growth.tolist(), strict=True)
            },
        }
        return replace(
            plan,
            notes=(*plan.notes, *([f"The guarantee is off: {failure}."] if failure else [])),
            details={**plan.details, **details},
            memory={"fit_key": key, "fit": surrogate.to_json()},
        )

    def _require_small(self, steps: int, stations: int) -> None:
        tanks = len(self._network.tanks)
        if _variables_per_age(steps, tanks, stations) > _MAX_VARIABLES:
            raise InputError(
                f"`robust` cannot plan {tanks} tanks and {stations} stations over {steps} steps: its policy grows with "
                "the square of the tanks. Use `lpv` or `slp`, or lengthen `step` in [robust]."
            )

    def _fitted(self, station_model: StationModel, problem: Problem) -> tuple[str, Surrogate]:
        """The fit at hand, the one in the last plan's memory, or a new one."""
        low, high = station_model.level_range(problem.limits)
        stages = [[sorted(stage.settings.items()) for stage in station.stages] for station in station_model.stations]
        # The closed loop moves the limits a little from plan to plan, which is no reason to fit again.
        tenths = (10 * np.array([low, high]) / [max(tank.max_level, 0.1) for tank in self._network.tanks]).round()
        basis = _FIT_VERSION, self._network.text, stages, tenths.tolist(), self._settings.step
        key = sha256(repr(basis).encode()).hexdigest()
        if self._fit is None or self._fit[0] != key:
            if problem.memory.get("fit_key") == key:
                self._fit = key, Surrogate.from_json(problem.memory["fit"])
            else:
                self._fit = key, fit_surrogate(station_model, low, high, round(self._settings.step))
        return self._fit

    def _horizon_model(
        self, station_model: StationModel, problem: Problem, surrogate: Surrogate, edges: Floats
    ) -> UncertainLinearModel:
        """Discretise the surrogate over the horizon, and join model and demand error in one box (equations 6 to 8)."""
        network, stations, tanks = self._network, station_model.tank_stations, surrogate.tanks
        state_matrix, rate_matrix = surrogate.discretised(np.diff(edges))
        demands, bands = self._demands(problem, edges)
        low, high = (levels[tanks] for levels in planning_range(station_model, problem))
        start_levels = network.tank_levels(problem.state.tank_levels)[tanks]
        min_flows, max_flows = (
            np.transpose([station.flow_at(own) for station, own in zip(stations, positions.T, strict=True)])
            for positions in position_bounds(station_model, problem, edges)
        )
        rates = np.transpose([problem.prices.of(s.units[0].lead).means(edges) for s in stations])
        end_levels = (low + high) / 2 if problem.end.rule == "rolling" else end_targets(station_model, problem)[tanks]
        return UncertainLinearModel(
            start_levels=start_levels,
            state_matrix=state_matrix,
            input_matrix=rate_matrix @ surrogate.by_flow,
            drift=np.einsum("kij,kj->ki", rate_matrix, demands @ surrogate.by_demand.T + surrogate.constant),
            box=np.abs(rate_matrix) @ surrogate.error
            + np.einsum("kiz,kz->ki", np.abs(rate_matrix @ surrogate.by_demand), bands),
            box_by_flow=np.abs(rate_matrix) @ surrogate.error_by_flow,
            low=np.tile(low, (len(state_matrix), 1)),
            high=np.vstack([np.tile(high, (len(state_matrix) - 1, 1)), np.maximum(high, end_levels)]),
            min_flows=min_flows,
            max_flows=max_flows,
            prices=rates * KW_PER_FLOW_AND_HEAD * np.diff(edges)[:, None] / HOUR,
            lift=surrogate.lift,
            lift_by_level=surrogate.lift_by_level,
            lift_by_flow=surrogate.lift_by_flow,
            areas=np.array([network.tanks[k].area(level) for k, level in zip(tanks, start_levels, strict=True)]),
            end_levels=end_levels,
            end_is_required=problem.end.rule != "rolling",
            storage=problem.end.price,
        )

    def _demands(self, problem: Problem, edges: Floats) -> tuple[Floats, Floats]:
        """The forecast demand and the half-width of its error, each in m3/s and of shape (steps, zones + 1)."""
        forecast, unity = problem.forecast, Steps.constant(1.0)
        demands = mean_zone_demands(self._network, edges - problem.start + problem.state.model_second)
        bands = np.zeros(demands.shape)
        for number, zone in enumerate(self._network.zones.names):
            mean = forecast.mean.get(zone, unity).means(edges)
            sides = [np.abs(side[zone].means(edges) - mean) for side in (forecast.low, forecast.high) if zone in side]
            bands[:, number] = demands[:, number] * np.max(
                [*sides, mean * self._settings.demand_error_percent / 100], 0
            )
            demands[:, number] *= mean
        return demands, bands

    def _with_true_limits(
        self, station_model: StationModel, problem: Problem, surrogate: Surrogate, model: UncertainLinearModel
    ) -> UncertainLinearModel:
        """The model with the level limits themselves, in place of the narrower range in which the policy is planned."""
        low, high = (
            np.broadcast_to(levels[surrogate.tanks], model.low.shape)
            for levels in station_model.level_range(problem.limits)
        )
        return replace(model, low=low, high=high)

    def _policy(self, model: UncertainLinearModel, limits: UncertainLinearModel) -> AffinePolicy:
        """Solve for a policy on `model`, and again with the worst case waived for tanks that cannot keep `limits`."""
        steps, tanks, stations = model.input_matrix.shape
        if self._program is None or self._program.size != model.input_matrix.shape:
            ages = max(_FEEDBACK_VARIABLES // _variables_per_age(steps, tanks, stations), 1)
            if ages >= (steps - 2) / 2:  # late disturbances have few steps left, so all the ages cost little more
                ages = steps
            tightening = self._settings.tightening_boxes if self._settings.policy == "tightened" else 0.0
            if self._settings.policy != "feedback":
                ages = 0
            self._program = PolicyProgram(steps, tanks, stations, ages, tightening)
        try:
            policy = self._program.solve(model)
        except SolverError:  # limits far out of reach make the program hard to solve
            return self._program.solve(model, waived=True)
        infeasible = policy.excess(limits)[0].max(axis=0) > _LEVEL_TOLERANCE
        if self._settings.policy == "feedback" and infeasible.any():
            # The penalty on a worst case that no policy can meet would outweigh the price of energy.
            return self._program.solve(model, policy.flows, infeasible)
        return policy

    def _guarantee_failure(self, surrogate: Surrogate, edges: Floats, excess: Floats, plan: Plan) -> str | None:
        """Why the guarantee does not hold, if it does not."""
        if self._settings.policy != "feedback":
            return f'policy = "{self._settings.policy}" gives none'
        if excess.max() > _LEVEL_TOLERANCE:
            infeasible = excess > _LEVEL_TOLERANCE
            names = ", ".join(self._network.tanks[tank].id for tank in surrogate.tanks[infeasible.any(axis=0)])
            hours = (edges[infeasible.any(axis=1).argmax() + 1] - edges[0]) / HOUR
            return (
                f"no policy keeps the limits of tank {names} against every error, from {hours:.1f} h on. They are soft"
            )
        if broken := [violation for violation in plan.violations if violation.kind in ("low-level", "high-level")]:
            return f"in the replay, {broken[0].message}"
        return None


def _variables_per_age(steps: int, tanks: int, stations: int) -> int:
    return 2 * steps * tanks * (tanks + stations)
