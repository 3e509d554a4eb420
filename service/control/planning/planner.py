"""Formulating each cycle's problem, and having the site's method solve it."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from adapters.database.plan_document import plan_from_json, plan_to_json
from domain.actuator import Setpoint
from domain.errors import InputError
from domain.events import Event
from domain.forecast import DemandForecast
from domain.limits import Allowance, Limits
from domain.plan import Plan
from domain.problem import Effort, End, Problem
from domain.readings import Reading
from domain.state import State
from estimation.state.estimate import Estimate
from hydraulics.consumers import allow_shortfall
from service.control.monitoring.scada_monitor import ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.planning.case import CycleStart, PlanningCase
from service.control.planning.duty_sharing import DutySharing
from service.control.planning.fallback_chain import FallbackChoice
from service.control.planning.metering import Metering
from service.control.planning.peak_pricing import note_needed_peaks, standalone_day
from service.control.planning.setpoint_schedule import overlaid, without_overlaps
from service.control.records.alarms import Alarms, Records
from service.control.records.duty_log import DutyLog
from service.control.records.status import IssuedPlan
from service.control.safety.supervisor import SafetySupervisor
from service.control.workers.executor import LONG_DEADLINE, Executor, WorkFailed
from service.control.workers.model_worker import ModelWorker
from service.control.workers.solver_worker import SolverWorker


class Planner:
    """`model_worker` is None where there is no model."""

    def __init__(
        self,
        hmi: OperatorInterface,
        monitor: ScadaMonitor,
        safety: SafetySupervisor,
        solver: Executor[SolverWorker],
        model_worker: Executor[ModelWorker] | None,
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._monitor, self._safety = hmi, monitor, safety
        self._solver, self._model_worker, self._records, self._alarms = solver, model_worker, records, alarms
        self._sharing = DutySharing(hmi, model_worker, monitor.actuators.log)
        self.metering = Metering(hmi, monitor, model_worker, records)
        self._allowance: tuple[object, Allowance] | None = None  # with the pressure limit and model it was found for
        self._last: IssuedPlan | None = None  # the method's last plan to be taken up
        self._unplanned: set[str] = set()  # the links that the last problem left to their PLCs
        self._memory: Mapping[str, Any] = {}
        self._phase: object = None
        self._learned_until = -math.inf
        self.imported_readings: Sequence[Reading] = ()  # for a method that has learned nothing yet
        self.finish: Problem | None = None  # a study: plans end where it does, and leave the tanks as it asks

    def resume(self) -> None:
        self.metering.resume()
        kept = self._records.recall("method", {})
        self._memory = kept["memory"] if kept.get("name") == self._hmi.site.control.method else {}
        self._last = None
        if kept := self._records.recall("plan"):
            plan = plan_from_json(kept["plan"])
            if {point.link for point in plan.setpoints} <= self._hmi.actuators.keys():
                self._last = IssuedPlan(kept["id"], plan)

    def forget_plan(self) -> None:
        self._last = None

    async def formulate(self, estimate: Estimate, forecast: DemandForecast, start: CycleStart) -> PlanningCase:
        """The problem from the moment at which its plan will take over from the setpoints that are under way."""
        hmi, control, state = self._hmi, self._hmi.site.control, estimate.state
        await self.metering.update(state)
        limits = await self._limits(state.time)
        unobservable = await self._safety.prepare_cycle(estimate, forecast, limits)
        unplanned, readings = self._leave_to_plcs(), self._new_readings()
        # Nobody knows when a faulty pump will be back, so no plan counts on it.
        faults = [replace(hold, end=state.time + control.horizon + control.period) for hold in hmi.live.faults]
        holds = without_overlaps((hold for hold in (*limits.holds, *faults) if hold.link not in unplanned), state.time)
        if self._model_worker and start.budget.lead:
            with suppress(WorkFailed):
                setpoints = overlaid(start.underway, holds, state.time) if start.underway else []
                state = await self._predict(state, setpoints, start.budget.lead, forecast)
        horizon, end = self._horizon_and_end(state)
        # A feed's prices end before the horizon every morning, and it has an alarm of its own for late ones.
        stand_in = None if hmi.live.price_feed else hmi.tariff.stand_in(state.time, state.time + horizon)
        self._alarms.follow(hmi.now, "prices", "", stand_in, "the prices cover the horizon again")
        with_faults = replace(limits, holds=without_overlaps(holds, state.time))
        problem = Problem(
            state=state,
            prices=hmi.tariff.prices(state.time, state.time + horizon),
            actuators=tuple(actuator for link, actuator in hmi.actuators.items() if link not in unplanned),
            limits=self._safety.planning_limits(with_faults, state.tank_levels, unplanned),
            forecast=forecast,
            horizon=horizon,
            period=min(round(control.period), horizon),
            end=end,
            closed_loop=True,
            timezone=hmi.site.timezone,
            effort=Effort(start.budget.seconds, seed=hmi.live.cycles),
            previous=self._last.plan if self._last else None,
            readings=readings,
            memory=self._memory,
        )
        automatic = hmi.orders.mode == "automatic"  # only then has the last plan been carried out
        return PlanningCase(
            problem=self._safety.stocked(self.metering.informed(problem)),
            limits=limits,
            last=self._last if automatic else None,
            unobservable=unobservable,
            handed_back=self._safety.hand_backs.why_none_left if automatic else None,
            unwritable=self._monitor.unwritable_links,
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
            self._keep_memory(problem, plan)
            self._safety.note_plan(plan)
            plan = _why_invalid(plan, problem) or plan
        self._alarms.follow(self._hmi.now, "solver", "", None if isinstance(plan, Plan) else plan, "the solver is back")
        return await self._sharing.shared(problem, plan)

    async def find_needed_peaks(self, deadline: float) -> None:
        """Learn which peaks the next billing month should expect, on the days for which that is due."""
        hmi = self._hmi
        if self._model_worker and hmi.live.problem and (problem := standalone_day(hmi.live.problem, hmi.ledgers)):
            with suppress(WorkFailed, InputError):  # the other days' plans will do
                note_needed_peaks(problem, await self._solver.call(deadline, SolverWorker.plan, problem), hmi.ledgers)
            hmi.keep_ledgers()

    def keep(self, choice: FallbackChoice) -> None:
        """Record the plan that was chosen, and say whether it keeps the limits."""
        issued = choice.issued
        if issued and choice.rung != "last-plan":
            self._records.record_plan(issued.id, issued.plan)
            self._last = issued if choice.rung == "plan" else None
            kept = self._last and {"id": issued.id, "plan": plan_to_json(replace(issued.plan, memory={}))}
            self._records.remember("plan", kept)
        violations = issued.plan.violations if issued else ()
        trouble = f"the best plan cannot keep every limit: {violations[0].message}" if violations else None
        self._alarms.follow(self._hmi.now, "plan-limits", "", trouble, "the plan keeps every limit again", "warning")

    async def _limits(self, now: float) -> Limits:
        """The limits in force with today's allowance, and with the operators' holds but not the faults."""
        hmi, limits = self._hmi, self._hmi.limits
        basis = limits.min_pressure, hmi.learning.revision
        if self._model_worker and (self._allowance is None or self._allowance[0] != basis):
            found = await self._model_worker.call(LONG_DEADLINE, ModelWorker.allowance, limits.min_pressure)
            self._allowance, limits = (basis, found), hmi.limits
        end, faults = now + hmi.site.control.horizon + hmi.site.control.period, hmi.live.faults
        holds = without_overlaps((hold for hold in limits.holds if hold not in faults and hold.start < end), now)
        limits = replace(limits, holds=holds, allowance=self._allowance[1] if self._allowance else Allowance())
        return allow_shortfall(limits, hmi.network, hmi.site.equitable.consumers) if hmi.network else limits

    def _leave_to_plcs(self) -> set[str]:
        """The links that this cycle does not plan. The last plan is no start for one that plans other links."""
        unplanned = self._safety.unplanned_links
        if unplanned != self._unplanned:
            self._unplanned, self._last = unplanned, None
        elif self._last and unplanned:
            commands = tuple(point for point in self._last.plan.setpoints if point.link not in unplanned)
            self._last = IssuedPlan(self._last.id, replace(self._last.plan, setpoints=commands))
        return unplanned

    def _new_readings(self) -> tuple[Reading, ...]:
        """Those that a method which learns has not yet had."""
        samples, now = self._monitor.learnable, self._hmi.now
        fresh = tuple(reading for reading in samples if not reading.time <= self._learned_until <= now)
        return fresh if self._memory else (*self.imported_readings, *fresh)

    def _horizon_and_end(self, state: State) -> tuple[int, End]:
        horizon = round(self._hmi.site.control.horizon)
        if self.finish and 0 < (left := round(self.finish.start + self.finish.horizon - state.time)) <= horizon:
            return left, self._study_end(self.finish, state)
        return horizon, End()

    def _study_end(self, study: Problem, state: State) -> End:
        """Its price for stored water counts from its own start, and a plan's from the plan's."""
        network, price = self._hmi.network, study.end.price
        if not (network and price):
            return study.end
        then, now = (network.stored(network.tank_levels(each.tank_levels)) for each in (study.state, state))
        return replace(study.end, price=replace(price, reference_m3=price.reference_m3 + then - now))

    async def _predict(self, state: State, setpoints: list[Setpoint], lead: int, forecast: DemandForecast) -> State:
        assert self._model_worker
        ahead, done = await self._model_worker.call(
            LONG_DEADLINE, ModelWorker.look_ahead, state, setpoints, lead, forecast
        )
        starts = {link: list(times) for link, times in state.starts.items()}
        return DutyLog(dict(state.settings), starts, dict(state.switched_at)).after(done).fill_in(ahead)

    def _keep_memory(self, problem: Problem, plan: Plan) -> None:
        self._memory, self.imported_readings = plan.memory, ()
        self._learned_until = problem.readings[-1].time if problem.readings else self._learned_until
        self._records.remember("method", {"name": self._hmi.site.control.method, "memory": plan.memory})
        if (phase := plan.details.get("phase")) != self._phase:
            self._phase = phase
            message = f"{plan.method} is in its {phase} phase: {plan.details.get('reason', '')}"
            self._alarms.report([Event(self._hmi.now, "phase", message, details={"phase": phase})])


def _why_invalid(plan: Plan, problem: Problem) -> str | None:
    for point in plan.setpoints:
        if not math.isfinite(point.time) or not (isinstance(point.setting, str) or math.isfinite(point.setting)):
            return f"the solver gave {point.link} a setting or a time that is not a number"
    return None if plan.end > problem.start else "the solver gave a plan that is already over"
