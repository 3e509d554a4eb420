"""Searching on the skeleton of a large network, with the whole network for the proof."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from controllers.evaluation.ranking import BestPlan
from controllers.evaluation.violations import PRESSURE_TOLERANCE, level_limits, pressure_limits, tolerated_empty_seconds
from controllers.slp.direct_search import mostly_constant_power
from controllers.slp.parallel_search import ParallelSearch
from controllers.slp.problem import METHOD
from controllers.slp.stopping import StoppingRule
from controllers.verification import judge, replay_problem
from domain.actuator import Setpoint
from domain.arrays import Floats
from domain.plan import Plan
from domain.problem import Effort, Problem
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.reduction import reduce_network
from hydraulics.replay import Replay
from hydraulics.simulator import VERIFY_STEP, Simulator
from hydraulics.skeleton import can_skeletonise, skeletonise

_FROM_NODES = 600
_FIRST_STEP = 1800  # s, of the two replays that first match the limits
_NEAR_LIMIT = 10.0  # m
_MOST_CRITICAL = 100  # nodes that are kept for their limits
_CORRECTIONS = 2
_PROOF_RUNS = 2.5  # at the verifying step, that a proof or a repair needs time for
_SHARE_FOR_THE_WHOLE = 0.4  # of the time, where the skeleton gives no plan that keeps the limits
_SPARE = 0.005  # m, on each level that a correction moves


def suits_skeleton(network: Network, problem: Problem) -> bool:
    """Not a closed loop, whose forecast is by the whole network's zones, nor a day that must end just as it began."""
    return (
        len(network.node_ids) > _FROM_NODES
        and can_skeletonise(network)
        and not (problem.closed_loop or problem.forecast.mean or problem.end.rule == "periodic")
        and not mostly_constant_power(network, problem.actuators)  # their stalling is too sensitive
    )


