"""Carrying a plan out: guard, record, write, and keep the heartbeat going."""

from collections.abc import Mapping
from math import inf

from adapters.opcua.errors import ScadaError
from domain.actuator import CLOSED, Setpoint, Setting, is_running
from domain.events import Event, Severity
from service.control.desk import Desk
from service.control.guard import Guard, Verdict
from service.control.ladder import Step
from service.control.layout import Layout
from service.control.margins import Margins
from service.control.records import Alarms, Records
from service.control.timetable import Timetable
from service.control.watch import PlantLink, Watch

_DEADBAND = 2e-4  # of a setting's range; a smaller move is not worth the wear
_QUICK_TRIES = 3
_RETRY_EVERY = 60.0  # s, after those
_QUIET_WAIT = 900.0  # s; a start that waits no longer, for an earlier one to lapse, is routine

_HEADLINES = {
    "plan": "Following new plans",
    "last-plan": "Following the rest of the last plan",
    "level-rules": "Following level rules",
    "plc": "The PLC is in control",
}


class Dispatcher:
    def __init__(
        self, desk: Desk, link: PlantLink, watch: Watch, layout: Layout, records: Records, alarms: Alarms
    ) -> None:
        self._desk, self._link, self._watch, self._layout = desk, link, watch, layout
        self._records, self._alarms = records, alarms
        self._guard = Guard([*desk.actuators.values()], layout, desk.site.control.period)
        self._tries: dict[str, tuple[Setting, int, float]] = {}  # of writes that have not taken: how many, and when
        self._look_again = inf
        self._alarmed = False
        self.margins = Margins(layout)
        self.timetable = Timetable()
        self.faithful = False  # whether the plan has been followed to the letter, since the cycle set this

    def follow(self, step: Step) -> None:
        """Take the ladder's step."""
        if step.issued is None:
            self.stand_down(step.reason)
            return
        self.timetable.adopt(step.issued.id, step.issued.plan, self._desk.now, self._watch.duty.settings)
        self._announce(step, alarm=step.rung == "level-rules")
        self._desk.publish("cycle", plan=step.issued)

    def stand_down(self, reason: str, alarm: bool = True) -> None:
        """Stop the heartbeat. The outputs stay as they are, so the PLC takes over without a bump."""
        live = self._desk.live
        self.timetable.clear()
        self.faithful = False
        self._tries.clear()
        self._announce(Step("plc", reason), alarm)
        plan = live.plan if self._desk.orders.mode == "shadow" else None
        if live.in_control or live.plan is not plan:
            self._desk.publish("cycle", in_control=False, commanded={}, plan=plan)
            self._note_objections({}, inf)

    def next_action(self) -> float:
        now = self._desk.now
        edges = [time for hold in self._desk.limits.holds for time in (hold.start, hold.end)]
        approval = [self._desk.orders.approval.until] if self._desk.orders.approval else []
        times = (self.timetable.next_change(now), self._look_again, *edges, *approval)
        return min((time for time in times if time > now), default=inf)

    async def act(self) -> bool:
        """Bring the plant to where the timetable has it now. True if what came of that calls for a new plan."""
        desk, duty, limits = self._desk, self._watch.duty, self._desk.limits
        news = self._watch_tanks()
        if not self._entitled():
            return news
        holds = {hold.link: hold.setting for hold in limits.holds if hold.start <= desk.now + 0.5 < hold.end}
        planned = self.timetable.settings_at(desk.now)
        asked = {link: setting for link, setting in (duty.settings | planned | holds).items() if link in desk.actuators}
        verdict = self._guard.check(desk.now, asked, holds, duty, limits)
        self._look_again = verdict.look_again
        news |= self._note_objections(verdict.objections, verdict.look_again)
        self.faithful &= all(verdict.settings.get(link) == setting for link, setting in planned.items())
        done = await self._write_all(verdict, holds)
        if desk.live.faults != self._watch.equipment.faults:
            desk.publish("scan", faults=self._watch.equipment.faults)
            news = True
        if self._entitled() and (done or desk.live.in_control):
            taking_over = not desk.live.in_control
            desk.publish("scan", in_control=True, commanded=verdict.settings, settings=dict(duty.settings))
            if taking_over and (trouble := await self.beat()):
                self.stand_down(trouble)
        return news

    async def beat(self) -> str | None:
        """Advance the heartbeat, if the service is in control. Returns what went wrong."""
        try:
            if self._desk.live.in_control and self._entitled():
                await self._link.beat()
        except ScadaError as error:
            return str(error)
        return None

    def _entitled(self) -> bool:
        """Whether anything may be written at this instant. If not, the service stands down."""
        desk, orders = self._desk, self._desk.orders
        if self.timetable.plan_id is None:
            return False
        if not self._records.lease.held:
            self.stand_down("this instance cannot prove that it leads")
        elif orders.mode == "shadow":
            self.stand_down("shadow mode never writes", alarm=False)
        elif orders.mode == "advisory" and orders.approval is None:
            self.stand_down("no plan is approved", alarm=False)
        elif orders.mode == "advisory" and orders.approval and desk.now >= orders.approval.until:
            self.stand_down("the approval has expired", alarm=False)
        elif desk.now >= self.timetable.end:
            self.stand_down("the last plan has run out")
        elif {hold.link for hold in desk.live.faults} >= desk.actuators.keys():
            self.stand_down("no actuator takes commands")
        return self.timetable.plan_id is not None

    def _watch_tanks(self) -> bool:
        guard, now, levels, news = self._guard, self._desk.now, self._watch.levels, False
        guard.watch(levels, self.margins.bands(self._desk.limits))
        for tank in self._layout.tanks:
            side = "low" if tank in guard.low else "high" if tank in guard.high else None
            trouble = side and f"tank {tank} is {side}, at {levels[tank]:.2f} m"
            changed = self._alarms.follow(now, "tank-level", tank, trouble, f"tank {tank} is no longer out of its band")
            news |= changed and side is not None and self._desk.live.in_control
        return news

    def _note_objections(self, objections: Mapping[str, str], until: float) -> bool:
        now, news = self._desk.now, False
        for link in self._desk.actuators:
            trouble = f"the guard overrules the command to {link}: {objections[link]}" if link in objections else None
            brief = until - now <= _QUIET_WAIT
            over = f"the guard no longer overrules {link}"
            began = self._alarms.follow(now, "guard", link, trouble, over, "info" if brief else "warning")
            news |= began and trouble is not None and not brief
        return news

    async def _write_all(self, verdict: Verdict, holds: Mapping[str, Setting]) -> bool:
        """Make before break: nothing is stopped until what relieves it has started. True if every tag is right."""
        watch = self._watch
        # A fault only says what a link is stuck at. That is never a reason to command it to run.
        skipped = watch.local | {hold.link for hold in self._desk.live.faults if is_running(hold.setting)}
        due = {link: s for link, s in verdict.settings.items() if link not in skipped and self._differs(link, s)}
        for link in self._tries.keys() - due.keys():
            del self._tries[link]
            watch.equipment.suspect(self._desk.now, link, "write", None, CLOSED)
        reasons = {link: verdict.objections.get(link) or ("hold" if link in holds else "plan") for link in due}
        unmade = await self._write({link: s for link, s in due.items() if is_running(s)}, reasons)
        relied_on = {other for link in unmade for other in self._layout.neighbours[link] if other not in holds}
        unbroken = await self._write(
            {k: s for k, s in due.items() if not is_running(s) and k not in relied_on}, reasons
        )
        return not (unmade or unbroken - watch.equipment.failed.keys())

    async def _write(self, settings: Mapping[str, Setting], reasons: Mapping[str, str]) -> set[str]:
        """Returns the links that have not taken their settings."""
        desk, watch, records, now = self._desk, self._watch, self._records, self._desk.now
        batch = {link: setting for link, setting in settings.items() if self._may_try(link, setting)}
        if not batch or not self._entitled():
            return set(settings)
        tags = {section.link: section.tag for section in desk.site.actuators}
        plan_id = self.timetable.plan_id
        ids = {k: records.record_intent(now, k, tags.get(k, k), s, reasons[k], plan_id) for k, s in batch.items()}
        # If the service dies now, the starts that it may have caused still count.
        records.remember("duty", watch.duty.after(Setpoint(now, *write) for write in batch.items()).to_json())
        left = set(settings)
        for result in await self._link.write(batch):
            link = result.link
            records.record_read_back(ids[link], now, result.outcome, result.read_back, result.detail)
            watch.wrote(now, result)
            trouble = None if result.outcome == "applied" else f"the write to {link} failed ({result.detail})"
            self._alarms.follow(now, "write", link, trouble, f"{link} takes writes again", "warning")
            watch.equipment.suspect(now, link, "write", trouble, watch.duty.settings.get(link, CLOSED))
            if trouble is None:
                left.remove(link)
            self.faithful &= trouble is None
        records.remember("duty", watch.duty.to_json())
        return left

    def _may_try(self, link: str, setting: Setting) -> bool:
        now = self._desk.now
        tried, count, when = self._tries.get(link, (setting, 0, now))
        if tried == setting and count >= _QUICK_TRIES and 0 <= now - when < _RETRY_EVERY:
            return False
        self._tries[link] = setting, count * (tried == setting) + 1, now
        return True

    def _differs(self, link: str, setting: Setting) -> bool:
        held, actuator = self._watch.tags.get(link), self._desk.actuators[link]
        if held is None or isinstance(held, str) or isinstance(setting, str):
            return held != setting
        return abs(held - setting) > _DEADBAND * (actuator.high - actuator.low)

    def _announce(self, step: Step, alarm: bool) -> None:
        live = self._desk.live
        if step.rung != live.rung or alarm != self._alarmed:
            severity: Severity = "alarm" if alarm else "warning" if step.rung == "last-plan" else "info"
            message, details = f"{_HEADLINES[step.rung]}: {step.reason}", {"from": live.rung, "to": step.rung}
            self._alarms.report([Event(self._desk.now, "ladder", message, severity, clears=not alarm, details=details)])
        self._alarmed = alarm
        if (step.rung, step.reason) != (live.rung, live.reason):
            self._desk.publish("cycle", rung=step.rung, reason=step.reason)
