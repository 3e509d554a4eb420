"""The cycle. `serve`, `demo` and `simulate` all run this one, and differ only in the plant and in who keeps time."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf

from domain.events import Event
from service.control.dispatch.dispatcher import Dispatcher
from service.control.monitoring.scada_monitor import PlantLink, ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.planning.bookkeeper import Bookkeeper
from service.control.planning.case import CycleStart, PlanningCase
from service.control.planning.cycle_timing import CycleTiming, TimeBudget
from service.control.planning.fallback_chain import FallbackChain, FallbackChoice
from service.control.planning.learner import Learner
from service.control.planning.observer import StateObserver
from service.control.planning.planner import Planner
from service.control.records.alarms import Alarms, Records
from service.control.workers.executor import WorkFailed

_HALF_SECOND = 0.5  # plans and plants both round to whole seconds


@dataclass(eq=False)
class ControlLoop:
    """Call `scan` and then `act` often, and `cycle` whenever it is `due`. `assembly.assemble` makes one."""

    hmi: OperatorInterface
    link: PlantLink
    monitor: ScadaMonitor
    observer: StateObserver
    planner: Planner
    bookkeeper: Bookkeeper
    fallback: FallbackChain
    dispatcher: Dispatcher
    timing: CycleTiming
    records: Records
    alarms: Alarms
    learner: Learner | None = None
    next_cycle: float = field(default=-inf, init=False)
    replan: bool = field(default=False, init=False)  # whether something has happened that cannot wait for that

    def __post_init__(self) -> None:
        self._scanning, self._acting = asyncio.Lock(), asyncio.Lock()
        self._planned_for = self.hmi.orders
        self._deadline = inf  # of the last cycle's solve

    @property
    def due(self) -> bool:
        new_orders = self.hmi.orders is not self._planned_for
        reset = self.learner is not None and self.learner.needs_new_plan
        return self.replan or new_orders or reset or self.hmi.now >= self.next_cycle - _HALF_SECOND

    async def cycle(self, budget: TimeBudget, strict: bool = False) -> None:
        """Estimate, forecast, plan, verify, guard and write, from the latest scan.

        With `strict`, a site that does not suit its method raises `InputError`.
        """
        if self.learner:
            await self.learner.adopt()  # there is work here only after a restart or a reset
        start = self._begin(budget)
        try:
            estimate = await self.observer.estimate()
            forecast = await self.observer.forecast(estimate)
            case = await self.planner.formulate(estimate, forecast, start)
            await self._follow_approval(case)
            plan = await self.planner.solve(case.problem, budget.deadline, strict)
            choice = await self.fallback.verify(case, plan)
            self._issue(choice, case, time.monotonic() - start.began)
        except WorkFailed as error:
            self.dispatcher.stand_down(f"the state of the network cannot be worked out: {error}")
        await self.act(scan_first=True)

    async def close_cycle(self, keep_accounts: bool = True) -> None:
        """The bookkeeping, which no write waits for."""
        if keep_accounts:
            await self.bookkeeper.update()
        self.monitor.record_settings()
        if not self.due:
            await self.planner.find_needed_peaks(self._deadline)
        self.hmi.publish("cycle", cycles=self.hmi.live.cycles + 1)

    async def scan(self) -> None:
        """Read and check. Raises `ScadaError`."""
        async with self._scanning:
            self.monitor.begin_poll()
            poll = await self.link.poll()
            if jump := self.timing.read_clock(poll.time):
                self._follow_jump(poll.time, jump)
            if await self.monitor.update(poll):
                self.replan = True
            if self.learner:
                await asyncio.sleep(0)  # as between the monitor's own passes over the readings
                self.learner.note_scan()

    async def act(self, scan_first: bool = False) -> None:
        """Guard, record and write what is due."""
        if scan_first:
            await self.scan()
        async with self._acting:
            if self.hmi.live.leader and await self.dispatcher.act():
                self.replan = True

    def resume(self, hourly_factors: Mapping[str, Sequence[tuple[float, float]]]) -> None:
        """Take up where the last run, or the last leader, left off. `hourly_factors` are each zone's past demand."""
        dropped = self.hmi.resume(self.records.recall("orders"))
        self.monitor.resume(self.hmi.now)
        self.alarms.report(Event(self.hmi.now, "orders", message, "warning") for message in dropped)
        self.observer.resume(hourly_factors)
        if self.learner:
            self.learner.resume()
        self.planner.resume()
        self.bookkeeper.resume()
        self.dispatcher.resume()
        self.replan = True

    def _follow_jump(self, now: float, seconds: float) -> None:
        """Going back moves no water, so the pumps' past and the plan in force move back too."""
        message = f"the plant's clock jumped {'forward' if seconds > 0 else 'back'} by {abs(seconds) / 60:.0f} min"
        self.alarms.report([Event(now, "clock", message, "warning")])
        if seconds < 0:
            self.monitor.shift(seconds)
            self.planner.forget_plan()
        self.dispatcher.follow_jump(seconds)
        self.next_cycle = -inf

    def _begin(self, budget: TimeBudget) -> CycleStart:
        now, period = self.hmi.now, self.hmi.site.control.period
        if now >= self.next_cycle - _HALF_SECOND:
            anchor = now if self.next_cycle == -inf else self.next_cycle
            self.next_cycle = anchor + period * ((now + _HALF_SECOND - anchor) // period + 1)
        self.replan, self._planned_for, self._deadline = False, self.hmi.orders, budget.deadline
        lead = self.dispatcher.await_plan(budget.lead)
        return CycleStart(time.monotonic(), replace(budget, lead=lead), self.dispatcher.underway())

    async def _follow_approval(self, case: PlanningCase) -> None:
        """In advisory mode the approved plan is carried out for as long as it verifies, and nothing else is."""
        hmi, approval = self.hmi, self.hmi.orders.approval
        if hmi.orders.mode != "advisory":
            return
        if approval is None or hmi.now >= approval.until:
            self.dispatcher.stand_down("the approval has expired" if approval else "no plan is approved", alarm=False)
            return
        rest = None if case.unobservable else await self.fallback.rest_of(case, approval.issued)
        if hmi.orders.approval is not approval:
            return
        if rest and self.fallback.still_holds(rest.plan, approval.issued.plan):
            self.dispatcher.follow(FallbackChoice("plan", "an approved plan is in force", rest), case.links)
            await self.act(scan_first=True)
            return
        flaw = rest.plan.violations[0].message if rest and rest.plan.violations else case.unobservable
        hmi.end_approval()
        self._planned_for = hmi.orders
        self.dispatcher.stand_down(f"the approved plan no longer holds: {flaw or 'too little of it is left'}")

    def _issue(self, choice: FallbackChoice, case: PlanningCase, seconds: float) -> None:
        """Record the chosen plan, and carry it out, propose it or only show it, as the mode says."""
        hmi, issued = self.hmi, choice.issued
        if not hmi.live.leader:
            return
        self.planner.keep(choice)
        self.timing.note_cycle(seconds)
        hmi.publish("scan", problem=case.problem, solve_seconds=seconds)
        if hmi.orders.mode == "automatic":
            self.dispatcher.follow(choice, case.links)
        elif hmi.orders.mode == "advisory":
            hmi.propose(issued)
        else:
            self.dispatcher.stand_down("shadow mode never writes", alarm=False)
            hmi.publish("scan", plan=issued)
