"""The robust method on a user's network: fit, bound, solve, check, and say whether the guarantee holds."""

from dataclasses import replace
from hashlib import sha256

import numpy as np

from controllers.hysteresis.level_rules import LevelRules
from controllers.protocol import Progress
from controllers.robust.policy import Policy, UncertainLinearModel
from controllers.robust.program import PolicyProgram
from controllers.robust.surrogate import Surrogate, fit_surrogate
from controllers.scheduling.flow_planning import (
    FlowPlan,
    end_aims,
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
_VARIABLES = 4500  # that the feedback may use
_MOST_VARIABLES = 25000
_TOLERANCE = 1e-3  # m


class RobustController:
    def __init__(self, network: Network, settings: RobustSection) -> None:
        self._network, self._settings = network, settings
        self._survey: StationModel | None = None
        self._fit: tuple[str, Surrogate] | None = None
        self._program: PolicyProgram | None = None

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        survey = self._survey = StationModel.of(self._network, problem, self._survey)
        require_stations("robust", survey)
        edges = step_edges(self._network, problem, self._settings.step)
        self._require_small(len(edges) - 1, len(survey.tank_stations))
        key, model = self._fitted(survey, problem)
        outlook = self._outlook(survey, problem, model, edges)
        limits = self._true_limits(survey, problem, model, outlook)
        excesses: list[Floats] = []

        def solve(lags: Floats) -> FlowPlan:
            drift = outlook.drift - np.outer(np.diff(edges), lags[model.tanks])
            aimed, bound = replace(outlook, drift=drift), replace(limits, drift=drift)
            policy = self._policy(aimed, bound)
            excesses.append(policy.excess(bound)[0])
            levels = np.tile(self._network.tank_levels(problem.state.tank_levels), (len(edges), 1))
            levels[:, model.tanks] = aimed.levels(policy.flows)
            positions = [s.position_for(flows) for s, flows in zip(survey.tank_stations, policy.flows.T, strict=True)]
            return FlowPlan(edges, np.transpose(positions), levels)

        try:
            plan = verified_plan(survey, problem, "robust", solve)
            doubt = self._doubt(model, edges, np.max(excesses, axis=0), plan)
        except SolverError as error:
            self._program = None
            plan, doubt = LevelRules(self._network, HysteresisSection()).plan(problem), f"{error}, so level rules apply"
        names = [self._network.tanks[tank].id for tank in model.tanks]
        growth = model.error_by_flow @ [station.stages[-1].flow for station in survey.tank_stations]
        details = {
            "guarantee": doubt is None,
            "model_error_m_per_hour": {
                name: {"stopped": round(HOUR * stopped, 4), "pumping": round(HOUR * (stopped + pumping), 4)}
                for name, stopped, pumping in zip(names, model.error.tolist(), growth.tolist(), strict=True)
            },
        }
        return replace(
            plan,
            notes=(*plan.notes, *([f"The guarantee is off: {doubt}."] if doubt else [])),
            details={**plan.details, **details},
            memory={"fit_key": key, "fit": model.to_json()},
        )

    def _require_small(self, steps: int, stations: int) -> None:
        tanks = len(self._network.tanks)
        if _variables_an_age(steps, tanks, stations) > _MOST_VARIABLES:
            raise InputError(
                f"`robust` cannot plan {tanks} tanks and {stations} stations over {steps} steps: its policy grows with "
                "the square of the tanks. Use `lpv` or `slp`, or lengthen `step` in [robust]."
            )

    def _fitted(self, survey: StationModel, problem: Problem) -> tuple[str, Surrogate]:
        """The fit at hand, the one in the last plan's memory, or a new one."""
        low, high = survey.level_range(problem.limits)
        stages = [[sorted(stage.settings.items()) for stage in station.stages] for station in survey.stations]
        # The closed loop moves the limits a little from plan to plan, which is no reason to fit again.
        tenths = (10 * np.array([low, high]) / [max(tank.max_level, 0.1) for tank in self._network.tanks]).round()
        basis = _FIT_VERSION, self._network.text, stages, tenths.tolist(), self._settings.step
        key = sha256(repr(basis).encode()).hexdigest()
        if self._fit is None or self._fit[0] != key:
            if problem.memory.get("fit_key") == key:
                self._fit = key, Surrogate.from_json(problem.memory["fit"])
            else:
                self._fit = key, fit_surrogate(survey, low, high, round(self._settings.step))
        return self._fit

    def _outlook(self, survey: StationModel, problem: Problem, model: Surrogate, edges: Floats) -> UncertainLinearModel:
        network, stations, tanks = self._network, survey.tank_stations, model.tanks
        carry, reach = model.discretised(np.diff(edges))
        demands, bands = self._demands(problem, edges)
        low, high = (levels[tanks] for levels in planning_range(survey, problem))
        start_levels = network.tank_levels(problem.state.tank_levels)[tanks]
        least, most = (
            np.transpose([station.flow_at(own) for station, own in zip(stations, positions.T, strict=True)])
            for positions in position_bounds(survey, problem, edges)
        )
        rates = np.transpose([problem.prices.of(s.units[0].lead).means(edges) for s in stations])
        ends = (low + high) / 2 if problem.end.rule == "rolling" else end_aims(survey, problem)[tanks]
        return UncertainLinearModel(
            start_levels=start_levels,
            carry=carry,
            gain=reach @ model.by_flow,
            drift=np.einsum("kij,kj->ki", reach, demands @ model.by_demand.T + model.constant),
            box=np.abs(reach) @ model.error + np.einsum("kiz,kz->ki", np.abs(reach @ model.by_demand), bands),
            box_by_flow=np.abs(reach) @ model.error_by_flow,
            low=np.tile(low, (len(carry), 1)),
            high=np.vstack([np.tile(high, (len(carry) - 1, 1)), np.maximum(high, ends)]),
            least_flows=least,
            most_flows=most,
            prices=rates * KW_PER_FLOW_AND_HEAD * np.diff(edges)[:, None] / HOUR,
            lift=model.lift,
            lift_by_level=model.lift_by_level,
            lift_by_flow=model.lift_by_flow,
            areas=np.array([network.tanks[k].area(level) for k, level in zip(tanks, start_levels, strict=True)]),
            end_levels=ends,
            end_is_due=problem.end.rule != "rolling",
            storage=problem.end.price,
        )

    def _demands(self, problem: Problem, edges: Floats) -> tuple[Floats, Floats]:
        """The forecast m3/s in each step and zone, and how far out it may be."""
        forecast, same = problem.forecast, Steps.constant(1.0)
        demands = mean_zone_demands(self._network, edges - problem.start + problem.state.model_second)
        bands = np.zeros(demands.shape)
        for number, zone in enumerate(self._network.zones.names):
            mean = forecast.mean.get(zone, same).means(edges)
            sides = [np.abs(side[zone].means(edges) - mean) for side in (forecast.low, forecast.high) if zone in side]
            bands[:, number] = demands[:, number] * np.max(
                [*sides, mean * self._settings.demand_error_percent / 100], 0
            )
            demands[:, number] *= mean
        return demands, bands

    def _true_limits(
        self, survey: StationModel, problem: Problem, model: Surrogate, outlook: UncertainLinearModel
    ) -> UncertainLinearModel:
        """The outlook with the limits themselves, in place of the narrower range that the policy aims for."""
        low, high = (
            np.broadcast_to(levels[model.tanks], outlook.low.shape) for levels in survey.level_range(problem.limits)
        )
        return replace(outlook, low=low, high=high)

    def _policy(self, outlook: UncertainLinearModel, limits: UncertainLinearModel) -> Policy:
        steps, tanks, stations = outlook.gain.shape
        if self._program is None or self._program.size != outlook.gain.shape:
            ages = max(_VARIABLES // _variables_an_age(steps, tanks, stations), 1)
            if ages >= (steps - 2) / 2:  # late disturbances have few steps left, so all the ages cost little more
                ages = steps
            tightening = self._settings.tightening_boxes if self._settings.policy == "tightened" else 0.0
            self._program = PolicyProgram(
                steps, tanks, stations, ages * (self._settings.policy == "feedback"), tightening
            )
        try:
            policy = self._program.solve(outlook)
        except SolverError:  # limits far out of reach make the program hard to solve
            return self._program.solve(outlook, waived=True)
        lost = policy.excess(limits)[0].max(axis=0) > _TOLERANCE
        if self._settings.policy == "feedback" and lost.any():
            # Chasing a worst case that is out of reach would leave no thought for the price.
            return self._program.solve(outlook, policy.flows, lost)
        return policy

    def _doubt(self, model: Surrogate, edges: Floats, excess: Floats, plan: Plan) -> str | None:
        """Why the guarantee does not hold, if it does not."""
        if self._settings.policy != "feedback":
            return f'policy = "{self._settings.policy}" gives none'
        if excess.max() > _TOLERANCE:
            lost = excess > _TOLERANCE
            names = ", ".join(self._network.tanks[tank].id for tank in model.tanks[lost.any(axis=0)])
            hours = (edges[lost.any(axis=1).argmax() + 1] - edges[0]) / HOUR
            return (
                f"no policy keeps the limits of tank {names} against every error, from {hours:.1f} h on. They are soft"
            )
        if broken := [violation for violation in plan.violations if violation.kind in ("low-level", "high-level")]:
            return f"in the replay, {broken[0].message}"
        return None


def _variables_an_age(steps: int, tanks: int, stations: int) -> int:
    return 2 * steps * tanks * (tanks + stations)
