"""The cycle. `serve`, `demo` and `simulate` all run this one, and differ only in the plant and in who keeps time."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf

from adapters.database.plan_document import plan_from_json, plan_to_json
from domain.events import Event
from domain.limits import Limits
from domain.plan import Plan
from domain.problem import Problem
from estimation.state.estimate import Estimate
from service.control.dispatch.dispatcher import Dispatcher
from service.control.monitoring.scada_monitor import PlantLink, ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.planning.cycle_timing import CycleTiming, TimeBudget
from service.control.planning.duty_sharing import DutySharing
from service.control.planning.fallback_chain import FallbackChain, FallbackChoice
from service.control.planning.observer import StateObserver
from service.control.planning.planner import Planner
from service.control.plant.stations import plc_stations
from service.control.plant.topology import SupplyTopology
from service.control.records.alarms import Alarms, Records
from service.control.records.status import IssuedPlan
from service.control.safety.references import ModelReferences
from service.control.workers.executor import Executor, WorkFailed
from service.control.workers.model_worker import ModelWorker
from service.control.workers.solver_worker import SolverWorker


class ControlLoop:
    """Call `scan` and then `act` often, and `cycle` whenever it is `due`. `analyst` is None where there is no model."""

    def __init__(
        self,
        hmi: OperatorInterface,
        link: PlantLink,
        records: Records,
        solver: Executor[SolverWorker],
        model_worker: Executor[ModelWorker] | None,
    ) -> None:
        self.hmi, self.records, self.alarms = hmi, records, Alarms(records)
        topology = SupplyTopology.of(hmi.site, hmi.network, [*hmi.actuators.values()])
        switched = (*hmi.network.switched_links, *hmi.network.speed_patterned) if hmi.network else ()
        self.timing = CycleTiming(hmi.site.control)
        stations = plc_stations(hmi.site, hmi.network, [*hmi.actuators], topology)
        self.monitor = ScadaMonitor(hmi, topology, stations, records, self.alarms)
        self.dispatcher = Dispatcher(hmi, link, self.monitor, topology, stations, records, self.alarms)
        self.observer = StateObserver(hmi, self.monitor, model_worker, records, self.alarms)
        margins, pairs = self.dispatcher.margins, self.monitor.actuators.pairs
        self.planner = Planner(hmi, solver, model_worker, margins, pairs, records, self.alarms)
        self._references = ModelReferences(hmi, model_worker, topology, margins, self.dispatcher.hand_backs.harm)
        self._fallback = FallbackChain(model_worker, topology, frozenset(hmi.actuators.keys() & switched))
        self._sharing = DutySharing(hmi, model_worker, self.monitor.actuators.log)
        self._link, self._scanning, self._acting = link, asyncio.Lock(), asyncio.Lock()
        self._last: IssuedPlan | None = None  # the method's last plan to be taken up
        self._planned_for = hmi.orders
        self._planned_without: set[str] = set()
        self.next_cycle = -inf
        self.replan = False

    @property
    def due(self) -> bool:
        return self.replan or self.hmi.orders is not self._planned_for or self.hmi.now >= self.next_cycle - 0.5

    async def cycle(self, budget: TimeBudget, strict: bool = False) -> None:
        """From the latest scan, whose readings are checked already, to the writes."""
        began, budget = self._begin(budget)
        underway = self.dispatcher.underway()
        try:
            estimate = await self.observer.estimate()
            forecast = await self.observer.forecast(estimate)
            limits = await self.planner.limits(estimate.state.time)
            await self._references.update(limits)
            self._size_margins(estimate)
            blind = self._blindness(estimate)
            left_to_plc = self._left_to_plc()
            previous, samples = self._last.plan if self._last else None, self.monitor.learnable
            posed = estimate.state, forecast, limits, underway, previous, samples, budget, left_to_plc
            problem = await self.planner.pose(*posed)
            await self._follow_approval(problem, limits, blind)
            plan = await self.planner.solve(problem, budget.deadline, strict)
            step = await self._verify(problem, limits, blind, await self._sharing.shared(problem, plan))
            self._issue(step, problem, time.monotonic() - began)
        except WorkFailed as error:
            self.dispatcher.stand_down(f"the state of the network cannot be worked out: {error}")
        await self.act(afresh=True)  # guard, record, write

    async def close_cycle(self, keep_accounts: bool = True) -> None:
        """The bookkeeping, which no write waits for."""
        if keep_accounts:
            await self.observer.account()
        self.monitor.record_settings()
        self.hmi.publish("cycle", cycles=self.hmi.live.cycles + 1)

    async def scan(self) -> None:
        """Read and check. Raises `ScadaError`."""
        async with self._scanning:
            self.monitor.actuators.begin_poll()
            poll = await self._link.poll()
            if jump := self.timing.note(poll.time):
                self._follow_jump(poll.time, jump)
            if await self.monitor.take(poll):
                self.replan = True

    async def act(self, afresh: bool = False) -> None:
        """Guard, record and write what is due. `afresh` scans first, as time has passed."""
        if afresh:
            await self.scan()
        async with self._acting:
            if self.hmi.live.leader and await self.dispatcher.act():
                self.replan = True

    def resume(self, hourly_factors: Mapping[str, Sequence[tuple[float, float]]]) -> None:
        """Take up where the last run, or the last leader, left off."""
        dropped = self.hmi.resume(self.records.recall("orders"))
        self.monitor.resume(self.hmi.now)
        self.alarms.report(Event(self.hmi.now, "orders", message, "warning") for message in dropped)
        self.observer.resume(hourly_factors)
        self.planner.resume()
        self.dispatcher.hand_backs.resume()
        self._last, self.replan = None, True
        if kept := self.records.recall("plan"):
            plan = plan_from_json(kept["plan"])
            if {point.link for point in plan.setpoints} <= self.hmi.actuators.keys():
                self._last = IssuedPlan(kept["id"], plan)

    def _follow_jump(self, now: float, seconds: float) -> None:
        """Going back moves no water, so the pumps' past and the plan in force move back too."""
        message = f"the plant's clock jumped {'forward' if seconds > 0 else 'back'} by {abs(seconds) / 60:.0f} min"
        self.alarms.report([Event(now, "clock", message, "warning")])
        if seconds < 0:
            self.monitor.shift(seconds)
            self.dispatcher.schedule.shift(seconds)
            self.dispatcher.hand_backs.shift(seconds)
            self._last = None
        self.dispatcher.following_plan, self.next_cycle = False, -inf

    def _begin(self, budget: TimeBudget) -> tuple[float, TimeBudget]:
        """A plan starts once it is ready and its first commands have arrived."""
        now, period, schedule = self.hmi.now, self.hmi.site.control.period, self.dispatcher.schedule
        if now >= self.next_cycle - 0.5:
            anchor = now if self.next_cycle == -inf else self.next_cycle
            self.next_cycle = anchor + period * ((now + 0.5 - anchor) // period + 1)
        self.replan, self._planned_for = False, self.hmi.orders
        lead = budget.lead + self.dispatcher.lead
        if budget.lead:
            schedule.expect(now + lead, min(budget.lead, period / 4))
        return time.monotonic(), replace(budget, lead=lead)

    def _left_to_plc(self) -> set[str]:
        """With every station handed back, plans are still made for them all, as in shadow mode."""
        hand_backs = self.dispatcher.hand_backs
        left = set() if hand_backs.why_none_left else hand_backs.plc_links
        if left != self._planned_without:
            self._planned_without, self._last = left, None
        elif self._last and left:
            kept = tuple(point for point in self._last.plan.setpoints if point.link not in left)
            self._last = IssuedPlan(self._last.id, replace(self._last.plan, setpoints=kept))
        return left

    def _size_margins(self, estimate: Estimate) -> None:
        dispatcher, issued = self.dispatcher, self.hmi.live.plan
        dispatcher.margins.allow_for(self.monitor.gauges, self.monitor.actuators.log.delays.expected)
        dispatcher.margins.learn(
            estimate.state, estimate.level_sd, issued.plan if issued and dispatcher.following_plan else None
        )
        dispatcher.following_plan = self.hmi.live.in_control

    def _blindness(self, estimate: Estimate) -> str | None:
        tanks = [tank for tank in estimate.unobservable_tanks if tank not in self.dispatcher.margins.excused]
        tanks = self.dispatcher.hand_backs.leave_to_plc(tanks)
        return f"the level of tank {tanks[0]} is not known" if tanks else None

    async def _verify(self, problem: Problem, limits: Limits, blind: str | None, plan: Plan | str) -> FallbackChoice:
        automatic = self.hmi.orders.mode == "automatic"
        if why := blind or (self.dispatcher.hand_backs.why_none_left if automatic else None):
            return FallbackChoice("plc", why)
        # Only in automatic mode has the last plan been carried out.
        last = self._last if automatic else None
        return await self._fallback.choose(problem, limits, plan, last, self.monitor.actuators.equipment.unwritable)

    async def _follow_approval(self, problem: Problem, limits: Limits, blind: str | None) -> None:
        """In advisory mode the approved plan is carried out for as long as it verifies, and nothing else is."""
        hmi, orders = self.hmi, self.hmi.orders
        if orders.mode != "advisory":
            return
        if orders.approval is None or hmi.now >= orders.approval.until:
            self.dispatcher.stand_down("the approval has expired" if orders.approval else "no plan is approved", False)
            return
        approved = orders.approval.issued
        rest = None if blind else await self._fallback.rest_of(problem, limits, approved)
        if hmi.orders.approval is not orders.approval:
            return
        if rest and self._fallback.still_holds(rest.plan, approved.plan):
            self.dispatcher.follow(FallbackChoice("plan", "an approved plan is in force", rest), _links(problem))
            await self.act(afresh=True)
            return
        flaw = rest.plan.violations[0].message if rest and rest.plan.violations else blind
        hmi.end_approval()
        self._planned_for = hmi.orders
        self.dispatcher.stand_down(f"the approved plan no longer holds: {flaw or 'too little of it is left'}")

    def _issue(self, step: FallbackChoice, problem: Problem, seconds: float) -> None:
        hmi, issued, mode = self.hmi, step.issued, self.hmi.orders.mode
        if not hmi.live.leader:
            return
        if issued and step.rung != "last-plan":
            self.records.record_plan(issued.id, issued.plan)
            self._last = issued if step.rung == "plan" else None
            kept = self._last and {"id": issued.id, "plan": plan_to_json(replace(issued.plan, memory={}))}
            self.records.remember("plan", kept)
        faults = issued.plan.violations if issued else ()
        trouble = f"the best plan cannot keep every limit: {faults[0].message}" if faults else None
        self.alarms.follow(hmi.now, "plan-limits", "", trouble, "the plan keeps every limit again", "warning")
        self.timing.took(seconds)
        hmi.publish("scan", problem=problem, solve_seconds=seconds)
        if mode == "automatic":
            self.dispatcher.follow(step, _links(problem))
        elif mode == "advisory":
            hmi.propose(issued)
        else:
            self.dispatcher.stand_down("shadow mode never writes", alarm=False)
            hmi.publish("scan", plan=issued)


def _links(problem: Problem) -> frozenset[str]:
    return frozenset(actuator.link for actuator in problem.actuators)
