"""Each scan's news of the actuators: what they are doing, and whether they do as they were told."""

from collections.abc import Collection, Sequence
from math import inf

import numpy as np

from adapters.opcua.client import Poll, WriteResult
from domain.actuator import CLOSED, OPEN, Setpoint, Setting, is_running
from domain.commands import Command, LevelPair
from domain.readings import Reading
from service.control.monitoring.actuator_faults import PROMPT_SCANS, ActuatorFaults
from service.control.monitoring.actuator_log import ActuatorLog, SentCommand
from service.control.monitoring.command_delays import CommandDelays
from service.control.monitoring.feedback import Feedback, FeedbackReader
from service.control.monitoring.gauges import Gauges
from service.control.operators.interface import OperatorInterface
from service.control.plant.level_pairs import LevelPairs
from service.control.plant.stations import PlcStation
from service.control.plant.topology import SupplyTopology
from service.control.records.alarms import Alarms, Records

_SLOW_REPORTS = 2  # that must agree on a fault, where reports are minutes apart
_MOST_LAPSES = 2  # a command that its tag never shows is sent once more
_SAME_SETTING = 0.01  # of its range: a device may round a setpoint by this much


class ActuatorMonitor:
    def __init__(
        self,
        hmi: OperatorInterface,
        topology: SupplyTopology,
        stations: Sequence[PlcStation],
        gauges: Gauges,
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._topology, self._gauges, self._alarms = hmi, topology, gauges, alarms
        sections = hmi.site.actuators
        given = {each.link: each.command_delay for each in sections if each.command_delay is not None}
        untagged = {each.link for each in sections if not each.tag}
        self._reader = FeedbackReader(hmi.network, topology, topology.pumps | untagged)
        self._read_backs: dict[str, tuple[Command | None, Command]] = {}  # what a tag held, and the command it meant
        self._held: dict[str, Command | None] = {}  # at the last poll
        self._writing: set[str] = set()
        self._unsettled: set[str] = set()  # written to since the last poll began, so that it says nothing of them
        self.counted = {
            station.name: [link for link in station.links if link in topology.pumps]
            for station in stations
            if station.takes_count
        }
        self.log = ActuatorLog(CommandDelays(hmi.actuators, given), records)
        self.faults = ActuatorFaults(hmi.site.control, topology, alarms)
        self.pairs = LevelPairs(sections, topology.tanks)
        self.feedback: dict[str, Feedback] = {}
        self.tags: dict[str, Command] = {}  # what each one's tags hold, or will once its command has arrived
        self.local: frozenset[str] = frozenset()

    def report_lag(self, link: str) -> float:
        """The seconds for which a switch may go unreported. Without a sensor of its own, the site's longest."""
        seen = self.feedback.get(link)
        return self._gauges.lag_of(seen.tag) if seen else self._gauges.longest_lag

    def is_slow(self, link: str) -> bool:
        return self.report_lag(link) > 0

    def begin_poll(self) -> None:
        self._unsettled = set(self._writing)

    def begin_write(self, links: Collection[str]) -> None:
        self._writing.update(links)
        self._unsettled.update(links)

    def end_write(self, links: Collection[str]) -> None:
        self._writing.difference_update(links)

    def wrote(self, now: float, result: WriteResult, setting: Setting) -> None:
        """The server has taken a command, which is meant to bring about `setting`."""
        link, shown = result.link, result.outcome == "applied"
        if shown:
            self._read_backs[link] = result.read_back, result.setting
        self.tags[link] = result.setting
        self.log.note_command(now, link, result.setting, setting, shown, self.feedback.get(link))

    def update(self, poll: Poll, readings: Sequence[Reading], supervised: Collection[str]) -> bool:
        """`supervised` links have a heartbeat that counts. True if a fault has come or gone."""
        now, log, faults, news = poll.time, self.log, self.faults, False
        earlier, self.feedback, self.local = self.feedback, self._reader.read(readings), poll.local
        out = {hold.link for hold in faults.holds} | poll.local | poll.unavailable
        driven = [link for link in supervised if link not in out and link not in self._unsettled]
        settled = [link for link in self._hmi.actuators if link not in self._unsettled]
        for link in settled:
            if (seen := self.feedback.get(link)) and log.learn(link, seen) and link not in faults.unwritable:
                news |= faults.clear_fault(now, link, f"{link} has followed its command")
            news |= self._follow_tag(poll, link, link in driven)
        for pumps in self.counted.values():
            self._follow_plcs_choice([pump for pump in pumps if pump in driven])
        for link in settled:
            if link in driven and link not in self.pairs:
                self._note_tag(now, link)
            else:
                self._note_sensors(now, link, earlier.get(link))
        news |= faults.inspect(poll, log.duty.settings)
        for link in self._topology.pumps.intersection(settled):
            news |= self._judge(now, link, link in driven)
        return news

    def repeat_unconfirmed(self, now: float, links: Collection[str], urgent: Collection[str]) -> None:
        """Have a start or stop sent again when the report that should confirm it is overdue.

        An `urgent` link, whose tank is low, does not wait for that report.
        """
        for link in links:
            sent, delay = self.log.sent.get(link), self.log.delays.by_link[link]
            if sent and not sent.repeat and link in self.feedback and self.log.is_unconfirmed(link):
                wait = delay.expected if link in urgent else delay.longest + self.report_lag(link)
                if now - sent.time > wait + self._hmi.site.control.answer_within:
                    sent.repeat, sent.presumed_lost = True, False

    def as_seen(self, poll: Poll, readings: Sequence[Reading]) -> dict[str, Setting]:
        """For a standby, which keeps no log."""
        feedback, settings = self._reader.read(readings), dict(poll.settings)
        for link, seen in feedback.items():
            if seen.running is not None:
                settings[link] = _as_seen(seen.running, settings.get(link))
        return settings

    def _follow_tag(self, poll: Poll, link: str, driven: bool) -> bool:
        """Note what a link's tags hold. True if they have failed for too long to show a command."""
        held: Command | None = poll.level_pairs.get(link) or poll.settings.get(link)
        sent, read_back = self.log.sent.get(link), self._read_backs.get(link)
        earlier, self._held[link] = self._held.get(link, held), held
        # A tag rounds a number, and has no word for "open". While it holds what a write left, it means that write.
        meant = read_back[1] if read_back and held is not None and read_back[0] == held else held
        if meant is None:
            self.tags.pop(link, None)
        else:
            self.tags[link] = meant
        if sent is None or not driven:
            return False
        if self._shows(poll, link, meant, sent):
            if not sent.shown:
                self._read_backs[link] = held, sent.command
                self._alarms.follow(poll.time, "write", link, None, f"{link} takes writes again")
                self.tags[link] = sent.command
            sent.shown, sent.lapses = True, 0
            return False
        delay, lag, waited = self.log.delays.by_link[link], self.report_lag(link), poll.time - sent.time
        if sent.shown:  # a report from before the command's arrival may have put the old value back
            if waited <= (delay.longest + lag if lag else delay.expected):
                self.tags[link] = sent.command
            elif self._station_counting(link):
                sent.repeat = True
            return False
        self.tags[link] = sent.command
        if isinstance(held, LevelPair) and held != earlier:
            sent.repeat = True  # one level has arrived, and the other may have been held back until it had
        unheard = link in self.feedback and self.feedback[link].time <= sent.time  # its whole station may be dead
        if sent.repeat or unheard or waited <= delay.longest + lag + self._hmi.site.control.answer_within:
            return False
        sent.lapses, sent.repeat = sent.lapses + 1, True
        trouble = f"the server took the command to {link}, but {waited / 60:.0f} min later its tag does not show it"
        self._alarms.follow(poll.time, "write", link, trouble, "", "warning")
        if sent.lapses < _MOST_LAPSES:
            return False
        self.log.retract(link)
        del self.log.sent[link]
        return self.faults.take_out(poll.time, link, "write", trouble, self.log.duty.settings.get(link, CLOSED))

    def _shows(self, poll: Poll, link: str, held: Command | None, sent: SentCommand) -> bool:
        if station := self._station_counting(link):
            told = sum(is_running(self.log.sent[p].setting) for p in self.counted[station] if p in self.log.sent)
            return poll.pump_counts.get(station, told) == told
        if held is None:  # pulses leave nothing to read back, and an unreadable tag is another matter
            return True
        if isinstance(held, LevelPair) or isinstance(sent.command, LevelPair):
            both = isinstance(held, LevelPair) and isinstance(sent.command, LevelPair)
            return both and self.pairs.are_alike(link, held, sent.command)  # type: ignore[arg-type]
        if sent.shown:
            return held == sent.command
        if isinstance(held, str) or isinstance(sent.command, str):
            return is_running(held) == is_running(sent.command)
        actuator = self._hmi.actuators[link]
        return abs(held - sent.command) <= _SAME_SETTING * (actuator.high - actuator.low)

    def _station_counting(self, link: str) -> str | None:
        return next((name for name, pumps in self.counted.items() if link in pumps), None)

    def _follow_plcs_choice(self, pumps: Sequence[str]) -> None:
        """A station that takes a number of pumps may run others than the service has in mind."""
        settings, seen = self.log.duty.settings, self.feedback
        if not all(pump in seen and pump in settings and seen[pump].running is not None for pump in pumps):
            return
        latest = max((self.log.sent[pump].switched for pump in pumps if pump in self.log.sent), default=-inf)
        fresh = [pump for pump in pumps if seen[pump].since > latest]
        idle = [pump for pump in fresh if is_running(settings[pump]) and not seen[pump].running]
        busy = [pump for pump in fresh if seen[pump].running and not is_running(settings[pump])]
        for pair in zip(idle, busy, strict=False):
            self.log.exchange(*pair)

    def _note_tag(self, now: float, link: str) -> None:
        """A link that the service drives is at what its tag holds."""
        held = self.tags.get(link)
        if held is not None and not isinstance(held, LevelPair):
            self.log.note(Setpoint(now, link, held))

    def _note_sensors(self, now: float, link: str, earlier: Feedback | None) -> None:
        """Of a link that a PLC switches, its sensors know best."""
        log, seen, held = self.log, self.feedback.get(link), self.tags.get(link)
        known, delay = log.duty.settings.get(link), log.delays.by_link[link]
        setting = known if held is None or isinstance(held, LevelPair) else held
        switched = log.duty.switched_at.get(link, -inf)
        if seen is None:
            if setting is not None and now >= switched:
                log.note(Setpoint(now, link, setting))
        elif seen.running is None:
            if known is None and setting is not None:
                log.note(Setpoint(now, link, setting))
        elif log.is_unconfirmed(link) and link in self.pairs:
            if seen.since > log.sent[link].time + delay.longest:
                log.retract(link)
        elif known is None or seen.since >= switched or not (self.is_slow(link) or now < switched):
            when = (earlier.time + seen.time) / 2 if earlier and self.is_slow(link) else now
            log.note(Setpoint(when, link, _as_seen(seen.running, setting)))

    def _judge(self, now: float, pump: str, driven: bool) -> bool:
        """Only a reading that was taken after its command could have arrived counts against a pump."""
        seen, sent, delay = self.feedback.get(pump), self.log.sent.get(pump), self.log.delays.by_link[pump]
        must_run = self._must_run(pump) if driven else None
        if seen and seen.running and pump in self.faults.last_pumps:
            return self.faults.clear_fault(now, pump, f"{pump} runs again")
        if seen is None or seen.running is None or must_run in (None, seen.running) or (must_run and self._idles(pump)):
            if sent:
                sent.repeated = inf
            return self.faults.suspect(now, pump, "answer", None, CLOSED)
        # Telemetry loses commands, so one is sent again before its pump is blamed.
        patience = max(delay.expected + 2 * delay.sd, self._hmi.site.control.answer_within / 2)
        if sent and seen.since > sent.time + patience and now - sent.time >= self._hmi.site.control.answer_within:
            sent.repeat = True
        if sent and seen.since <= sent.switched + delay.longest:
            return self.faults.suspect(now, pump, "answer", None, CLOSED)
        trouble = f"pump {pump} does not {'run' if must_run else 'stop'} when it is told to"
        if sent:
            trouble += f": {seen.tag} shows that {(seen.time - sent.switched) / 60:.0f} min after the command"
        slow = self.is_slow(pump)
        stuck_at: Setting = CLOSED if must_run else OPEN
        ignored_twice = sent is None or seen.since > sent.repeated + delay.longest
        scans = (_SLOW_REPORTS if slow else PROMPT_SCANS) if ignored_twice else inf
        return self.faults.suspect(now, pump, "answer", trouble, stuck_at, seen.time if slow else now, scans)

    def _must_run(self, pump: str) -> bool | None:
        if pump not in self.pairs:
            return is_running(self.log.duty.settings.get(pump, CLOSED))
        pair, tank = self.tags.get(pump), self.pairs.tank_of(pump)
        if not isinstance(pair, LevelPair) or tank not in self._gauges.levels:
            return None
        return self.pairs.must_run(pump, pair, self._gauges.levels[tank].value)

    def _idles(self, pump: str) -> bool:
        """Whether the plan itself foresees that the pump runs with next to no flow, at the time of its reading."""
        issued, time = self._hmi.live.plan, self.feedback[pump].time
        if issued is None or pump not in issued.plan.trace.pump_flows:
            return False
        plan = issued.plan
        flows = plan.trace.pump_flows[pump]
        step = min(max(int(np.searchsorted(plan.trace.times, time, "right")) - 1, 0), len(flows) - 1)
        planned = plan.settings_at(max(time, plan.start)).get(pump, CLOSED)
        return is_running(planned) and flows[step] < 2 * self._reader.still(pump, "flow")


def _as_seen(running: bool, setting: Setting | None) -> Setting:
    return (setting if setting and is_running(setting) else OPEN) if running else CLOSED
