"""Which actuators cannot be relied on: those switched out, and those that do not do as they are told."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from adapters.opcua.client import Poll
from domain.actuator import CLOSED, Setting, is_running
from domain.limits import Hold
from domain.site.control import ControlSection
from service.control.plant.topology import SupplyTopology
from service.control.records.alarms import Alarms

PROMPT_SCANS = 3  # that must agree, since on a fast clock one scan can span any time limit

Symptom = Literal["answer", "write"]


@dataclass
class _Evidence:
    since: float
    last: float
    scans: int = 1


class ActuatorFaults:
    def __init__(self, control: ControlSection, topology: SupplyTopology, alarms: Alarms) -> None:
        self._control, self._topology, self._alarms = control, topology, alarms
        self._evidence: dict[tuple[str, str], _Evidence] = {}
        self._switched_out: dict[str, Hold] = {}
        self.failed: dict[str, Hold] = {}  # until each is tried again
        self.unwritable: set[str] = set()  # those of them whose tags take no write
        self.last_pumps: set[str] = set()  # those that do not answer, and stay in the plan for want of another

    @property
    def holds(self) -> tuple[Hold, ...]:
        return (*self.failed.values(), *self._switched_out.values())

    @property
    def suspected(self) -> set[str]:
        """Pumps that are held stopped only because the service has not seen them run."""
        stopped = {link for link, hold in self.failed.items() if not is_running(hold.setting)}
        return stopped - self._switched_out.keys()

    @property
    def contradicted(self) -> set[str]:
        """Pumps whose sensors contradict their commands."""
        return {link for link, what in self._evidence if what == "answer"} | self.last_pumps

    def inspect(self, poll: Poll, settings: Mapping[str, Setting]) -> bool:
        """Follow the local and availability switches, and let old faults lapse. True if the faults changed."""
        now, news = poll.time, False
        for link in self._topology.neighbours:
            trouble = None
            if link in poll.unavailable or link in poll.local:
                trouble = f"{link} is {'not available' if link in poll.unavailable else 'on local'}"
                setting = CLOSED if link in poll.unavailable else settings.get(link, CLOSED)
                old = self._switched_out.get(link)
                news |= old is not None and is_running(old.setting) != is_running(setting)
                self._switched_out[link] = Hold(link, setting, old.start if old else now, now + self._control.horizon)
            else:
                self._switched_out.pop(link, None)
            out = trouble and f"{trouble}, so plans do without it"
            news |= self._alarms.follow(now, "actuator-out", link, out, f"{link} is back in the plan")
            if link in self.failed and not self.failed[link].start <= now < self.failed[link].end:
                news |= self.clear_fault(now, link, f"{link} will be tried again")
        return news

    def suspect(
        self,
        now: float,
        link: str,
        what: Symptom,
        trouble: str | None,
        stuck_at: Setting,
        seen_at: float | None = None,
        scans: float = PROMPT_SCANS,
    ) -> bool:
        """Note a trouble, or that there is none. True if it has now lasted long enough to take the link out.

        `seen_at` is the time of the evidence, if that is not now. It must be seen at `scans` different times.
        """
        if trouble is None or link in self.failed:
            self._evidence.pop((link, what), None)
            return False
        seen = now if seen_at is None else seen_at
        evidence = self._evidence.setdefault((link, what), _Evidence(seen, seen))
        evidence.scans, evidence.since, evidence.last = (
            evidence.scans + (seen != evidence.last),
            min(evidence.since, seen),
            seen,
        )
        if evidence.scans < scans or seen - evidence.since < self._control.answer_within:
            return False
        del self._evidence[link, what]
        return self.take_out(now, link, what, trouble, stuck_at)

    def take_out(self, now: float, link: str, what: Symptom, trouble: str, stuck_at: Setting) -> bool:
        """True if that is news. A pump that will not run stays in the plan while nothing else can do its work."""
        out = [hold.link for hold in self.holds if not is_running(hold.setting)]
        may_stay = what == "answer" and not is_running(stuck_at) and link in self._topology.pumps
        if may_stay and (dependant := self._topology.depends_on(link, out)):
            self.last_pumps.add(link)
            trouble = f"{trouble}. It is still told to, as {dependant} has no other pump"
            return self._alarms.follow(now, "actuator-fault", link, trouble, "")
        if what == "write":
            self.unwritable.add(link)
        self.fail(Hold(link, stuck_at, now, now + self._control.retry_after), trouble)
        return True

    def fail(self, hold: Hold, trouble: str) -> None:
        self.failed[hold.link] = hold
        self.last_pumps.discard(hold.link)
        self._alarms.follow(hold.start, "actuator-fault", hold.link, f"{trouble}, so it is taken out of the plan", "")

    def clear_fault(self, now: float, link: str, why: str) -> bool:
        """Drop what is held against a link. True if it had been found at fault."""
        self.failed.pop(link, None)
        self.unwritable.discard(link)
        self.last_pumps.discard(link)
        for what in ("answer", "write"):
            self._evidence.pop((link, what), None)
        return self._alarms.follow(now, "actuator-fault", link, None, why)
