"""Sending the settings that the guard has passed, in the form that each PLC takes, with a record of each write."""

from collections.abc import Callable, Collection, Mapping

from adapters.opcua.client import WriteResult
from domain.actuator import CLOSED, Setpoint, Setting, is_running
from domain.commands import Command, LevelPair
from domain.limits import Limits
from service.control.monitoring.scada_monitor import PlantLink, ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.plant.topology import SupplyTopology
from service.control.records.alarms import Alarms, Records

_DEADBAND = 2e-4  # of a setting's range; a smaller move is not worth the wear
_QUICK_TRIES = 3
_RETRY_EVERY = 60.0  # s, after those
_SILENT_RETRY_EVERY = 900.0  # s, to a station that is not heard from


class CommandWriter:
    """`plan_in_force` gives the id of the plan under which something may be written at this instant, or None."""

    def __init__(
        self,
        hmi: OperatorInterface,
        link: PlantLink,
        monitor: ScadaMonitor,
        topology: SupplyTopology,
        records: Records,
        alarms: Alarms,
        plan_in_force: Callable[[], str | None],
    ) -> None:
        self._hmi, self._link, self._topology, self._records, self._alarms = hmi, link, topology, records, alarms
        self._actuators, self._gauges, self._plan_in_force = monitor.actuators, monitor.gauges, plan_in_force
        self._tries: dict[str, tuple[Command, int, float]] = {}  # of writes that have not taken: how many, and when
        self._tags = {section.link: ", ".join(section.command_tags) for section in hmi.site.actuators}
        self._tags |= {
            link: station.count_tag
            for station in hmi.site.stations
            if station.count_tag
            for link in self._actuators.counted[station.name]
        }

    def forget(self, links: Collection[str]) -> None:
        """These links are their PLCs' again."""
        for link in links:
            self._tries.pop(link, None)
            self._actuators.log.forget_commands(link)

    async def send(
        self,
        settings: Mapping[str, Setting],
        reasons: Mapping[str, str],
        held: Collection[str],
        silent: Collection[str],
        limits: Limits,
    ) -> set[str]:
        """Make before break: nothing is stopped until what relieves it has started. Returns the links not yet right.

        `silent` links are at a station that is not heard from, so a write that fails there is no news.
        """
        actuators = self._actuators
        # A fault only says what a link is stuck at. That is never a reason to command it to run.
        skipped = actuators.local | {hold.link for hold in self._hmi.live.faults if is_running(hold.setting)}
        settings = {link: setting for link, setting in settings.items() if link not in skipped}
        due = self._due(settings, limits)
        for link in self._tries.keys() - due.keys():
            del self._tries[link]
            actuators.faults.suspect(self._hmi.now, link, "write", None, CLOSED)
        making = {link: command for link, command in due.items() if is_running(settings[link])}
        unmade = await self._write(making, settings, reasons, silent)
        awaited = {link for link in settings if self._is_awaited(link)}
        relied_on = {
            other for link in unmade | awaited for other in self._topology.neighbours[link] if other not in held
        }
        breaking = {
            link: command
            for link, command in (self._due(settings, limits) if making else due).items()
            if not is_running(settings[link]) and link not in relied_on
        }
        unbroken = await self._write(breaking, settings, reasons, silent)
        return unmade | (unbroken - actuators.faults.failed.keys())

    def _is_awaited(self, link: str) -> bool:
        """Whether a start has yet to show in its tag, with no known lag to explain that or no tank to rely on."""
        actuators, sent = self._actuators, self._actuators.log.sent.get(link)
        if sent is None or sent.shown or not is_running(sent.setting) or not actuators.log.is_unconfirmed(link):
            return False
        lags = actuators.is_slow(link) or actuators.log.delays.by_link[link].expected > 0
        return not (lags and self._topology.fed_by(link))

    def _due(self, settings: Mapping[str, Setting], limits: Limits) -> dict[str, Command]:
        actuators, due = self._actuators, dict[str, Command]()
        for link, setting in settings.items():
            sent = actuators.log.sent.get(link)
            held = actuators.tags.get(link, sent.command if sent else None)
            command = self._level_pair(link, setting, held, limits) if link in actuators.pairs else setting
            # What a slow outstation last reported may no longer be so, and so its first command is always sent.
            if (sent.repeat if sent else actuators.is_slow(link)) or self._differs(link, held, command):
                due[link] = command
        return due

    def _level_pair(self, link: str, setting: Setting, held: Command | None, limits: Limits) -> LevelPair:
        actuators, pairs, run = self._actuators, self._actuators.pairs, is_running(setting)
        is_there = is_running(actuators.log.duty.settings.get(link, setting)) == run and link in actuators.log.sent
        if is_there and not actuators.log.is_unconfirmed(link):
            return pairs.holding(link, limits)
        gauge = self._gauges.levels.get(pairs.tank_of(link))
        wanted = pairs.switching(link, run, gauge.value if gauge else None, limits)
        return held if isinstance(held, LevelPair) and pairs.does_as_much(link, held, wanted, run) else wanted

    def _differs(self, link: str, held: Command | None, command: Command) -> bool:
        if isinstance(held, LevelPair) and isinstance(command, LevelPair):
            return not self._actuators.pairs.are_alike(link, held, command)
        if held is None or isinstance(held, str | LevelPair) or isinstance(command, str | LevelPair):
            return held != command
        actuator = self._hmi.actuators[link]
        return abs(held - command) > _DEADBAND * (actuator.high - actuator.low)

    async def _write(
        self,
        commands: Mapping[str, Command],
        settings: Mapping[str, Setting],
        reasons: Mapping[str, str],
        silent: Collection[str],
    ) -> set[str]:
        """Returns the links that have not taken their commands."""
        actuators, records, now = self._actuators, self._records, self._hmi.now
        batch = {link: each for link, each in commands.items() if self._may_try(link, each, link in silent)}
        if not batch or (plan_id := self._plan_in_force()) is None:
            return set(commands)
        for pumps in actuators.counted.values():  # a count stands for all of its station's pumps
            if batch.keys() & pumps:
                batch |= {pump: settings.get(pump, CLOSED) for pump in pumps}
        meant = {link: settings.get(link, CLOSED) for link in batch}
        ids = {
            link: records.record_intent(
                now, link, self._tags.get(link, link), meant[link], _reason(reasons.get(link, "plan"), command), plan_id
            )
            for link, command in batch.items()
        }
        # If the service dies now, the starts that it may have caused still count.
        records.remember("duty", actuators.log.duty.after(Setpoint(now, *write) for write in meant.items()).to_json())
        actuators.begin_write(batch)
        try:
            results = await self._link.write(batch)
        finally:
            actuators.end_write(batch)
        for result in results:
            self._take(result, ids[result.link], meant[result.link], now, result.link in silent)
        records.remember("duty", actuators.log.duty.to_json())
        return commands.keys() - {result.link for result in results if _is_taken(result)}

    def _take(self, result: WriteResult, write_id: str, setting: Setting, now: float, silent: bool) -> None:
        actuators, link, read_back, detail = self._actuators, result.link, result.read_back, result.detail
        if isinstance(read_back, LevelPair):
            detail = "; ".join(filter(None, [detail, f"the tags hold {_in_words(read_back)}"]))
            read_back = None
        self._records.record_read_back(write_id, now, result.outcome, read_back, detail)
        if _is_taken(result) and link not in actuators.local:
            actuators.wrote(now, result, setting)
        if not silent and result.outcome != "pending":
            trouble = None if _is_taken(result) else f"the write to {link} failed ({result.detail})"
            self._alarms.follow(now, "write", link, trouble, f"{link} takes writes again", "warning")
            actuators.faults.suspect(now, link, "write", trouble, actuators.log.duty.settings.get(link, CLOSED))

    def _may_try(self, link: str, command: Command, silent: bool) -> bool:
        now = self._hmi.now
        tried, count, when = self._tries.get(link, (command, 0, now))
        pause = _SILENT_RETRY_EVERY if silent else _RETRY_EVERY
        if tried == command and count >= _QUICK_TRIES and 0 <= now - when < pause:
            return False
        self._tries[link] = command, count * (tried == command) + 1, now
        return True


def _is_taken(result: WriteResult) -> bool:
    return result.outcome in ("applied", "pending")


def _reason(reason: str, command: Command) -> str:
    return f"{reason}; {_in_words(command)}" if isinstance(command, LevelPair) else reason


def _in_words(pair: LevelPair) -> str:
    return f"start under {pair.start:.2f} m, stop over {pair.stop:.2f} m"
