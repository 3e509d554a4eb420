"""Posing each cycle's problem, and having the site's method solve it."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from domain.actuator import Setpoint
from domain.errors import InputError
from domain.events import Event
from domain.forecast import DemandForecast
from domain.limits import Allowance, Limits
from domain.plan import Plan
from domain.problem import Effort, End, Problem
from domain.readings import Reading
from domain.state import State
from hydraulics.consumers import excuse_shortfall
from service.control.operators.interface import OperatorInterface
from service.control.planning.cycle_timing import NO_HURRY, TimeBudget
from service.control.planning.setpoint_schedule import overlaid, without_overlaps
from service.control.plant.level_pairs import LevelPairs
from service.control.records.alarms import Alarms, Records
from service.control.records.duty_log import DutyLog
from service.control.safety.margins import Margins
from service.control.workers.executor import Executor, WorkFailed
from service.control.workers.model_worker import ModelWorker
from service.control.workers.solver_worker import SolverWorker


class Planner:
    def __init__(
        self,
        hmi: OperatorInterface,
        solver: Executor[SolverWorker],
        model_worker: Executor[ModelWorker] | None,
        margins: Margins,
        pairs: LevelPairs,
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._solver, self._model_worker, self._margins = hmi, solver, model_worker, margins
        self._pairs, self._records, self._alarms = pairs, records, alarms
        self._allowance: tuple[float, Allowance] | None = None
        self._memory: Mapping[str, Any] = {}
        self._phase: object = None
        self._learned_until = -math.inf
        self.past: Sequence[Reading] = ()  # imported history, for a method that has learned nothing yet
        self.finish: Problem | None = None  # a study: plans end where it does, and leave the tanks as it asks

    def resume(self) -> None:
        kept = self._records.recall("method", {})
        self._memory = kept["memory"] if kept.get("name") == self._hmi.site.control.method else {}

    async def limits(self, now: float) -> Limits:
        """The limits in force with today's allowance, and with the operators' holds but not the faults."""
        hmi, limits = self._hmi, self._hmi.limits
        if self._model_worker and (self._allowance is None or self._allowance[0] != limits.min_pressure):
            found = await self._model_worker.call(NO_HURRY, ModelWorker.allowance, limits.min_pressure)
            self._allowance, limits = (limits.min_pressure, found), hmi.limits
        end, faults = now + hmi.site.control.horizon + hmi.site.control.period, hmi.live.faults
        holds = without_overlaps((hold for hold in limits.holds if hold not in faults and hold.start < end), now)
        limits = replace(limits, holds=holds, allowance=self._allowance[1] if self._allowance else Allowance())
        if hmi.network:
            limits = excuse_shortfall(limits, hmi.network, hmi.site.equitable.consumers)
        self._margins.excused = frozenset(limits.allowance.empty_seconds)
        return limits

    async def pose(
        self,
        state: State,
        forecast: DemandForecast,
        limits: Limits,
        underway: Sequence[Setpoint],
        previous: Plan | None,
        samples: Sequence[Reading],
        budget: TimeBudget,
        left_to_plc: Collection[str],
    ) -> Problem:
        """For the moment at which the plan will take over from the setpoints that are `underway`."""
        hmi, control = self._hmi, self._hmi.site.control
        # Nobody knows when a faulty pump will be back, so no plan counts on it.
        faults = [replace(hold, end=state.time + control.horizon + control.period) for hold in hmi.live.faults]
        holds = without_overlaps(
            (hold for hold in (*limits.holds, *faults) if hold.link not in left_to_plc), state.time
        )
        fresh = tuple(reading for reading in samples if not reading.time <= self._learned_until <= hmi.now)
        if self._model_worker and budget.lead:
            with suppress(WorkFailed):
                setpoints = overlaid(underway, holds, state.time) if underway else []
                state = await self._ahead(state, setpoints, budget.lead, forecast)
        horizon, end = round(control.horizon), End()
        if self.finish and 0 < (left := round(self.finish.start + self.finish.horizon - state.time)) <= horizon:
            horizon, end = left, self._study_end(self.finish, state)
        stand_in = hmi.tariff.stand_in(state.time, state.time + horizon)
        self._alarms.follow(hmi.now, "prices", "", stand_in, "the prices cover the horizon again")
        limits = replace(limits, holds=without_overlaps(holds, state.time))
        tightened = self._margins.tighten(limits, state.tank_levels, left_to_plc) if self._model_worker else limits
        return Problem(
            state=state,
            prices=hmi.tariff.prices(state.time, state.time + horizon),
            actuators=tuple(actuator for link, actuator in hmi.actuators.items() if link not in left_to_plc),
            limits=self._pairs.within_reach(tightened, limits),
            forecast=forecast,
            horizon=horizon,
            period=min(round(control.period), horizon),
            end=end,
            closed_loop=True,
            timezone=hmi.site.timezone,
            effort=Effort(budget.seconds, seed=hmi.live.cycles),
            previous=previous,
            readings=fresh if self._memory else (*self.past, *fresh),
            memory=self._memory,
        )

    async def solve(self, problem: Problem, deadline: float, strict: bool) -> Plan | str:
        """The method's plan, or why there is none. With `strict`, a site that does not suit it is an `InputError`."""
        try:
            plan: Plan | str = await self._solver.call(deadline, SolverWorker.plan, problem)
        except (WorkFailed, InputError) as error:
            if strict and isinstance(error, InputError):
                raise
            plan = f"the solver failed: {error}"
        if isinstance(plan, Plan):
            self._keep(problem, plan)
            plan = _nonsense_in(plan, problem) or plan
        self._alarms.follow(self._hmi.now, "solver", "", None if isinstance(plan, Plan) else plan, "the solver is back")
        return plan

    def _study_end(self, study: Problem, state: State) -> End:
        """Its price for stored water counts from its own start, and a plan's from the plan's."""
        network, price = self._hmi.network, study.end.price
        if not (network and price):
            return study.end
        then, now = (network.stored(network.tank_levels(each.tank_levels)) for each in (study.state, state))
        return replace(study.end, price=replace(price, reference_m3=price.reference_m3 + then - now))

    async def _ahead(self, state: State, setpoints: list[Setpoint], lead: int, forecast: DemandForecast) -> State:
        assert self._model_worker
        ahead, done = await self._model_worker.call(NO_HURRY, ModelWorker.look_ahead, state, setpoints, lead, forecast)
        starts = {link: list(times) for link, times in state.starts.items()}
        return DutyLog(dict(state.settings), starts, dict(state.switched_at)).after(done).fill_in(ahead)

    def _keep(self, problem: Problem, plan: Plan) -> None:
        self._memory, self.past = plan.memory, ()
        self._learned_until = problem.readings[-1].time if problem.readings else self._learned_until
        self._records.remember("method", {"name": self._hmi.site.control.method, "memory": plan.memory})
        if (phase := plan.details.get("phase")) != self._phase:
            self._phase = phase
            message = f"{plan.method} is in its {phase} phase: {plan.details.get('reason', '')}"
            self._alarms.report([Event(self._hmi.now, "phase", message, details={"phase": phase})])


def _nonsense_in(plan: Plan, problem: Problem) -> str | None:
    for point in plan.setpoints:
        if not math.isfinite(point.time) or not (isinstance(point.setting, str) or math.isfinite(point.setting)):
            return f"the solver gave {point.link} a setting or a time that is not a number"
    return None if plan.end > problem.start else "the solver gave a plan that is already over"
