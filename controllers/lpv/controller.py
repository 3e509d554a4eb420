"""The LPV method on a user's network: shift the last plan, solve one QP about it, and verify."""

import time
from dataclasses import replace

import numpy as np

from controllers.hysteresis.level_rules import LevelRules
from controllers.lpv.model import LpvEmbedding, Trajectory
from controllers.lpv.program import LpvProgram, Targets
from controllers.protocol import Progress
from controllers.scheduling.flow_planning import (
    FlowPlan,
    end_targets,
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

_MIN_SPAN = 0.1  # m; the least range by which a tank's level is scaled
_MAX_ITERATIONS = 8  # with no last plan to take the flows from, QPs are solved in turn until they converge
_INITIAL_POSITION = 0.6  # of the time that each station's first pump runs
_LEVEL_TOLERANCE = 0.02  # of a tank's range; the iteration has converged once no level changes by this much


class LpvController:
    """Economic MPC on a linear parameter-varying (LPV) model, after Karimi Pour et al. (2019).

    Parameters
    ----------
    network : Network
        The network to plan.
    settings : LpvSection
        The step, the safety levels and the weights.
    """

    def __init__(self, network: Network, settings: LpvSection) -> None:
        if unknown := sorted(set(settings.safety_levels_m) - {tank.id for tank in network.tanks}):
            raise InputError(f"lpv.safety_levels_m names {', '.join(unknown)}, but {network.name} has no such tank")
        self._network, self._settings = network, settings
        self._spans = np.array([max(tank.max_level - tank.min_level, _MIN_SPAN) for tank in network.tanks])
        self._embedding: LpvEmbedding | None = None
        self._program: LpvProgram | None = None

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        """Solve the QP about the last plan, and verify the result in EPANET.

        In closed loop, with a last plan to shift, one QP is solved. Otherwise the model is linearised again about each
        solution until the levels converge. If the solver fails, level rules make the plan.

        Parameters
        ----------
        problem : Problem
            Its `memory` holds the last plan's trajectory, if there is one.
        progress : Progress, optional
            Not used.

        Returns
        -------
        Plan
            The verified plan, with its trajectory in `memory`.
        """
        station_model = StationModel.of(
            self._network, problem, self._embedding.station_model if self._embedding else None
        )
        require_stations("lpv", station_model)
        if self._embedding is None or self._embedding.station_model is not station_model:
            self._embedding, self._program = LpvEmbedding(station_model), None
        embedding, edges = self._embedding, step_edges(self._network, problem, self._settings.step)
        if self._program is None or self._program.steps != len(edges) - 1:
            self._program = LpvProgram(len(edges) - 1, self._spans, embedding.first_layers)
        program, stations = self._program, [station.name for station in station_model.tank_stations]
        guess = self._initial_guess(embedding, problem, edges)
        shifted = self._shifted(problem, guess, stations)
        trajectory = shifted or guess
        if shifted:
            first_midpoint = edges[:2].mean()
            elapsed_steps = int(np.searchsorted(problem.memory["edges"], first_midpoint)) - 1
            program.shift(elapsed_steps)
        seconds: list[float] = []

        def solve(rate_biases: Floats) -> FlowPlan:
            nonlocal trajectory
            for number in range(1 if shifted and problem.closed_loop else _MAX_ITERATIONS):
                last, model = trajectory, embedding.linearise(problem, trajectory)
                targets = self._targets(embedding, problem, trajectory, rate_biases)
                began = time.thread_time()
                trajectory = program.solve(model, targets, damping=2.0**number)
                seconds.append(time.thread_time() - began)
                if (np.abs(trajectory.levels - last.levels) / self._spans).max() < _LEVEL_TOLERANCE:
                    break
            return FlowPlan(edges, embedding.positions(trajectory.shares), trajectory.levels)

        try:
            plan = verified_plan(station_model, problem, "lpv", solve)
        except SolverError as error:
            plan = LevelRules(self._network, HysteresisSection()).plan(problem)
            return replace(plan, notes=(*plan.notes, f"{error}, so level rules apply."))
        details = {
            "qp_seconds": round(float(np.median(seconds)), 5),
            "qp_count": len(seconds),
            "reduced_nodes": len(embedding.reduction.nodes),
        }
        memory = {"stations": stations, **{key: values.tolist() for key, values in vars(trajectory).items()}}
        return replace(plan, details={**plan.details, **details}, memory=memory)

    def _initial_guess(self, embedding: LpvEmbedding, problem: Problem, edges: Floats) -> Trajectory:
        levels = np.tile(self._network.tank_levels(problem.state.tank_levels), (len(edges), 1))
        positions = np.full((len(edges) - 1, len(embedding.station_model.tank_stations)), _INITIAL_POSITION)
        return Trajectory(edges, levels, embedding.shares(positions))

    def _shifted(self, problem: Problem, guess: Trajectory, stations: list[str]) -> Trajectory | None:
        """The last plan from the present on, extended as if it repeated, or None if it does not fit this problem."""
        if problem.memory.get("stations") != stations:
            return None
        edges = guess.edges
        old = Trajectory(*(np.array(problem.memory[key], float) for key in ("edges", "levels", "shares")))
        fits = old.levels.shape[1] == guess.levels.shape[1] and old.shares.shape[1] == guess.shares.shape[1]
        if not fits or not old.edges[0] <= problem.start < old.edges[-1]:
            return None
        times = np.append(old.edges[:-1], old.edges[:-1] + old.edges[-1] - old.edges[0])
        levels = np.transpose([np.interp(edges, times, np.tile(tank[:-1], 2)) for tank in old.levels.T])
        levels[0] = guess.levels[0]
        return Trajectory(
            edges, levels, np.transpose([Steps(times, np.tile(layer, 2)).means(edges) for layer in old.shares.T])
        )

    def _targets(
        self, embedding: LpvEmbedding, problem: Problem, trajectory: Trajectory, rate_biases: Floats
    ) -> Targets:
        station_model, tanks, settings = embedding.station_model, self._network.tanks, self._settings
        low, high = planning_range(station_model, problem)
        end_levels = end_targets(station_model, problem)
        if problem.end.rule == "rolling":  # periodic operation, equation 22e
            end_levels = np.clip(trajectory.levels[0], low, high)
        # A tank that stands full shuts its own inlet, so it needs neither an upper limit nor an end level.
        high = np.where(station_model.mostly_full, high + self._spans, high)
        end_levels = np.where(station_model.mostly_full, -np.inf, end_levels)
        default_safety = low + settings.safety_percent / 100 * (high - low)
        min_positions, max_positions = position_bounds(station_model, problem, trajectory.edges)
        present = np.array(
            [[station.stage_of(problem.state.settings) for station in station_model.tank_stations]], float
        )
        return Targets(
            low=low,
            high=high,
            safety_levels=np.array(
                [settings.safety_levels_m.get(t.id, level) for t, level in zip(tanks, default_safety, strict=True)]
            ),
            end_levels=end_levels,
            rate_biases=rate_biases,
            areas=np.transpose(
                [tank.area(levels[1:]) for tank, levels in zip(tanks, trajectory.levels.T, strict=True)]
            ),
            min_shares=embedding.shares(min_positions),
            max_shares=embedding.shares(max_positions),
            present_shares=embedding.shares(present)[0] if problem.closed_loop else None,
            storage=problem.end.price,
            safety_weight=settings.safety_weight,
            smoothing=settings.smoothing,
        )