class SkeletonSearch:
    """Output space mapping: each limit is moved by the skeleton's error in it, as seen under the latest schedule.

    It raises `HydraulicsError` where EPANET cannot solve today's operation on the network or on its skeleton.
    """

    def __init__(self, network: Network, problem: Problem) -> None:
        self._network, self._problem = network, problem
        self._simulator = Simulator(network, problem.actuators)
        began = time.monotonic()
        today = self._simulator.replay(problem.state, (), problem.horizon, step=_FIRST_STEP, keep_pressures=True)
        # A step takes about half as long where the one before it is near.
        self._proof_seconds = (time.monotonic() - began) * (1 + problem.horizon / VERIFY_STEP / len(today.seconds)) / 2
        links = [
            *(actuator.link for actuator in problem.actuators),
            *problem.limits.flow_links,
            *problem.state.settings,
        ]
        typical_pressures = (today.lowest_pressures + today.highest_pressures) / 2
        self._skeleton = skeletonise(network, links, typical_pressures, self._critical_nodes(today, links))
        self._small_simulator = Simulator(self._skeleton.network, problem.actuators)
        self._search = ParallelSearch(self._skeleton.network, len(network.node_ids))
        self._small = self._with_pressure_limits(today, self._small_replay((), _FIRST_STEP))

    def run(self, stopping: StoppingRule, found: Callable[[Plan], None]) -> float | None:
        """Call `found` with each plan that is verified on the whole network. Returns any estimate of the least cost."""
        small, proof = BestPlan(), self._proof_seconds
        try:
            own = stopping.leaving(_PROOF_RUNS * proof, 2 * _PROOF_RUNS * proof, _SHARE_FOR_THE_WHOLE)
            least_cost = self._search.run(self._small, own, small.note)
        except KeyboardInterrupt:
            with suppress(HydraulicsError):
                if small.plan:
                    self._verified(small.plan, found)
            raise
        if (latest := small.plan) is None:
            return None
        plan, replay = self._verified(latest, found)
        if least_cost is not None:
            least_cost += plan.bill.cost - latest.bill.cost
        for _ in range(_CORRECTIONS):
            if not plan.violations or latest.violations or stopping.left() < self._proof_seconds:
                break
            corrected, small = _repairing(self._corrected(replay, plan.setpoints), plan), BestPlan()
            self._search.run(corrected, stopping.to_the_end(but=self._proof_seconds), small.note)
            if small.plan is None:
                break
            plan, replay = self._verified(latest := small.plan, found)
        if plan.violations and stopping.left() > _PROOF_RUNS * self._proof_seconds:
            ParallelSearch(self._network).run(_repairing(self._problem, plan), stopping.to_the_end(), found)
        return least_cost

    def _critical_nodes(self, today: Replay, links: list[str]) -> list[int]:
        """Those near a limit whose head does not follow that of the node that would stand for them."""
        assert today.pressures is not None
        low, high = pressure_limits(self._network, self._problem.limits)
        with np.errstate(invalid="ignore"):  # a node that is always cut off has no margin
            margins = np.fmin(today.lowest_pressures - low, high - today.highest_pressures)
        reduction = reduce_network(self._network, links)
        followed = reduction.nodes[reduction.representatives]
        swings = np.ptp(today.pressures - today.pressures[:, followed], axis=0)
        nearest_first = np.argsort(margins, kind="stable")[: np.count_nonzero(margins < _NEAR_LIMIT)]
        worst_of_each = nearest_first[np.sort(np.unique(followed[nearest_first], return_index=True)[1])]
        critical: list[int] = worst_of_each[swings[worst_of_each] > PRESSURE_TOLERANCE][:_MOST_CRITICAL].tolist()
        return critical

    def _verified(self, small: Plan, found: Callable[[Plan], None]) -> tuple[Plan, Replay]:
        began = time.monotonic()
        replay = replay_problem(self._simulator, self._problem, small.setpoints)
        self._proof_seconds = time.monotonic() - began
        found(plan := judge(self._network, self._problem, small.setpoints, replay, METHOD))
        return plan, replay

    def _small_replay(self, setpoints: Sequence[Setpoint], step: int) -> Replay:
        return replay_problem(self._small_simulator, self._problem, setpoints, step)

    def _with_pressure_limits(self, whole: Replay, small: Replay) -> Problem:
        """Each node of the skeleton gets the least margin of the nodes that it stands for, in these two replays."""
        low, high = pressure_limits(self._network, self._problem.limits)

        def mapped(limits: Floats, reached: Floats, small_reached: Floats, sign: int) -> dict[str, float]:
            margins, limited = np.full(len(small_reached), np.inf), np.isfinite(limits)
            np.minimum.at(margins, self._skeleton.representatives[limited], sign * (reached - limits)[limited])
            known = np.isfinite(margins) & np.isfinite(small_reached)
            own = np.subtract(small_reached, sign * margins, out=np.full(len(margins), -sign * np.inf), where=known)
            return dict(zip(self._skeleton.network.node_ids, own.tolist(), strict=True))

        limits = replace(
            self._problem.limits,
            min_pressure_at=mapped(low, whole.lowest_pressures, small.lowest_pressures, 1),
            max_pressure_at=mapped(high, whole.highest_pressures, small.highest_pressures, -1),
            allowance=replace(self._problem.limits.allowance, pressures={}),
        )
        return replace(self._problem, limits=limits)

    def _corrected(self, whole: Replay, setpoints: Sequence[Setpoint]) -> Problem:
        """The skeleton's problem, with its limits on pressures and levels matched under this schedule."""
        network, small = self._network, self._small_replay(setpoints, VERIFY_STEP)
        problem = self._with_pressure_limits(whole, small)
        limits, end, (low, high) = problem.limits, problem.end, level_limits(network, problem.limits)
        low += (small.tank_levels.min(axis=0) - whole.tank_levels.min(axis=0)).clip(0) + _SPARE
        high += (small.tank_levels.max(axis=0) - whole.tank_levels.max(axis=0)).clip(None, 0) - _SPARE
        ends = small.tank_levels[-1] - whole.tank_levels[-1] + _SPARE
        tanks, may_empty = (
            {tank.id: k for k, tank in enumerate(network.tanks)},
            tolerated_empty_seconds(network, limits),
        )
        limits = replace(
            limits,
            min_level={**limits.min_level, **{tank: float(low[k]) for tank, k in tanks.items() if not may_empty[k]}},
            max_level={tank: float(high[tanks[tank]]) for tank in limits.max_level},
        )
        targets = {tank: level + float(ends[tanks[tank]]) for tank, level in end.levels.items()}
        return replace(problem, limits=limits, end=replace(end, levels=targets))


def _repairing(problem: Problem, plan: Plan) -> Problem:
    """To go on from a plan, with no new pattern unless the limits call for one."""
    return replace(problem, previous=plan, effort=Effort(rounds=0, seed=problem.effort.seed))
