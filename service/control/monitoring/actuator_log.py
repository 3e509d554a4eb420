"""What each actuator has been told, when that took effect, and what it has been seen to do."""

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, replace
from math import inf

from domain.actuator import CLOSED, OPEN, Setpoint, Setting, is_running
from domain.clock import HOUR
from domain.commands import Command
from service.control.monitoring.command_delays import CommandDelays
from service.control.monitoring.feedback import Feedback
from service.control.records.alarms import Records
from service.control.records.duty_log import DutyLog

_MOST_CHANGES = 20_000
_LONGEST_DELAY = HOUR


@dataclass
class SentCommand:
    """The last command to a link."""

    command: Command
    setting: Setting  # what it is meant to bring about
    time: float  # when it was last sent
    switched: float  # when the link was first told to run, or to stop, as it is now told
    shown: bool  # whether its tag has shown it
    lapses: int = 0  # how many times it was not shown when it should have been
    repeat: bool = False  # whether it is to be sent again
    presumed_lost: bool = True  # whether that is on evidence, and not only for want of any
    repeated: float = inf  # when it first was, since the link was last seen to obey


@dataclass
class _UnconfirmedSwitch:
    """A start or a stop that no sensor has yet confirmed."""

    first_sent: float
    point: Setpoint  # as it is logged, at its expected arrival
    before: DutyLog  # the link's own log without it
    unseen_at: float  # the latest reading that shows it had not happened
    shows_delay: bool  # whether the link was seen in the other state before, so that it tells of the delay
    superseded: bool = False


