"""What the actuators are really doing, and which of them cannot be relied on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

from adapters.opcua.client import Poll
from domain.actuator import CLOSED, OPEN, Setting, is_running
from domain.limits import Hold
from domain.plan import Plan
from domain.readings import Reading
from domain.site.control import ControlSection
from hydraulics.network import Network
from service.control.layout import Layout
from service.control.records import Alarms

_TRUST = ("flow", "power", "speed", "status")  # least first
_STILL = {"flow": 2e-4, "power": 0.2, "speed": 0.05, "status": 0.5}
_ZERO_DRIFT = 0.02  # of a pump's greatest flow
_NEARLY_FULL = 0.97
_SCANS = 3  # that must agree, since on a fast clock one scan can span any time limit


@dataclass
class _Doubt:
    since: float
    last: float
    scans: int = 1


class Equipment:
    def __init__(self, control: ControlSection, network: Network | None, layout: Layout, alarms: Alarms) -> None:
        self._control, self._layout, self._alarms = control, layout, alarms
        pumps = network.pumps if network else ()
        self._drift = {pump.id: _ZERO_DRIFT * pump.curve_flows.max(initial=0.0) for pump in pumps}
        self._doubts: dict[tuple[str, str], _Doubt] = {}
        self._running: dict[str, bool] = {}
        self._unclear: set[str] = set()
        self._switched_out: dict[str, Hold] = {}
        self.failed: dict[str, Hold] = {}  # until each is tried again
        self.unwritable: set[str] = set()  # those of them whose tags take no write

    @property
    def faults(self) -> tuple[Hold, ...]:
        return (*self.failed.values(), *self._switched_out.values())

    @property
    def in_doubt(self) -> set[str]:
        """Pumps whose sensors contradict their commands."""
        return {link for link, what in self._doubts if what == "answer"}

    def settings(
        self, poll: Poll, readings: Iterable[Reading], known: Mapping[str, Setting], commanded: Mapping[str, Setting]
    ) -> dict[str, Setting]:
        """`commanded` is what the tags hold of the links that the service drives. For the rest, sensors know best."""
        self._running = self._feedback(readings)
        settings = {}
        for link in self._layout.neighbours:
            setting = poll.settings.get(link, known.get(link))
            if link in self._running:
                running = self._running[link]
                setting = (setting if setting and is_running(setting) else OPEN) if running else CLOSED
            elif link in self._unclear:
                setting = known.get(link, setting)
            if (setting := commanded.get(link, setting)) is not None:
                settings[link] = setting
        return settings

    def inspect(self, poll: Poll, settings: Mapping[str, Setting], driven: Iterable[str], plan: Plan | None) -> bool:
        """Follow the local and availability switches, and whether `driven` pumps obey. True if the faults changed."""
        now, news, driven = poll.time, False, set(driven)
        for link in self._layout.neighbours:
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
                del self.failed[link]
                self.unwritable.discard(link)
                self._alarms.follow(now, "actuator-fault", link, None, f"{link} will be tried again")
                news = True
            on = is_running(settings.get(link, CLOSED))
            wrong = link in driven and self._running.get(link, on) != on and not (on and self._idles(link, now, plan))
            trouble = f"pump {link} does not {'run' if on else 'stop'} when it is told to" if wrong else None
            news |= self.suspect(now, link, "answer", trouble, CLOSED if on else OPEN)
        return news

    def suspect(
        self, now: float, link: str, what: Literal["answer", "write"], trouble: str | None, stuck_at: Setting
    ) -> bool:
        """Note a trouble, or that there is none. True if it has now lasted long enough to take the link out."""
        if trouble is None or link in self.failed:
            self._doubts.pop((link, what), None)
            return False
        doubt = self._doubts.setdefault((link, what), _Doubt(now, now))
        doubt.scans, doubt.since, doubt.last = doubt.scans + (now != doubt.last), min(doubt.since, now), now
        if doubt.scans < _SCANS or now - doubt.since < self._control.answer_within:
            return False
        del self._doubts[link, what]
        if what == "write":
            self.unwritable.add(link)
        self.fail(Hold(link, stuck_at, now, now + self._control.retry_after), trouble)
        return True

    def fail(self, hold: Hold, trouble: str) -> None:
        self.failed[hold.link] = hold
        self._alarms.follow(hold.start, "actuator-fault", hold.link, f"{trouble}, so it is taken out of the plan", "")

    def _feedback(self, readings: Iterable[Reading]) -> dict[str, bool]:
        layout, best, full = self._layout, dict[str, Reading](), set()
        for reading in readings:
            if reading.fault:
                continue
            if reading.quantity == "level":
                if reading.value > _NEARLY_FULL * layout.tanks.get(reading.element, (0, inf))[1]:
                    full.add(reading.element)
            elif reading.quantity in _TRUST and reading.element in layout.pumps:
                rival = best.setdefault(reading.element, reading)
                if _TRUST.index(reading.quantity) > _TRUST.index(rival.quantity):
                    best[reading.element] = reading
        running = {pump: reading.value > self._still(pump, reading.quantity) for pump, reading in best.items()}
        # Against a full tank, a pump that runs may move no water and draw no power.
        idle = [pump for pump, reading in best.items() if reading.quantity in ("flow", "power") and not running[pump]]
        self._unclear = {pump for pump in idle if full.intersection(layout.fed_by(pump))}
        return {pump: on for pump, on in running.items() if pump not in self._unclear}

    def _still(self, pump: str, quantity: str) -> float:
        return max(_STILL[quantity], self._drift.get(pump, 0.0) * (quantity == "flow"))

    def _idles(self, pump: str, now: float, plan: Plan | None) -> bool:
        """Whether the plan itself foresees that the pump runs with next to no flow."""
        if plan is None or pump not in plan.trace.pump_flows:
            return False
        flows = plan.trace.pump_flows[pump]
        step = min(max(int(np.searchsorted(plan.trace.times, now, "right")) - 1, 0), len(flows) - 1)
        planned = plan.settings_at(max(now, plan.start)).get(pump, CLOSED)
        return is_running(planned) and flows[step] < 2 * self._still(pump, "flow")
