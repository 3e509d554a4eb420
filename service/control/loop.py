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
from estimation.estimate import Estimate
from service.control.analyst import Analyst
from service.control.desk import Desk
from service.control.dispatcher import Dispatcher
from service.control.duty_sharing import DutySharing
from service.control.ladder import Ladder, Step
from service.control.layout import Layout
from service.control.live import Issued
from service.control.observer import Observer
from service.control.pace import Budget, Pace
from service.control.planner import Planner
from service.control.records import Alarms, Records
from service.control.solver import Solver
from service.control.stations import plc_stations
from service.control.watch import PlantLink, Watch
from service.control.worker import WorkFailed, Workplace
from service.control.yardsticks import Yardsticks


class ControlLoop:
    """Call `scan` and then `act` often, and `cycle` whenever it is `due`. `analyst` is None where there is no model."""

    def __init__(
        self,
        desk: Desk,
        link: PlantLink,
        records: Records,
        solver: Workplace[Solver],
        analyst: Workplace[Analyst] | None,
    ) -> None:
        self.desk, self.records, self.alarms = desk, records, Alarms(records)
        layout = Layout.of(desk.site, desk.network, [*desk.actuators.values()])
        switched = (*desk.network.switched_links, *desk.network.speed_patterned) if desk.network else ()
        self.pace = Pace(desk.site.control)
        stations = plc_stations(desk.site, desk.network, [*desk.actuators], layout)
        self.watch = Watch(desk, layout, stations, records, self.alarms)
        self.dispatcher = Dispatcher(desk, link, self.watch, layout, stations, records, self.alarms)
        self.observer = Observer(desk, self.watch, analyst, records, self.alarms)
        margins, pairs = self.dispatcher.margins, self.watch.actuators.pairs
        self.planner = Planner(desk, solver, analyst, margins, pairs, records, self.alarms)
        self._yardsticks = Yardsticks(desk, analyst, layout, margins, self.dispatcher.hand_backs.harm)
        self._ladder = Ladder(analyst, layout, frozenset(desk.actuators.keys() & switched))
        self._sharing = DutySharing(desk, analyst, self.watch.actuators.log)
        self._link, self._scanning, self._acting = link, asyncio.Lock(), asyncio.Lock()
        self._last: Issued | None = None  # the method's last plan to be taken up
        self._planned_for = desk.orders
        self._planned_without: set[str] = set()
        self.next_cycle = -inf
        self.replan = False

    @property
    def due(self) -> bool:
        return self.replan or self.desk.orders is not self._planned_for or self.desk.now >= self.next_cycle - 0.5

    async def cycle(self, budget: Budget, strict: bool = False) -> None:
        """From the latest scan, whose readings are checked already, to the writes."""
        began, budget = self._begin(budget)
        underway = self.dispatcher.underway()
        try:
            estimate = await self.observer.estimate()
            forecast = await self.observer.forecast(estimate)
            limits = await self.planner.limits(estimate.state.time)
            await self._yardsticks.update(limits)
            self._size_margins(estimate)
            blind = self._blindness(estimate)
            left_to_plc = self._left_to_plc()
            previous, samples = self._last.plan if self._last else None, self.watch.learnable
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
        self.watch.record_settings()
        self.desk.publish("cycle", cycles=self.desk.live.cycles + 1)

    async def scan(self) -> None:
        """Read and check. Raises `ScadaError`."""
        async with self._scanning:
            self.watch.actuators.begin_poll()
            poll = await self._link.poll()
            if jump := self.pace.note(poll.time):
                self._follow_jump(poll.time, jump)
            if await self.watch.take(poll):
                self.replan = True

    async def act(self, afresh: bool = False) -> None:
        """Guard, record and write what is due. `afresh` scans first, as time has passed."""
        if afresh:
            await self.scan()
        async with self._acting:
            if self.desk.live.leader and await self.dispatcher.act():
                self.replan = True

    def resume(self, hourly_factors: Mapping[str, Sequence[tuple[float, float]]]) -> None:
        """Take up where the last run, or the last leader, left off."""
        dropped = self.desk.resume(self.records.recall("orders"))
        self.watch.resume(self.desk.now)
        self.alarms.report(Event(self.desk.now, "orders", message, "warning") for message in dropped)
        self.observer.resume(hourly_factors)
        self.planner.resume()
        self.dispatcher.hand_backs.resume()
        self._last, self.replan = None, True
        if kept := self.records.recall("plan"):
            plan = plan_from_json(kept["plan"])
            if {point.link for point in plan.setpoints} <= self.desk.actuators.keys():
                self._last = Issued(kept["id"], plan)

    def _follow_jump(self, now: float, seconds: float) -> None:
        """Going back moves no water, so the pumps' past and the plan in force move back too."""
        message = f"the plant's clock jumped {'forward' if seconds > 0 else 'back'} by {abs(seconds) / 60:.0f} min"
        self.alarms.report([Event(now, "clock", message, "warning")])
        if seconds < 0:
            self.watch.shift(seconds)
            self.dispatcher.timetable.shift(seconds)
            self.dispatcher.hand_backs.shift(seconds)
            self._last = None
        self.dispatcher.faithful, self.next_cycle = False, -inf

    def _begin(self, budget: Budget) -> tuple[float, Budget]:
        """A plan starts once it is ready and its first commands have arrived."""
        now, period, timetable = self.desk.now, self.desk.site.control.period, self.dispatcher.timetable
        if now >= self.next_cycle - 0.5:
            anchor = now if self.next_cycle == -inf else self.next_cycle
            self.next_cycle = anchor + period * ((now + 0.5 - anchor) // period + 1)
        self.replan, self._planned_for = False, self.desk.orders
        lead = budget.lead + self.dispatcher.lead
        if budget.lead:
            timetable.expect(now + lead, min(budget.lead, period / 4))
        return time.monotonic(), replace(budget, lead=lead)

    def _left_to_plc(self) -> set[str]:
        """With every station handed back, plans are still made for them all, as in shadow mode."""
        hand_backs = self.dispatcher.hand_backs
        left = set() if hand_backs.why_none_left else hand_backs.plc_links
        if left != self._planned_without:
            self._planned_without, self._last = left, None
        elif self._last and left:
            kept = tuple(point for point in self._last.plan.setpoints if point.link not in left)
            self._last = Issued(self._last.id, replace(self._last.plan, setpoints=kept))
        return left

    def _size_margins(self, estimate: Estimate) -> None:
        dispatcher, issued = self.dispatcher, self.desk.live.plan
        dispatcher.margins.allow_for(self.watch.gauges, self.watch.actuators.log.delays.expected)
        dispatcher.margins.learn(
            estimate.state, estimate.level_sd, issued.plan if issued and dispatcher.faithful else None
        )
        dispatcher.faithful = self.desk.live.in_control

    def _blindness(self, estimate: Estimate) -> str | None:
        tanks = [tank for tank in estimate.unobservable_tanks if tank not in self.dispatcher.margins.excused]
        tanks = self.dispatcher.hand_backs.leave_to_plc(tanks)
        return f"the level of tank {tanks[0]} is not known" if tanks else None

    async def _verify(self, problem: Problem, limits: Limits, blind: str | None, plan: Plan | str) -> Step:
        automatic = self.desk.orders.mode == "automatic"
        if why := blind or (self.dispatcher.hand_backs.why_none_left if automatic else None):
            return Step("plc", why)
        # Only in automatic mode has the last plan been carried out.
        last = self._last if automatic else None
        return await self._ladder.choose(problem, limits, plan, last, self.watch.actuators.equipment.unwritable)

    async def _follow_approval(self, problem: Problem, limits: Limits, blind: str | None) -> None:
        """In advisory mode the approved plan is carried out for as long as it verifies, and nothing else is."""
        desk, orders = self.desk, self.desk.orders
        if orders.mode != "advisory":
            return
        if orders.approval is None or desk.now >= orders.approval.until:
            self.dispatcher.stand_down("the approval has expired" if orders.approval else "no plan is approved", False)
            return
        approved = orders.approval.issued
        rest = None if blind else await self._ladder.rest_of(problem, limits, approved)
        if desk.orders.approval is not orders.approval:
            return
        if rest and self._ladder.still_holds(rest.plan, approved.plan):
            self.dispatcher.follow(Step("plan", "an approved plan is in force", rest), _links(problem))
            await self.act(afresh=True)
            return
        flaw = rest.plan.violations[0].message if rest and rest.plan.violations else blind
        desk.end_approval()
        self._planned_for = desk.orders
        self.dispatcher.stand_down(f"the approved plan no longer holds: {flaw or 'too little of it is left'}")

    def _issue(self, step: Step, problem: Problem, seconds: float) -> None:
        desk, issued, mode = self.desk, step.issued, self.desk.orders.mode
        if not desk.live.leader:
            return
        if issued and step.rung != "last-plan":
            self.records.record_plan(issued.id, issued.plan)
            self._last = issued if step.rung == "plan" else None
            kept = self._last and {"id": issued.id, "plan": plan_to_json(replace(issued.plan, memory={}))}
            self.records.remember("plan", kept)
        faults = issued.plan.violations if issued else ()
        trouble = f"the best plan cannot keep every limit: {faults[0].message}" if faults else None
        self.alarms.follow(desk.now, "plan-limits", "", trouble, "the plan keeps every limit again", "warning")
        self.pace.took(seconds)
        desk.publish("scan", problem=problem, solve_seconds=seconds)
        if mode == "automatic":
            self.dispatcher.follow(step, _links(problem))
        elif mode == "advisory":
            desk.propose(issued)
        else:
            self.dispatcher.stand_down("shadow mode never writes", alarm=False)
            desk.publish("scan", plan=issued)


def _links(problem: Problem) -> frozenset[str]:
    return frozenset(actuator.link for actuator in problem.actuators)
