"""The LPV method on a user's network: shift the last plan, solve one QP about it, and verify."""

import time
from dataclasses import replace

import numpy as np

from controllers.hysteresis.level_rules import LevelRules
from controllers.lpv.model import Embedding, Trajectory
from controllers.lpv.program import LpvProgram, Targets
from controllers.protocol import Progress
from controllers.scheduling.flow_planning import (
    FlowPlan,
    end_aims,
    planning_range,
    position_bounds,
    require_stations,
    step_edges,
    verified_plan,
)
from controllers.scheduling.station_model import StationModel
from controllers.solvers.errors import SolverError
from domain.arrays import Floats
from domain.errors import InputError
from domain.plan import Plan
from domain.problem import Problem
from domain.series import Steps
from domain.site.hysteresis import HysteresisSection
from domain.site.lpv import LpvSection
from hydraulics.network import Network

_ROUNDS = 8  # with no last plan to take the flows from, QPs are solved in turn until they settle
_FIRST_GUESS = 0.6  # of the time that each station's first pump runs
_SETTLED = 0.02  # of a tank's range


class LpvController:
    def __init__(self, network: Network, settings: LpvSection) -> None:
        if unknown := sorted(set(settings.safety_levels_m) - {tank.id for tank in network.tanks}):
            raise InputError(f"lpv.safety_levels_m names {', '.join(unknown)}, but {network.name} has no such tank")
        self._network, self._settings = network, settings
        self._spans = np.array([max(tank.max_level - tank.min_level, 0.1) for tank in network.tanks])
        self._embedding: Embedding | None = None
        self._program: LpvProgram | None = None

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        survey = StationModel.of(self._network, problem, self._embedding.survey if self._embedding else None)
        require_stations("lpv", survey)
        if self._embedding is None or self._embedding.survey is not survey:
            self._embedding, self._program = Embedding(survey), None
        embedding, edges = self._embedding, step_edges(self._network, problem, self._settings.step)
        if self._program is None or self._program.steps != len(edges) - 1:
            self._program = LpvProgram(len(edges) - 1, self._spans, embedding.first_layers)
        program, stations = self._program, [station.name for station in survey.tank_stations]
        flat = self._flat_course(embedding, problem, edges)
        shifted = self._shifted(problem, flat, stations)
        course = shifted or flat
        if shifted:
            program.shift(int(np.searchsorted(problem.memory["edges"], edges[:2].mean())) - 1)
        seconds: list[float] = []

        def solve(lags: Floats) -> FlowPlan:
            nonlocal course
            for number in range(1 if shifted and problem.closed_loop else _ROUNDS):
                last, model = course, embedding.about(problem, course)
                aims = self._aims(embedding, problem, course, lags)
                began = time.thread_time()
                course = program.solve(model, aims, caution=2.0**number)
                seconds.append(time.thread_time() - began)
                if (np.abs(course.levels - last.levels) / self._spans).max() < _SETTLED:
                    break
            return FlowPlan(edges, embedding.positions(course.shares), course.levels)

        try:
            plan = verified_plan(survey, problem, "lpv", solve)
        except SolverError as error:
            plan = LevelRules(self._network, HysteresisSection()).plan(problem)
            return replace(plan, notes=(*plan.notes, f"{error}, so level rules apply."))
        details = {
            "qp_seconds": round(float(np.median(seconds)), 5),
            "qp_count": len(seconds),
            "reduced_nodes": len(embedding.reduction.nodes),
        }
        memory = {"stations": stations, **{key: values.tolist() for key, values in vars(course).items()}}
        return replace(plan, details={**plan.details, **details}, memory=memory)

    def _flat_course(self, embedding: Embedding, problem: Problem, edges: Floats) -> Trajectory:
        levels = np.tile(self._network.tank_levels(problem.state.tank_levels), (len(edges), 1))
        positions = np.full((len(edges) - 1, len(embedding.survey.tank_stations)), _FIRST_GUESS)
        return Trajectory(edges, levels, embedding.shares(positions))

    def _shifted(self, problem: Problem, flat: Trajectory, stations: list[str]) -> Trajectory | None:
        """The last plan, carried on as if it repeated, if there is one that fits."""
        if problem.memory.get("stations") != stations:
            return None
        edges = flat.edges
        old = Trajectory(*(np.array(problem.memory[key], float) for key in ("edges", "levels", "shares")))
        fits = old.levels.shape[1] == flat.levels.shape[1] and old.shares.shape[1] == flat.shares.shape[1]
        if not fits or not old.edges[0] <= problem.start < old.edges[-1]:
            return None
        times = np.append(old.edges[:-1], old.edges[:-1] + old.edges[-1] - old.edges[0])
        levels = np.transpose([np.interp(edges, times, np.tile(tank[:-1], 2)) for tank in old.levels.T])
        levels[0] = flat.levels[0]
        return Trajectory(
            edges, levels, np.transpose([Steps(times, np.tile(own, 2)).means(edges) for own in old.shares.T])
        )

    def _aims(self, embedding: Embedding, problem: Problem, course: Trajectory, lags: Floats) -> Targets:
        survey, tanks, settings = embedding.survey, self._network.tanks, self._settings
        low, high = planning_range(survey, problem)
        end_levels = end_aims(survey, problem)
        if problem.end.rule == "rolling":  # periodic operation, equation 22e
            end_levels = np.clip(course.levels[0], low, high)
        high, end_levels = high + self._spans * survey.brimming, np.where(survey.brimming, -np.inf, end_levels)
        usual = low + settings.safety_percent / 100 * (high - low)
        least, most = position_bounds(survey, problem, course.edges)
        present = np.array([[station.stage_of(problem.state.settings) for station in survey.tank_stations]], float)
        return Targets(
            low=low,
            high=high,
            safety_levels=np.array(
                [settings.safety_levels_m.get(t.id, level) for t, level in zip(tanks, usual, strict=True)]
            ),
            end_levels=end_levels,
            lags=lags,
            areas=np.transpose([tank.area(levels[1:]) for tank, levels in zip(tanks, course.levels.T, strict=True)]),
            least_shares=embedding.shares(least),
            most_shares=embedding.shares(most),
            present_shares=embedding.shares(present)[0] if problem.closed_loop else None,
            storage=problem.end.price,
            safety_weight=settings.safety_weight,
            smoothing=settings.smoothing,
        )
