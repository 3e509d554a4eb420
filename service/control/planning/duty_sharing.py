"""Sharing running hours among equal pumps, by giving each the part of a plan that suits it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from domain.actuator import CLOSED, Setpoint, is_running
from domain.clock import HOUR
from domain.plan import Plan
from domain.problem import Problem
from domain.state import State
from service.control.monitoring.actuator_log import ActuatorLog
from service.control.operators.interface import OperatorInterface
from service.control.workers.executor import LONG_DEADLINE, Executor, WorkFailed
from service.control.workers.model_worker import ModelWorker

_WORTH_A_SWAP = 20.0  # h2: the hours by which two pumps differ, times those by which their parts do
_NEEDLESS_SWITCH = 1e9
_SAME_COST = 0.002


class DutySharing:
    def __init__(self, hmi: OperatorInterface, model_worker: Executor[ModelWorker] | None, log: ActuatorLog) -> None:
        self._hmi, self._log = hmi, log
        self._model_worker = model_worker if hmi.site.control.share_running_hours else None
        self._groups: list[tuple[str, ...]] = []
        self._revision: int | None = None  # of the model in which they are equal

    async def shared(self, problem: Problem, plan: Plan | str) -> Plan | str:
        """The same plan with other pumps in its parts, if that evens their hours and verifies as no worse."""
        if isinstance(plan, str) or not self._model_worker:
            return plan
        try:
            if (revision := self._hmi.learning.revision) != self._revision:
                self._groups = await self._model_worker.call(LONG_DEADLINE, ModelWorker.equal_pumps)
                self._revision = revision
            hours = {link: self._log.duty.running_time(link, problem.start) / HOUR for link in self._hmi.actuators}
            held = {hold.link for hold in problem.limits.holds}
            if (setpoints := shared_setpoints(plan, self._groups, problem.state, hours, held)) is None:
                return plan
            other = await self._model_worker.call(LONG_DEADLINE, ModelWorker.verify, problem, setpoints, plan.method)
        except WorkFailed:
            return plan
        flaws, new_flaws = ({(fault.kind, fault.where) for fault in each.violations} for each in (plan, other))
        if not new_flaws <= flaws or other.bill.cost > plan.bill.cost + _SAME_COST * abs(plan.bill.cost):
            return plan
        return replace(other, notes=plan.notes, details=plan.details, memory=plan.memory)


def shared_setpoints(
    plan: Plan, groups: Sequence[Sequence[str]], state: State, hours_run: dict[str, float], held: Collection[str]
) -> list[Setpoint] | None:
    """The plan's setpoints with the longest parts given to the pumps that have run least, or None if they have them.

    Parts change hands only where that switches no pump as the plan begins. `held` pumps keep their own.
    """
    renamed: dict[str, str] = {}
    opening = plan.settings_at(plan.start + 0.5)
    for group in groups:
        pumps = [pump for pump in group if pump in opening and pump not in held]
        planned = np.array([_planned_hours(plan, pump) for pump in pumps])
        past = np.array([hours_run.get(pump, 0.0) for pump in pumps])
        starts_running = np.array([is_running(opening[pump]) for pump in pumps], bool)
        runs = np.array([is_running(state.settings.get(pump, CLOSED)) for pump in pumps], bool)
        # (parts, pumps). The least sum of products pairs the most hours to come with the fewest so far.
        costs = np.outer(planned, past) + _NEEDLESS_SWITCH * (starts_running[:, None] != runs)
        parts, takers = linear_sum_assignment(costs - _WORTH_A_SWAP / 2 * np.eye(len(pumps)))
        renamed |= {pumps[part]: pumps[taker] for part, taker in zip(parts, takers, strict=True) if part != taker}
    if not renamed:
        return None
    return [replace(point, link=renamed.get(point.link, point.link)) for point in plan.setpoints]


def _planned_hours(plan: Plan, pump: str) -> float:
    points = [point for point in plan.setpoints if point.link == pump]
    ends = [*(point.time for point in points[1:]), plan.end]
    return sum(end - point.time for point, end in zip(points, ends, strict=True) if is_running(point.setting)) / HOUR
