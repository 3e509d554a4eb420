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
from service.control.safety.guard import Guard, GuardDecision
from service.control.safety.hand_backs import HandBacks
from service.control.safety.margins import Margins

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
        topology: SupplyTopology,
        stations: Sequence[PlcStation],
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._link, self._monitor, self._topology, self._stations = hmi, link, monitor, topology, stations
        self._records, self._alarms, self._log = records, alarms, monitor.actuators.log
        self._guard = Guard([*hmi.actuators.values()], topology, hmi.site.control.period)
        self._writer = CommandWriter(hmi, link, monitor, topology, records, alarms, self._plan_in_force)
        self._look_again = inf
        self._alarmed = False
        self._planned_links: Collection[str] = ()  # those that the plan in force was free to command
        self._counting: set[str] = set()  # heartbeats
        self._judged: dict[str, float] = {}  # the time of each tank's last level that was held against the plan
        self.margins = Margins(topology)
        self.hand_backs = HandBacks(hmi, monitor, topology, stations, records, alarms)
        self.schedule = SetpointSchedule()
        self.following_plan = False  # whether the plan has been followed to the letter, since the cycle set this

    @property
    def lead(self) -> int:
        """The seconds until a command that is sent now has reached every actuator."""
        return round(max(self._log.delays.expected.values(), default=0.0))

    def follow(self, step: FallbackChoice, links: Collection[str]) -> None:
        """Take the ladder's step, whose plan was made for these links."""
        if step.issued is None:
            self.stand_down(step.reason)
            return
        self._planned_links = links
        self.schedule.adopt(step.issued.id, step.issued.plan, self._hmi.now, self._log.duty.settings, self.lead)
        self._announce(step, alarm=step.rung == "level-rules")
        self._hmi.publish("cycle", plan=step.issued)

    def stand_down(self, reason: str, alarm: bool = True) -> None:
        """Stop every heartbeat. The outputs stay as they are, so the PLCs take over without a bump."""
        live = self._hmi.live
        self.schedule.clear()
        self.following_plan = False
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
        times = (self.schedule.next_command(now, delays), self._look_again, *edges, *approval)
        return min((time for time in times if time > now), default=inf)

    def underway(self) -> list[Setpoint]:
        """What the links that the service commands will do from now on, unless a new plan says otherwise."""
        now, log, left_to_plc = self._hmi.now, self._log, self.hand_backs.plc_links
        planned = [p for p in self.schedule.from_on(now) if p.link in self._planned_links and p.link not in left_to_plc]
        late = {
            link: delay for link, delay in log.delays.expected.items() if delay and link in self._hmi.live.supervised
        }
        present = [Setpoint(now, link, setting) for link, setting in log.settings_at(now).items() if link in late]
        sent = [point for point in log.on_their_way(now) if point.link in late]
        unsent = [point for point in planned if point.link not in late or point.time > now + late[point.link] + 0.5]
        return sorted([*present, *sent, *unsent], key=lambda point: point.time)

    async def act(self) -> bool:
        """Bring the plant to where the timetable has it. True if what came of that calls for a new plan."""
        hmi, limits, equipment = self._hmi, self._hmi.limits, self._monitor.actuators.equipment
        news = self._watch_tanks(limits)
        self._supervise(self._counting - self.hand_backs.stopped.keys())
        if self._plan_in_force() is None:
            return news
        stations = self._stations_in_plan()
        links, delays = {link for station in stations for link in station.links}, self._log.delays.expected
        holds = {
            hold.link: hold.setting
            for hold in limits.holds
            if hold.start - delays.get(hold.link, 0.0) <= hmi.now + 0.5 < hold.end
        }
        planned = {link: s for link, s in self.schedule.commands_at(hmi.now, delays).items() if link in links}
        planned = self._as_the_plc_counts(planned, holds)
        asked = {link: s for link, s in (self._log.duty.settings | planned | holds).items() if link in links}
        ordered = {hold.link for hold in limits.holds if hold not in hmi.live.faults} & holds.keys()
        suspected = equipment.suspected - ordered
        verdict = self._guard.check(hmi.now, asked, holds, self._log.duty, limits, delays, suspected)
        self._look_again = verdict.look_again
        news |= self._note_objections(verdict.objections, verdict.look_again)
        self.following_plan &= all(verdict.settings.get(link) == setting for link, setting in planned.items())
        wrong = await self._send(verdict, holds, limits)
        if hmi.live.faults != equipment.faults:
            hmi.publish("scan", faults=equipment.faults)
            news = True
        if self._plan_in_force() is not None:
            await self._take_control(stations, wrong, verdict)
        return news

    async def beat(self) -> str | None:
        """Advance the heartbeats of the stations that the service controls. Returns why, if none was taken."""
        if self._counting and self._plan_in_force() is not None:
            try:
                failed = await self._link.beat(sorted(self._counting))
            except ScadaError as error:
                return str(error)
            self.hand_backs.silence.failed_heartbeats = failed
        return None

    async def _send(self, verdict: GuardDecision, holds: Mapping[str, Setting], limits: Limits) -> set[str]:
        reasons = {
            link: verdict.objections.get(link) or ("hold" if link in holds else "plan") for link in verdict.settings
        }
        silent = self.hand_backs.silent_links
        wrong = await self._writer.send(verdict.settings, reasons, holds, silent, limits) - silent
        self.following_plan &= not wrong
        return wrong

    async def _take_control(
        self, stations: Sequence[PlcStation], wrong: Collection[str], verdict: GuardDecision
    ) -> None:
        """A heartbeat begins only once all that it supervises has taken its commands."""
        unready = {station.heartbeat for station in stations if set(station.links).intersection(wrong)}
        beginning = {station.heartbeat for station in stations} - unready - self._counting
        self._supervise((self._counting | beginning) - self.hand_backs.stopped.keys())
        if self._counting:
            self._hmi.publish("scan", commanded=verdict.settings, settings=self._log.settings_at(self._hmi.now))
        if beginning and (trouble := await self.beat()):
            self.stand_down(trouble)

    def _stations_in_plan(self) -> list[PlcStation]:
        """Those to command. A silent one under a heartbeat that counts is told what its own rules would do."""
        stopped, covered = self.hand_backs.stopped, {*self._planned_links, *self.hand_backs.silent_links}
        unplanned = {station.heartbeat for station in self._stations if not covered.issuperset(station.links)}
        barred = stopped.keys() | (unplanned - self._counting)
        return [station for station in self._stations if station.heartbeat not in barred]

    def _supervise(self, heartbeats: set[str]) -> None:
        live, self._counting = self._hmi.live, heartbeats
        links = {link for station in self._stations if station.heartbeat in heartbeats for link in station.links}
        supervised = frozenset(links - self.hand_backs.silent_links)
        self._writer.forget(live.supervised - supervised)
        if not heartbeats:
            self.hand_backs.silence.failed_heartbeats = {}
        stations = self.hand_backs.statuses(supervised)
        if (supervised, stations, bool(heartbeats)) != (live.supervised, live.stations, live.in_control):
            self._hmi.publish("cycle", supervised=supervised, stations=stations, in_control=bool(heartbeats))

    def _as_the_plc_counts(self, asked: dict[str, Setting], held: Collection[str]) -> dict[str, Setting]:
        """Where a PLC takes a number of pumps, those that it runs already make up the number."""
        duty = self._log.duty
        for pumps in self._monitor.actuators.counted.values():
            free = [pump for pump in pumps if pump in asked and pump not in held]
            count = sum(is_running(asked[pump]) for pump in free)
            free.sort(key=lambda p: (not is_running(duty.settings.get(p, CLOSED)), duty.switched_at.get(p, -inf)))
            asked |= {pump: OPEN if rank < count else CLOSED for rank, pump in enumerate(free)}
        return asked

    def _plan_in_force(self) -> str | None:
        """The plan under which anything may be written at this instant. With none, the service stands down."""
        hmi, orders = self._hmi, self._hmi.orders
        if self.schedule.plan_id is None:
            return None
        if not self._records.lease.held:
            self.stand_down("this instance cannot prove that it leads")
        elif orders.mode == "shadow":
            self.stand_down("shadow mode never writes", alarm=False)
        elif orders.mode == "advisory" and orders.approval is None:
            self.stand_down("no plan is approved", alarm=False)
        elif orders.mode == "advisory" and orders.approval and hmi.now >= orders.approval.until:
            self.stand_down("the approval has expired", alarm=False)
        elif hmi.now >= self.schedule.end:
            self.stand_down("the last plan has run out")
        elif why := self.hand_backs.why_none_left:
            self.stand_down(why)
        elif {hold.link for hold in hmi.live.faults} >= hmi.actuators.keys():
            self.stand_down("no actuator takes commands")
        return self.schedule.plan_id

    def _watch_tanks(self, limits: Limits) -> bool:
        guard, now, gauges, news = self._guard, self._hmi.now, self._monitor.gauges, False
        self.margins.allow_for(gauges, self._log.delays.expected)
        bands, levels = self.margins.bands(limits), {tank: gauge.value for tank, gauge in gauges.levels.items()}
        guard.track_levels(levels, bands)
        for tank in self._topology.tanks:
            side = "low" if tank in guard.low else "high" if tank in guard.high else None
            trouble = side and f"tank {tank} is {side}, at {levels[tank]:.2f} m"
            changed = self._alarms.follow(now, "tank-level", tank, trouble, f"tank {tank} is no longer out of its band")
            news |= ((changed and side is not None) or self._falls_short(tank, limits)) and self._hmi.live.in_control
        return self.hand_backs.review(bands, limits.holds) or news

    def _falls_short(self, tank: str, limits: Limits) -> bool:
        """Whether a slow gauge has just shown that the plan cannot wait for the next cycle."""
        gauges, issued = self._monitor.gauges, self._hmi.live.plan
        gauge = gauges.levels.get(tank)
        if not (gauge and issued and gauges.lag_of(gauge.tag)) or self._judged.get(tank) == gauge.time:
            return False
        self._judged[tank] = gauge.time
        return self.margins.is_spent(tank, gauge, issued.plan, self._hmi.site.control.period, limits)

    def _note_objections(self, objections: Mapping[str, str], until: float) -> bool:
        now, news = self._hmi.now, False
        for link in self._hmi.actuators:
            trouble = f"the guard overrules the command to {link}: {objections[link]}" if link in objections else None
            brief = until - now <= _QUIET_WAIT
            over = f"the guard no longer overrules {link}"
            began = self._alarms.follow(now, "guard", link, trouble, over, "info" if brief else "warning")
            news |= began and trouble is not None and not brief
        return news

    def _announce(self, step: FallbackChoice, alarm: bool) -> None:
        live = self._hmi.live
        if step.rung != live.rung or alarm != self._alarmed:
            severity: Severity = "alarm" if alarm else "warning" if step.rung == "last-plan" else "info"
            message, details = f"{_HEADLINES[step.rung]}: {step.reason}", {"from": live.rung, "to": step.rung}
            self._alarms.report([Event(self._hmi.now, "ladder", message, severity, clears=not alarm, details=details)])
        self._alarmed = alarm
        if (step.rung, step.reason) != (live.rung, live.reason):
            self._hmi.publish("cycle", rung=step.rung, reason=step.reason)
