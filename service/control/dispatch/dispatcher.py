"""Carrying a plan out: guard, record, write, and keep the heartbeats going."""

from collections.abc import Collection, Mapping, Sequence
from math import inf

from adapters.opcua.errors import ScadaError
from domain.actuator import CLOSED, OPEN, Setpoint, Setting, is_running
from domain.events import Event, Severity
from domain.limits import Limits
from service.control.dispatch.command_writer import CommandWriter
from service.control.monitoring.scada_monitor import PlantLink, ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.planning.fallback_chain import FallbackChoice
from service.control.planning.setpoint_schedule import SetpointSchedule
from service.control.plant.stations import PlcStation
from service.control.plant.topology import SupplyTopology
from service.control.records.alarms import Alarms, Records
from service.control.safety.guard import GuardDecision
from service.control.safety.supervisor import SafetySupervisor

_LATE_PLAN_GRACE = 0.25  # of a period, for which old switches are held back for a plan that is late
_QUIET_WAIT = 900.0  # s; a start that waits no longer, for an earlier one to lapse, is routine

_HEADLINES = {
    "plan": "Following new plans",
    "last-plan": "Following the rest of the last plan",
    "level-rules": "Following level rules",
    "plc": "The PLC is in control",
}


class Dispatcher:
    def __init__(
        self,
        hmi: OperatorInterface,
        link: PlantLink,
        monitor: ScadaMonitor,
        safety: SafetySupervisor,
        topology: SupplyTopology,
        stations: Sequence[PlcStation],
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._link, self._safety, self._stations = hmi, link, safety, stations
        self._records, self._alarms = records, alarms
        self._actuators, self._log, self._hand_backs = monitor.actuators, monitor.actuators.log, safety.hand_backs
        self._writer = CommandWriter(hmi, link, monitor, topology, records, alarms, self._plan_in_force)
        self._schedule = SetpointSchedule()
        self._recheck_at = inf  # when an objection of the guard's lapses
        self._alarmed = False
        self._planned_links: Collection[str] = ()  # those that the plan in force was free to command
        self._counting: set[str] = set()  # heartbeats

    def resume(self) -> None:
        self._hand_backs.resume()

    def follow_jump(self, seconds: float) -> None:
        """The plant's clock has jumped by this much."""
        if seconds < 0:
            self._schedule.shift(seconds)
            self._hand_backs.shift(seconds)
        self._safety.following_plan = False

    def await_plan(self, solving: int) -> int:
        """Returns the seconds until a plan that takes `solving` s to make can have its first commands at the plant."""
        lead = solving + self._longest_delay
        if solving:
            self._schedule.expect(self._hmi.now + lead, min(solving, _LATE_PLAN_GRACE * self._hmi.site.control.period))
        return lead

    @property
    def _longest_delay(self) -> int:
        return round(max(self._log.delays.expected.values(), default=0.0))

    def follow(self, choice: FallbackChoice, links: Collection[str]) -> None:
        """Carry out the fallback chain's choice, whose plan was made for these links."""
        if choice.issued is None:
            self.stand_down(choice.reason)
            return
        self._planned_links = links
        self._schedule.adopt(
            choice.issued.id, choice.issued.plan, self._hmi.now, self._log.duty.settings, self._longest_delay
        )
        self._announce(choice, alarm=choice.rung == "level-rules")
        self._hmi.publish("cycle", plan=choice.issued)

    def stand_down(self, reason: str, alarm: bool = True) -> None:
        """Stop every heartbeat. The outputs stay as they are, so the PLCs take over without a bump."""
        live = self._hmi.live
        self._schedule.clear()
        self._safety.following_plan = False
        self._announce(FallbackChoice("plc", reason), alarm)
        plan = live.plan if self._hmi.orders.mode == "shadow" else None
        self._supervise(set())
        if live.in_control or live.plan is not plan:
            self._hmi.publish("cycle", commanded={}, plan=plan)
            self._note_objections({}, inf)

    def next_action(self) -> float:
        now, delays = self._hmi.now, self._log.delays.expected
        edges = [t for hold in self._hmi.limits.holds for t in (hold.start - delays.get(hold.link, 0.0), hold.end)]
        approval = [self._hmi.orders.approval.until] if self._hmi.orders.approval else []
        times = (self._schedule.next_command(now, delays), self._recheck_at, *edges, *approval)
        return min((time for time in times if time > now), default=inf)

    def underway(self) -> list[Setpoint]:
        """What the links that the service commands will do from now on, unless a new plan says otherwise."""
        now, log, left_to_plc = self._hmi.now, self._log, self._hand_backs.plc_links
        planned = [
            p for p in self._schedule.from_on(now) if p.link in self._planned_links and p.link not in left_to_plc
        ]
        late = {
            link: delay for link, delay in log.delays.expected.items() if delay and link in self._hmi.live.supervised
        }
        present = [Setpoint(now, link, setting) for link, setting in log.settings_at(now).items() if link in late]
        sent = [point for point in log.on_their_way(now) if point.link in late]
        unsent = [point for point in planned if point.link not in late or point.time > now + late[point.link] + 0.5]
        return sorted([*present, *sent, *unsent], key=lambda point: point.time)

    async def act(self) -> bool:
        """Bring the plant to where the schedule has it. True if what came of that calls for a new plan."""
        hmi, limits, faults = self._hmi, self._hmi.limits, self._actuators.faults
        news = self._safety.review(limits)
        self._supervise(self._counting - self._hand_backs.stopped.keys())
        if self._plan_in_force() is None:
            return news
        stations = self._stations_in_plan()
        links, delays = {link for station in stations for link in station.links}, self._log.delays.expected
        holds = {
            hold.link: hold.setting
            for hold in limits.holds
            if hold.start - delays.get(hold.link, 0.0) <= hmi.now + 0.5 < hold.end
        }
        planned = {link: s for link, s in self._schedule.commands_at(hmi.now, delays).items() if link in links}
        planned = self._as_the_plc_counts(planned, holds)
        asked = {link: s for link, s in (self._log.duty.settings | planned | holds).items() if link in links}
        decision = self._safety.check(asked, holds, limits)
        self._recheck_at = decision.recheck_at
        news |= self._note_objections(decision.objections, decision.recheck_at)
        self._safety.following_plan &= all(decision.settings.get(link) == setting for link, setting in planned.items())
        wrong = await self._send(decision, holds, limits)
        if hmi.live.faults != faults.holds:
            hmi.publish("scan", faults=faults.holds)
            news = True
        if self._plan_in_force() is not None:
            await self._take_control(stations, wrong, decision)
        return news

    async def beat(self) -> str | None:
        """Advance the heartbeats of the stations that the service controls. Returns why, if none was taken."""
        if self._counting and self._plan_in_force() is not None:
            try:
                failed = await self._link.beat(sorted(self._counting))
            except ScadaError as error:
                return str(error)
            self._hand_backs.silence.failed_heartbeats = failed
        return None

    async def _send(self, decision: GuardDecision, holds: Mapping[str, Setting], limits: Limits) -> set[str]:
        reasons = {
            link: decision.objections.get(link) or ("hold" if link in holds else "plan") for link in decision.settings
        }
        silent = self._hand_backs.silent_links
        wrong = await self._writer.send(decision.settings, reasons, holds, silent, limits) - silent
        self._safety.following_plan &= not wrong
        return wrong

    async def _take_control(
        self, stations: Sequence[PlcStation], wrong: Collection[str], decision: GuardDecision
    ) -> None:
        """A heartbeat begins only once all that it supervises has taken its commands."""
        unready = {station.heartbeat for station in stations if set(station.links).intersection(wrong)}
        beginning = {station.heartbeat for station in stations} - unready - self._counting
        self._supervise((self._counting | beginning) - self._hand_backs.stopped.keys())
        if self._counting:
            self._hmi.publish("scan", commanded=decision.settings, settings=self._log.settings_at(self._hmi.now))
        if beginning and (trouble := await self.beat()):
            self.stand_down(trouble)

    def _stations_in_plan(self) -> list[PlcStation]:
        """Those to command. A silent one under a heartbeat that counts is told what its own rules would do."""
        stopped, covered = self._hand_backs.stopped, {*self._planned_links, *self._hand_backs.silent_links}
        unplanned = {station.heartbeat for station in self._stations if not covered.issuperset(station.links)}
        barred = stopped.keys() | (unplanned - self._counting)
        return [station for station in self._stations if station.heartbeat not in barred]

    def _supervise(self, heartbeats: set[str]) -> None:
        live, self._counting = self._hmi.live, heartbeats
        links = {link for station in self._stations if station.heartbeat in heartbeats for link in station.links}
        supervised = frozenset(links - self._hand_backs.silent_links)
        self._writer.forget(live.supervised - supervised)
        if not heartbeats:
            self._hand_backs.silence.failed_heartbeats = {}
        stations = self._hand_backs.statuses(supervised)
        if (supervised, stations, bool(heartbeats)) != (live.supervised, live.stations, live.in_control):
            self._hmi.publish("cycle", supervised=supervised, stations=stations, in_control=bool(heartbeats))

    def _as_the_plc_counts(self, asked: dict[str, Setting], held: Collection[str]) -> dict[str, Setting]:
        """Where a PLC takes a number of pumps, those that it runs already make up the number."""
        duty = self._log.duty
        for pumps in self._actuators.counted.values():
            free = [pump for pump in pumps if pump in asked and pump not in held]
            count = sum(is_running(asked[pump]) for pump in free)
            free.sort(key=lambda p: (not is_running(duty.settings.get(p, CLOSED)), duty.switched_at.get(p, -inf)))
            asked |= {pump: OPEN if rank < count else CLOSED for rank, pump in enumerate(free)}
        return asked

    def _plan_in_force(self) -> str | None:
        """The plan under which anything may be written at this instant. With none, the service stands down."""
        hmi, orders = self._hmi, self._hmi.orders
        if self._schedule.plan_id is None:
            return None
        if not self._records.lease.held:
            self.stand_down("this instance cannot prove that it leads")
        elif orders.mode == "shadow":
            self.stand_down("shadow mode never writes", alarm=False)
        elif orders.mode == "advisory" and orders.approval is None:
            self.stand_down("no plan is approved", alarm=False)
        elif orders.mode == "advisory" and orders.approval and hmi.now >= orders.approval.until:
            self.stand_down("the approval has expired", alarm=False)
        elif hmi.now >= self._schedule.end:
            self.stand_down("the last plan has run out")
        elif why := self._hand_backs.why_none_left:
            self.stand_down(why)
        elif {hold.link for hold in hmi.live.faults} >= hmi.actuators.keys():
            self.stand_down("no actuator takes commands")
        return self._schedule.plan_id

    def _note_objections(self, objections: Mapping[str, str], until: float) -> bool:
        now, news = self._hmi.now, False
        if objections != self._hmi.live.objections:
            self._hmi.publish("scan", objections=dict(objections))
        for link in self._hmi.actuators:
            trouble = f"the guard overrules the command to {link}: {objections[link]}" if link in objections else None
            brief = until - now <= _QUIET_WAIT
            over = f"the guard no longer overrules {link}"
            began = self._alarms.follow(now, "guard", link, trouble, over, "info" if brief else "warning")
            news |= began and trouble is not None and not brief
        return news

    def _announce(self, choice: FallbackChoice, alarm: bool) -> None:
        live = self._hmi.live
        if choice.rung != live.rung or alarm != self._alarmed:
            severity: Severity = "alarm" if alarm else "warning" if choice.rung == "last-plan" else "info"
            message, details = f"{_HEADLINES[choice.rung]}: {choice.reason}", {"from": live.rung, "to": choice.rung}
            self._alarms.report([Event(self._hmi.now, "ladder", message, severity, clears=not alarm, details=details)])
        self._alarmed = alarm
        if (choice.rung, choice.reason) != (live.rung, live.reason):
            self._hmi.publish("cycle", rung=choice.rung, reason=choice.reason)
