"""The fallback chain: which plan to carry out, when the new one is missing or flawed."""

import math
from collections.abc import Awaitable, Collection
from dataclasses import dataclass, replace
from uuid import uuid4

from controllers.evaluation.violations import EMPTY_LEVEL, LEVEL_TOLERANCE, PRESSURE_TOLERANCE
from domain.clock import HOUR
from domain.errors import InputError
from domain.limits import Limits
from domain.plan import Plan, Violation
from domain.problem import End, Problem
from service.control.planning.case import PlanningCase
from service.control.planning.setpoint_schedule import overlaid
from service.control.plant.topology import SupplyTopology
from service.control.records.status import IssuedPlan, Rung
from service.control.workers.executor import LONG_DEADLINE, Executor, WorkFailed
from service.control.workers.model_worker import ModelWorker

# Plans are compared by a score of their violations, in which a metre under a level limit is 1.
_SUPPLY_LOST = 100.0
_MOST_FOR_A_LEVEL, _MOST_FOR_A_PRESSURE = 5.0, 2.0
_PRESSURE_PER_POINT = 5.0  # m
_NEGLIGIBLE = 0.05
_CLEARLY_BETTER = 0.5  # of the new plan's score, which a lower rung must beat
_SOON = 2  # periods
_TIME_TO_MEND = 12 * HOUR  # or half the horizon if that is more: a loss of supply beyond it is left to later plans
_DUTY = ("starts", "run-time", "rest-time", "travel", "hold")


@dataclass(frozen=True)
class FallbackChoice:
    rung: Rung
    reason: str
    issued: IssuedPlan | None = None


