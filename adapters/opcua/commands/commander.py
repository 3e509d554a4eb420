"""Commands as writes to the tags that each PLC takes, in a safe order."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from adapters.opcua.commands.level_tags import LevelTags
from adapters.opcua.commands.pulses import Pulse, Pulses
from adapters.opcua.commands.signals import require_prompt, was_taken
from adapters.opcua.commands.writer import Outcome, Writer, Written
from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.connection import Connection
from adapters.opcua.values.actuator_tags import ActuatorTag
from adapters.opcua.values.tag_values import number_in
from domain.actuator import Setting, is_running
from domain.commands import Command, LevelPair
from domain.site.stations import StationSection

_BEST_FIRST: tuple[Outcome, ...] = ("applied", "pending", "unknown", "refused")


@dataclass(frozen=True)
class WriteResult:
    """After `pending` or `unknown`, the write may still be applied: later polls show whether it has.

    Of several tags, `tag` is the one with the worst outcome. A pulse or a number of pumps is `applied` once the server
    has it, and only then is `read_back` the command: no tag holds it, so sensors must show that it was obeyed.
    """

    link: str
    tag: str
    setting: Command
    outcome: Outcome
    read_back: Command | None
    detail: str = ""


class Commander:
    """Writes in two batches: the second has what must wait for the first, a run bit or the other of two levels."""

    def __init__(
        self,
        connection: Connection,
        writer: Writer,
        actuators: Mapping[str, ActuatorTag],
        stations: Iterable[StationSection],
    ) -> None:
        self._connection, self._writer, self._actuators = connection, writer, actuators
        self._pulses = Pulses(connection)
        self._levels = {link: LevelTags(a.section) for link, a in actuators.items() if a.section.interface == "levels"}
        counted = {link for link, actuator in actuators.items() if actuator.section.interface == "count"}
        self._count_tags = {link: s.count_tag for s in stations if s.count_tag for link in s.links if link in counted}

    async def close(self) -> None:
        await self._pulses.close()

    async def write(self, commands: Mapping[str, Command]) -> list[WriteResult]:
        unsent = {link: why for link in commands if (why := self._why_not_sendable(link, commands))}
        pairs = {k: each for k, each in commands.items() if isinstance(each, LevelPair) and k not in unsent}
        settings = {k: each for k, each in commands.items() if not isinstance(each, LevelPair) and k not in unsent}
        unsent |= await self._read_levels(pairs)
        pairs = {link: pair for link, pair in pairs.items() if link not in unsent}
        pulses = {link: pulse for link, setting in settings.items() if (pulse := self._pulse(link, setting))}
        written = await self._pulses.send(list(pulses.values()))
        written |= await self._write_batch(self._first_numbers(settings), pairs, written)
        written |= await self._write_batch(self._run_bits(settings, written), pairs, written)
        results = []
        for link, command in commands.items():
            tags = self._tags_of(link)
            if link in unsent:
                tag = tags[0] if tags else ""
                results.append(WriteResult(link, tag, command, "refused", None, f"not sent: {unsent[link]}"))
            else:
                results.append(self._result(link, command, {tag: written[tag] for tag in tags if tag in written}))
        return results

    def _tags_of(self, link: str) -> tuple[str, ...]:
        return (self._count_tags[link],) if link in self._count_tags else self._actuators[link].section.command_tags

    def _why_not_sendable(self, link: str, commands: Mapping[str, Command]) -> str | None:
        command = commands[link]
        if not self._tags_of(link):
            return f"{link} has no tag"
        if isinstance(command, LevelPair) != (link in self._levels):
            return f"{link} takes {'only' if link in self._levels else 'no'} start and stop levels"
        if isinstance(command, LevelPair) and not command.start < command.stop:
            return f"the start level, {command.start:g} m, is not under the stop level, {command.stop:g} m"
        if tag := self._count_tags.get(link):
            station = [other for other, its in self._count_tags.items() if its == tag]
            if lacking := [other for other in station if isinstance(commands.get(other), LevelPair | None)]:
                return f"the number of pumps also depends on {', '.join(lacking)}"
        return None

    async def _read_levels(self, pairs: Mapping[str, LevelPair]) -> dict[str, str]:
        """Returns why, for each link whose present levels are not known, so that no order of writes is safe."""
        if not pairs:
            return {}
        began, tags = time.monotonic(), [tag for link in pairs for tag in self._tags_of(link)]
        try:
            session = await self._connection.session.pool.writer("commands")
            read = zip(tags, await session.read(tags), strict=True)
            values = {tag: number_in(value, measured=False) for tag, value in read}
            require_prompt(began)
        except ScadaError as error:
            return dict.fromkeys(pairs, str(error))
        numbers = {tag: number for tag, (number, fault) in values.items() if not fault}
        unknown = {}
        for link in pairs:
            if held := self._actuators[link].held_levels(numbers):
                self._levels[link].note_held(held)
            else:
                tag = next(tag for tag in self._tags_of(link) if tag not in numbers)
                unknown[link] = f"the present level in {tag} cannot be read ({values[tag][1]})"
        return unknown

    def _pulse(self, link: str, setting: Setting) -> Pulse | None:
        section = self._actuators[link].section
        if not (section.start_tag and section.stop_tag):
            return None
        if is_running(setting):
            return Pulse(section.start_tag, section.stop_tag, section.pulse)
        return Pulse(section.stop_tag, section.start_tag, section.pulse)

    def _first_numbers(self, settings: Mapping[str, Setting]) -> dict[str, float]:
        numbers: dict[str, float] = {}
        for link, setting in settings.items():
            actuator = self._actuators[link]
            if count_tag := self._count_tags.get(link):
                numbers[count_tag] = numbers.get(count_tag, 0) + (1 if is_running(setting) else 0)
            elif actuator.section.run_tag and not is_running(setting):
                numbers[actuator.section.run_tag] = 0
            elif actuator.section.tag:
                numbers[actuator.section.tag] = actuator.number(setting)
        return numbers

    def _run_bits(self, settings: Mapping[str, Setting], written: Mapping[str, Written]) -> dict[str, float]:
        """A drive that has not taken its setpoint is not started at the one that it happens to hold."""
        sections = [self._actuators[link].section for link, setting in settings.items() if is_running(setting)]
        return {each.run_tag: 1 for each in sections if each.run_tag and was_taken(written[each.tag])}

    async def _write_batch(
        self, numbers: dict[str, float], pairs: Mapping[str, LevelPair], done: Mapping[str, Written]
    ) -> dict[str, Written]:
        for link, pair in pairs.items():
            numbers |= {tag: number for tag, number in self._levels[link].safe_numbers(pair).items() if tag not in done}
        written = await self._writer.write(numbers) if numbers else {}
        for link, pair in pairs.items():
            self._levels[link].note_written(pair, written)
        return written

    def _result(self, link: str, command: Command, written: Mapping[str, Written]) -> WriteResult:
        actuator = self._actuators[link]
        tag = max(written, key=lambda tag: _BEST_FIRST.index(written[tag].outcome))
        outcome, detail = written[tag].outcome, written[tag].detail
        numbers = {tag: each.read_back for tag, each in written.items() if each.read_back is not None}
        read_back: Command | None
        if link in self._levels:
            read_back = actuator.held_levels(numbers)
            if len(written) == 1:
                outcome = "pending" if outcome == "applied" else outcome
                detail = (
                    f"{detail or 'the two levels would be too close'}; the other level is not sent until this shows"
                )
        elif actuator.section.tag:
            read_back = actuator.held_setting(numbers)
        else:
            read_back = command if outcome == "applied" else None
        return WriteResult(link, tag, command, outcome, read_back, detail)