class ActuatorLog:
    """Changes are logged at the time they take effect, which for a command on its way is still to come."""

    def __init__(self, delays: CommandDelays, records: Records) -> None:
        self.delays, self._records = delays, records
        self.duty = DutyLog()
        self.sent: dict[str, SentCommand] = {}
        self._switches: dict[str, _UnconfirmedSwitch] = {}
        self._changes: deque[Setpoint] = deque(maxlen=_MOST_CHANGES)

    def resume(self, links: Collection[str]) -> None:
        self.duty = DutyLog.from_json(self._records.recall("duty", {}))
        self.duty.settings = {link: setting for link, setting in self.duty.settings.items() if link in links}
        self.delays.restore(self._records.recall("command-delays", {}))
        self.sent, self._switches = {}, {}

    def note(self, point: Setpoint) -> None:
        """An actuator is at this setting from this time."""
        before = self.duty.settings.get(point.link)
        if before == point.setting:
            return
        latest = next((old.time for old in reversed(self._changes) if old.link == point.link), -inf)
        point = replace(point, time=max(point.time, latest))
        self._changes.append(point)
        if self.duty.note(point) or before is None:
            self._records.remember("duty", self.duty.to_json())
        self._records.record_values(point.time, "setting", {point.link: as_number(point.setting)})

    def note_command(
        self, now: float, link: str, command: Command, setting: Setting, shown: bool, seen: Feedback | None
    ) -> None:
        """The server has taken a command. `seen` is what the link's sensors last showed."""
        last, switch, running = self.sent.get(link), self._switches.get(link), is_running(setting)
        point = Setpoint(now + self.delays.by_link[link].expected, link, setting)
        same_state = last is not None and is_running(last.setting) == running
        lapses = last.lapses if last and last.command == command else 0
        self.sent[link] = SentCommand(
            command, setting, now, last.switched if last and same_state else now, shown, lapses
        )
        if last and same_state:
            self.sent[link].repeated = min(last.repeated, now if last.repeat else inf)
        if switch and not switch.superseded and last and last.repeat and same_state:
            if not last.presumed_lost:
                return
            self._move(switch, point)
        elif running != is_running(self.duty.settings.get(link, setting)):
            if switch and not switch.superseded and switch.shows_delay and now - switch.first_sent < _LONGEST_DELAY:
                switch.superseded = True  # it may yet be seen, and tell of a delay longer than was thought
            else:
                shows_delay = seen is not None and seen.running == (not running) and (not switch or switch.superseded)
                self._switches[link] = _UnconfirmedSwitch(now, point, self.duty.of(link), now, shows_delay)
        self.note(point)

    def learn(self, link: str, seen: Feedback) -> bool:
        """Take what a link's sensors show. True if that confirms a start or a stop."""
        switch = self._switches.get(link)
        if switch is None or seen.running is None or seen.since <= switch.first_sent:
            return False
        if seen.running != is_running(switch.point.setting):
            if not switch.superseded:
                switch.unseen_at = seen.time
            elif seen.time - switch.first_sent > _LONGEST_DELAY:
                del self._switches[link]
            return False
        del self._switches[link]
        if switch.shows_delay and switch.unseen_at - switch.first_sent < _LONGEST_DELAY:
            self.delays.observe(link, switch.unseen_at - switch.first_sent, seen.time - switch.first_sent)
            self._records.remember("command-delays", self.delays.to_json())
        if not switch.superseded and self.duty.settings.get(link) == switch.point.setting:
            likely = max(switch.point.time, switch.first_sent + self.delays.by_link[link].expected)
            if (arrival := min(max(likely, switch.unseen_at), seen.time)) != switch.point.time:
                self._move(switch, replace(switch.point, time=arrival))
        return True

    def is_unconfirmed(self, link: str) -> bool:
        return link in self._switches and not self._switches[link].superseded

    def retract(self, link: str) -> None:
        """The start or stop that the link was last told to make has not happened."""
        if self.is_unconfirmed(link):
            self._undo(self._switches.pop(link))

    def exchange(self, idle: str, running: str) -> None:
        """The PLC runs one pump of a station where the log has another."""
        when = max(self.duty.switched_at.get(link, -inf) for link in (idle, running))
        setting = self.duty.settings[idle]
        for link in (idle, running):
            self.retract(link)
        if idle in self.sent and running in self.sent:
            self.sent[idle], self.sent[running] = self.sent[running], self.sent[idle]
        self.note(Setpoint(when, idle, CLOSED))
        self.note(Setpoint(when, running, setting))

    def forget_commands(self, link: str) -> None:
        """The PLC has the link. A command that is on its way may still be seen to arrive."""
        self.sent.pop(link, None)
        if link in self._switches:
            self._switches[link].superseded = True

    def duty_at(self, time: float) -> DutyLog:
        """Without the commands that are still on their way."""
        log = self.duty.after(())
        log.settings = self.settings_at(time)
        log.starts = {link: [start for start in starts if start <= time] for link, starts in log.starts.items()}
        log.switched_at = {link: min(when, time) for link, when in log.switched_at.items()}
        return log

    def settings_at(self, time: float) -> dict[str, Setting]:
        """As `duty.settings`, but without the commands that are still on their way."""
        later = {point.link for point in self._changes if point.time > time}
        earlier = {point.link: point.setting for point in self._changes if point.time <= time and point.link in later}
        return self.duty.settings | earlier

    def on_their_way(self, now: float) -> list[Setpoint]:
        return [point for point in self._changes if point.time > now]

    def done_between(self, start: float, end: float) -> list[Setpoint]:
        """Each actuator's setting at `start`, and every change up to `end`. Earlier ones are forgotten."""
        before = {point.link: replace(point, time=start) for point in self._changes if point.time <= start}
        later = sorted((point for point in self._changes if point.time > start), key=lambda point: point.time)
        self._changes = deque([*before.values(), *later], _MOST_CHANGES)
        return [point for point in self._changes if point.time <= max(start, end)]

    def ahead_of(self, now: float) -> float:
        """The seconds by which the log is in the future, beyond what commands on their way explain."""
        arrivals = [switch.point.time for switch in self._switches.values()]
        explained = max([now + max(self.delays.expected.values(), default=0.0), *arrivals])
        latest_sent = max((sent.time for sent in self.sent.values()), default=now)
        return max(max(self.duty.switched_at.values(), default=now) - explained, latest_sent - now)

    def shift(self, seconds: float) -> None:
        self.duty.shift(seconds)
        self._records.remember("duty", self.duty.to_json())
        self._changes = deque((replace(point, time=point.time + seconds) for point in self._changes), _MOST_CHANGES)
        self._switches.clear()
        for sent in self.sent.values():
            sent.time, sent.switched = sent.time + seconds, sent.switched + seconds

    def _move(self, switch: _UnconfirmedSwitch, point: Setpoint) -> None:
        self._undo(switch)
        switch.point = point
        self.note(point)

    def _undo(self, switch: _UnconfirmedSwitch) -> None:
        link, time = switch.point.link, switch.point.time
        kept = [point for point in self._changes if point.link != link or point.time < time]
        if not any(point.link == link for point in kept):  # an estimate has been made since, and forgot the rest
            kept.append(Setpoint(switch.first_sent, link, switch.before.settings[link]))
        self._changes = deque(kept, _MOST_CHANGES)
        self.duty.restore(link, switch.before)
        self._records.remember("duty", self.duty.to_json())
        self._records.record_values(time, "setting", {link: as_number(switch.before.settings[link])})


def as_number(setting: Setting) -> float:
    return float(setting == OPEN) if isinstance(setting, str) else setting
