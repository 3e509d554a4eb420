"""The fallback ladder: which plan to carry out, when the new one is missing or flawed."""

import math
from collections.abc import Awaitable, Collection
from dataclasses import dataclass, replace
from uuid import uuid4

from controllers.evaluation.violations import EMPTY_LEVEL, LEVEL_TOLERANCE, PRESSURE_TOLERANCE
from domain.errors import InputError
from domain.limits import Limits
from domain.plan import Plan, Violation
from domain.problem import End, Problem
from service.control.planning.cycle_timing import NO_HURRY
from service.control.planning.setpoint_schedule import overlaid
from service.control.plant.topology import SupplyTopology
from service.control.records.status import IssuedPlan, Rung
from service.control.workers.executor import Executor, WorkFailed
from service.control.workers.model_worker import ModelWorker

_DANGER = 100.0  # the harm of going without water. A metre under a level limit is 1.
_NO_MATTER = 0.05
_SOON = 2  # periods
_DUTY = ("starts", "run-time", "rest-time", "travel", "hold")


@dataclass(frozen=True)
class FallbackChoice:
    rung: Rung
    reason: str
    issued: IssuedPlan | None = None


class FallbackChain:
    """Without an analyst there is no model: the last plan cannot be checked, and there are no level rules."""

    def __init__(
        self, model_worker: Executor[ModelWorker] | None, topology: SupplyTopology, switched: frozenset[str]
    ) -> None:
        self._model_worker, self._topology, self._switched = model_worker, topology, switched

    async def choose(
        self, problem: Problem, limits: Limits, new: Plan | str, last: IssuedPlan | None, unwritable: Collection[str]
    ) -> FallbackChoice:
        """`new` is the method's plan, or why there is none. `limits` are the problem's, without margins or faults.

        The `unwritable` links take no command from the service, but the PLC can still work them.
        """
        steps: list[FallbackChoice] = []
        if isinstance(new, Plan):
            new = await self._finished(problem, limits, new)
            steps.append(FallbackChoice("plan", "a new plan is in force", IssuedPlan(_new_id(), new)))
            if not new.violations or not self._model_worker:
                return steps[0]
        why = f"no new plan came: {new}" if isinstance(new, str) else f"in the new plan, {new.violations[0].message}"
        flawed_from = min(fault.time for fault in new.violations) if isinstance(new, Plan) else problem.start
        if last and (rest := await self.rest_of(problem, limits, last)):
            step = FallbackChoice("last-plan", why, rest)
            if not rest.plan.violations and flawed_from <= rest.plan.end:
                return step
            if isinstance(new, str):
                if self._harm(rest.plan) <= min(self._harm(last.plan) + _NO_MATTER, _DANGER - 1):
                    return step
                steps.append(step)
        if isinstance(new, Plan) and self._pressing_harm(new, problem) <= _NO_MATTER:
            return steps[0]
        model_worker = self._model_worker if self._topology.pumps else None
        if model_worker and (rules := await _tried(model_worker.call(NO_HURRY, ModelWorker.level_rules, problem))):
            steps.append(
                FallbackChoice("level-rules", why, IssuedPlan(_new_id(), await self._finished(problem, limits, rules)))
            )
        best, harm = self._least_bad(problem, steps)
        # The PLC knows nothing of holds, so a stop that an operator has ordered keeps the service in control.
        if _DANGER <= harm < math.inf and not limits.holds and await self._plc_keeps_supply(problem, unwritable):
            return FallbackChoice("plc", f"{why}; only the PLC's own rules keep the supply")
        return best or FallbackChoice("plc", why)

    async def rest_of(self, problem: Problem, limits: Limits, last: IssuedPlan) -> IssuedPlan | None:
        """What remains of a plan, replayed from the present state. None if too little does."""
        plan, left = last.plan, min(round(last.plan.end - problem.start), problem.horizon)
        if left < min(problem.period, problem.horizon) / 2 or plan.start > problem.start + problem.period:
            return None
        if not self._model_worker:
            return last
        shorter = replace(problem, horizon=left, end=problem.end if left == problem.horizon else End())
        setpoints = overlaid(plan.setpoints, problem.limits.holds, problem.start)
        links = {actuator.link for actuator in problem.actuators}
        setpoints = [point for point in setpoints if point.time < plan.end and point.link in links]
        rest = await _tried(self._model_worker.call(NO_HURRY, ModelWorker.verify, shorter, setpoints, plan.method))
        if rest is None:
            return None
        return IssuedPlan(
            last.id, replace(await self._finished(shorter, limits, rest), notes=plan.notes, details=plan.details)
        )

    def still_holds(self, rest: Plan, original: Plan) -> bool:
        return self._harm(rest) <= self._harm(original) + _NO_MATTER

    def _least_bad(self, problem: Problem, steps: list[FallbackChoice]) -> tuple[FallbackChoice | None, float]:
        """A lower rung must be clearly better. A tank that starts under its limit mars every plan alike."""
        best, least = None, math.inf
        for step in steps:
            assert step.issued
            harm = self._pressing_harm(step.issued.plan, problem)
            if best is None or harm < (0.5 if best.rung == "plan" else 1.0) * least - _NO_MATTER:
                best, least = step, harm
        return best, least

    async def _plc_keeps_supply(self, problem: Problem, unwritable: Collection[str]) -> bool:
        if not self._model_worker:
            return False
        stuck = overlaid((), (hold for hold in problem.limits.holds if hold.link not in unwritable), problem.start)
        free = replace(problem, actuators=(), limits=replace(problem.limits, holds=()))
        own = await _tried(self._model_worker.call(NO_HURRY, ModelWorker.verify, free, stuck, "plc"))
        return own is not None and not any(map(self._is_danger, own.violations))

    async def _finished(self, problem: Problem, limits: Limits, plan: Plan) -> Plan:
        if self._model_worker and self._switched - {point.link for point in plan.setpoints}:
            plan = await _tried(self._model_worker.call(NO_HURRY, ModelWorker.spell_out, problem, plan)) or plan
        return self._sifted(plan, limits)

    def _sifted(self, plan: Plan, limits: Limits) -> Plan:
        """A level or a pressure inside its margin breaks no limit."""

        def breaks(fault: Violation) -> bool:
            if fault.kind == "low-pressure":
                return fault.value < limits.least_pressure(fault.where) - PRESSURE_TOLERANCE
            if fault.kind == "high-level" and fault.where in self._topology.tanks:
                return (
                    fault.value
                    > limits.level_range(fault.where, *self._topology.tanks[fault.where])[1] + LEVEL_TOLERANCE
                )
            if fault.kind != "low-level" or fault.where not in self._topology.tanks or self._is_danger(fault):
                return True
            return (
                fault.value < limits.level_range(fault.where, *self._topology.tanks[fault.where])[0] - LEVEL_TOLERANCE
            )

        return replace(plan, violations=tuple(filter(breaks, plan.violations)))

    def _is_danger(self, fault: Violation) -> bool:
        if fault.kind == "low-level" and fault.where in self._topology.tanks:
            return fault.value <= self._topology.tanks[fault.where][0] + 2 * EMPTY_LEVEL
        return fault.kind in ("cut-off", "supply")

    def _pressing_harm(self, plan: Plan, problem: Problem) -> float:
        """Later plans can still mend a lesser flaw that is far off, and the guard sees to the pumps' duty."""
        soon = problem.start + _SOON * problem.period
        pressing = (f for f in plan.violations if self._is_danger(f) or (f.time <= soon and f.kind not in _DUTY))
        return self._harm(replace(plan, violations=tuple(pressing)))

    def _harm(self, plan: Plan) -> float:
        def harm(fault: Violation) -> float:
            if self._is_danger(fault):
                return _DANGER
            gap = abs(fault.value - fault.limit)
            return min(gap, 5.0) if "level" in fault.kind else min(gap / 5, 2.0) if "pressure" in fault.kind else 1.0

        return sum(map(harm, plan.violations))


async def _tried(work: Awaitable[Plan]) -> Plan | None:
    """A rung that fails is one fewer to choose from. The step that is taken says why the ladder was needed."""
    try:
        return await work
    except (WorkFailed, InputError):
        return None


def _new_id() -> str:
    return uuid4().hex[:12]