class FallbackChain:
    """Without a model worker there is no model: the last plan cannot be checked, and there are no level rules."""

    def __init__(
        self, model_worker: Executor[ModelWorker] | None, topology: SupplyTopology, switched: frozenset[str]
    ) -> None:
        self._model_worker, self._topology, self._switched = model_worker, topology, switched

    async def verify(self, case: PlanningCase, new: Plan | str) -> FallbackChoice:
        """Choose what to carry out. `new` is the method's plan, or why there is none."""
        if why_none := case.unobservable or case.handed_back:
            return FallbackChoice("plc", why_none)
        problem, limits, last = case.problem, case.limits, case.last
        choices: list[FallbackChoice] = []
        if isinstance(new, Plan):
            new = await self._completed(problem, limits, new)
            choices.append(FallbackChoice("plan", "a new plan is in force", IssuedPlan(_new_id(), new)))
            if not new.violations or not self._model_worker:
                return choices[0]
        why = f"no new plan came: {new}" if isinstance(new, str) else f"in the new plan, {new.violations[0].message}"
        flawed_from = min(fault.time for fault in new.violations) if isinstance(new, Plan) else problem.start
        if last and (rest := await self.rest_of(case, last)):
            choice = FallbackChoice("last-plan", why, rest)
            if not rest.plan.violations and flawed_from <= rest.plan.end:
                return choice
            if isinstance(new, str):
                if self._score(rest.plan) <= min(self._score(last.plan) + _NEGLIGIBLE, _SUPPLY_LOST - 1):
                    return choice
                choices.append(choice)
        if isinstance(new, Plan) and self._urgent_score(choices[0], problem) <= _NEGLIGIBLE:
            return choices[0]
        model_worker = self._model_worker if self._topology.pumps else None
        if model_worker and (
            rules := await _or_none(model_worker.call(LONG_DEADLINE, ModelWorker.level_rules, problem))
        ):
            choices.append(
                FallbackChoice("level-rules", why, IssuedPlan(_new_id(), await self._completed(problem, limits, rules)))
            )
        best, harm = self._least_bad(problem, choices)
        # The PLC knows nothing of holds, so a stop that an operator has ordered keeps the service in control.
        if (
            _SUPPLY_LOST <= harm < math.inf
            and not limits.holds
            and await self._plc_keeps_supply(problem, case.unwritable)
        ):
            return FallbackChoice("plc", f"{why}; only the PLC's own rules keep the supply")
        return best or FallbackChoice("plc", why)

    async def rest_of(self, case: PlanningCase, last: IssuedPlan) -> IssuedPlan | None:
        """What remains of a plan, replayed from the present state. None if too little does."""
        problem, limits = case.problem, case.limits
        plan, left = last.plan, min(round(last.plan.end - problem.start), problem.horizon)
        if left < min(problem.period, problem.horizon) / 2 or plan.start > problem.start + problem.period:
            return None
        if not self._model_worker:
            return last
        shorter = replace(problem, horizon=left, end=problem.end if left == problem.horizon else End())
        setpoints = overlaid(plan.setpoints, problem.limits.holds, problem.start)
        setpoints = [point for point in setpoints if point.time < plan.end and point.link in case.links]
        rest = await _or_none(
            self._model_worker.call(LONG_DEADLINE, ModelWorker.verify, shorter, setpoints, plan.method)
        )
        if rest is None:
            return None
        return IssuedPlan(
            last.id, replace(await self._completed(shorter, limits, rest), notes=plan.notes, details=plan.details)
        )

    def still_holds(self, rest: Plan, original: Plan) -> bool:
        return self._score(rest) <= self._score(original) + _NEGLIGIBLE

    def _least_bad(self, problem: Problem, choices: list[FallbackChoice]) -> tuple[FallbackChoice | None, float]:
        """A lower rung must be clearly better. A tank that starts under its limit mars every plan alike."""
        best, least = None, math.inf
        for choice in choices:
            harm = self._urgent_score(choice, problem)
            if best is None or harm < (_CLEARLY_BETTER if best.rung == "plan" else 1.0) * least - _NEGLIGIBLE:
                best, least = choice, harm
        return best, least

    async def _plc_keeps_supply(self, problem: Problem, unwritable: Collection[str]) -> bool:
        if not self._model_worker:
            return False
        stuck = overlaid((), (hold for hold in problem.limits.holds if hold.link not in unwritable), problem.start)
        free = replace(problem, actuators=(), limits=replace(problem.limits, holds=()))
        own = await _or_none(self._model_worker.call(LONG_DEADLINE, ModelWorker.verify, free, stuck, "plc"))
        return own is not None and not any(map(self._loses_supply, own.violations))

    async def _completed(self, problem: Problem, limits: Limits, plan: Plan) -> Plan:
        if self._model_worker and self._switched - {point.link for point in plan.setpoints}:
            plan = (
                await _or_none(self._model_worker.call(LONG_DEADLINE, ModelWorker.with_file_setpoints, problem, plan))
                or plan
            )
        return self._without_margin_violations(plan, limits)

    def _without_margin_violations(self, plan: Plan, limits: Limits) -> Plan:
        """A level or a pressure inside its margin breaks no limit."""

        def breaks(fault: Violation) -> bool:
            if fault.kind == "low-pressure":
                return fault.value < limits.least_pressure(fault.where) - PRESSURE_TOLERANCE
            if fault.kind == "high-level" and fault.where in self._topology.tanks:
                return (
                    fault.value
                    > limits.level_range(fault.where, *self._topology.tanks[fault.where])[1] + LEVEL_TOLERANCE
                )
            if fault.kind != "low-level" or fault.where not in self._topology.tanks or self._loses_supply(fault):
                return True
            return (
                fault.value < limits.level_range(fault.where, *self._topology.tanks[fault.where])[0] - LEVEL_TOLERANCE
            )

        return replace(plan, violations=tuple(filter(breaks, plan.violations)))

    def _loses_supply(self, fault: Violation) -> bool:
        if fault.kind == "low-level" and fault.where in self._topology.tanks:
            return fault.value <= self._topology.tanks[fault.where][0] + 2 * EMPTY_LEVEL
        return fault.kind in ("cut-off", "supply")

    def _urgent_score(self, choice: FallbackChoice, problem: Problem) -> float:
        """Later plans can still mend a flaw that is far off, and the guard sees to the pumps' duty.

        A lower rung is no plan of the method's, so its loss of supply counts however far off it is.
        """
        assert choice.issued
        plan, soon = choice.issued.plan, problem.start + _SOON * problem.period
        mendable = max(soon, problem.start + max(_TIME_TO_MEND, problem.horizon / 2))

        def is_pressing(fault: Violation) -> bool:
            if self._loses_supply(fault):
                # A shortfall in supply is dated by its worst moment, and may begin at once.
                return fault.time <= mendable or fault.kind == "supply" or choice.rung != "plan"
            return fault.time <= soon and fault.kind not in _DUTY

        return self._score(replace(plan, violations=tuple(filter(is_pressing, plan.violations))))

    def _score(self, plan: Plan) -> float:
        def harm(fault: Violation) -> float:
            if self._loses_supply(fault):
                return _SUPPLY_LOST
            gap = abs(fault.value - fault.limit)
            if "level" in fault.kind:
                return min(gap, _MOST_FOR_A_LEVEL)
            return min(gap / _PRESSURE_PER_POINT, _MOST_FOR_A_PRESSURE) if "pressure" in fault.kind else 1.0

        return sum(map(harm, plan.violations))


async def _or_none(work: Awaitable[Plan]) -> Plan | None:
    """A rung that fails is one fewer to choose from. The choice that is made says why a fallback was needed."""
    try:
        return await work
    except (WorkFailed, InputError):
        return None


def _new_id() -> str:
    return uuid4().hex[:12]
