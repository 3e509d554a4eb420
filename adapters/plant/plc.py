"""The plant's PLCs: each obeys the service while its heartbeat runs, and the network file's controls when it stops."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from adapters.plant.local_logic import LocalLogic
from adapters.plant.simulation import HALF_SECOND, Plant
from domain.actuator import Setting
from domain.commands import Command, LevelPair
from domain.site import Site
from hydraulics.simulator import VERIFY_STEP


@dataclass
class _Watchdog:
    links: tuple[str, ...]
    silence: float = 0.0
    counting: bool = False  # whether the server has seen its heartbeat lately


class Plc:
    """The PLCs of all of a plant's actuators.

    Parameters
    ----------
    watchdog : float or None
        The seconds without a heartbeat after which a PLC takes over. With None, a link obeys from its first write on.
    site : Site, optional
        It gives the stations, and the actuators that take start and stop levels.
    heartbeats : mapping, optional
        The name of each link's heartbeat. By default they share one. A link whose heartbeat is None has no watchdog.
    command_delay : float
        The seconds that a command, or the start or the end of a heartbeat, takes to arrive.
    """

    def __init__(
        self,
        plant: Plant,
        watchdog: float | None,
        site: Site | None = None,
        heartbeats: Mapping[str, str | None] | None = None,
        command_delay: float = 0.0,
    ) -> None:
        self._plant, self._watchdog_timeout, self._delay = plant, watchdog, command_delay
        names = {link: (heartbeats or {}).get(link, "") for link in plant.actuators if watchdog is not None}
        self._watchdogs = {
            name: _Watchdog(tuple(link for link in names if names[link] == name))
            for name in dict.fromkeys(names.values())
            if name is not None
        }
        self._watched = {link for each in self._watchdogs.values() for link in each.links}
        self._logic = LocalLogic(plant, site or Site())
        self._waiting: dict[str, Setting] = {}  # written ahead of the first beat
        self._in_transit: deque[tuple[float, Callable[[], None]]] = deque()
        self._sent: dict[str, tuple[float, Command]] = {}  # each link's last command, and when it arrives
        self.supervised: set[str] = set()  # the links that obey the service
        self.local: frozenset[str] = frozenset()
        self.unreachable: frozenset[str] = frozenset()  # links whose outstation hears neither command nor heartbeat

    @property
    def in_charge(self) -> bool:
        """Whether the file's controls run every actuator."""
        return not self.supervised

    def setpoints(self) -> dict[str, Setting]:
        """The settings that have arrived. They track the PLC's own commands, so that taking over is bumpless."""
        return self._plant.settings() | self._plant.commands | self._waiting

    def level_pairs(self) -> dict[str, LevelPair]:
        """The start and stop levels that have arrived."""
        return dict(self._logic.level_pairs)

    def in_transit(self) -> dict[str, Command]:
        """The last command to each link, where it has yet to arrive."""
        return {link: command for link, (arrival, command) in self._sent.items() if arrival > self._plant.time}

    def write(self, link: str, command: Command) -> None:
        self._sent[link] = self._plant.time + self._delay, command
        for watchdog in self._watchdogs.values():
            if link in watchdog.links and not watchdog.counting:
                watchdog.silence = 0.0
        self._send(partial(self._obey, link, command))

    def write_count(self, station: str, count: int) -> None:
        """Run this many of a station's pumps. The PLC chooses which."""
        self._send(partial(self._obey_count, station, count))

    def beat(self, heartbeat: str | None = None) -> None:
        """Hear one heartbeat, or all."""
        for name, watchdog in self._watchdogs.items():
            if heartbeat in (None, name):
                watchdog.silence = 0.0
                if not watchdog.counting:
                    watchdog.counting = True
                    self._send(partial(self._take, watchdog.links))

    def wait(self, seconds: float) -> None:
        """Take over wherever the silence so far is too long, and then count this much more of it."""
        for watchdog in self._watchdogs.values():
            if self._watchdog_timeout is not None and watchdog.silence > self._watchdog_timeout:
                if watchdog.counting:
                    watchdog.counting = False
                    self._send(partial(self._release, watchdog.links))
                elif not self._in_transit:
                    self._waiting = {link: s for link, s in self._waiting.items() if link not in watchdog.links}
            watchdog.silence += seconds

    def advance_to(self, time: float) -> None:
        """Run the plant on, with each command as it arrives, and with the PLC's own switching on levels."""
        plant = self._plant
        while True:
            while self._in_transit and self._in_transit[0][0] < plant.time + HALF_SECOND:
                _, arrive = self._in_transit.popleft()
                arrive()
            self._follow_levels()
            if plant.time >= time - HALF_SECOND:
                return
            stops = [time]
            if self._in_transit:
                next_arrival, _ = self._in_transit[0]
                stops.append(next_arrival)
            if self._logic.level_pairs:
                stops.append(plant.time + VERIFY_STEP)
            plant.advance_to(min(stops))

    def switch_to_local(self, links: Iterable[str]) -> None:
        """Put these links, and no others, on local: they follow the file's controls, and ignore writes."""
        returning, self.local = self.local - set(links), frozenset(links)
        self._plant.hand_back(self.local)
        self._take(returning & self.supervised)

    def cut_off(self, links: Iterable[str]) -> None:
        """Cut the line to these links' outstations, and reconnect the rest. A PLC with a watchdog then takes over."""
        before, self.unreachable = self.unreachable, frozenset(links)
        returning = before - self.unreachable
        self._release(self.unreachable & self._watched)
        self._take(link for each in self._watchdogs.values() if each.counting for link in returning & {*each.links})

    def _send(self, arrive: Callable[[], None]) -> None:
        if self._delay:
            self._in_transit.append((self._plant.time + self._delay, arrive))
        else:
            arrive()

    def _obey(self, link: str, command: Command) -> None:
        if link in self.local or link in self.unreachable:
            return
        if link not in self._watched:
            self.supervised.add(link)
        if isinstance(command, LevelPair):
            self._logic.level_pairs[link] = command
            self._follow_levels()
        elif link in self.supervised:
            self._plant.command(link, command)
        else:
            self._waiting[link] = command

    def _obey_count(self, station: str, count: int) -> None:
        for link, setting in self._logic.pumps_for(station, count, self.setpoints(), self.local).items():
            self._obey(link, setting)

    def _follow_levels(self) -> None:
        for link, setting in self._logic.switches(self.supervised - self.local).items():
            self._plant.command(link, setting)

    def _take(self, links: Iterable[str]) -> None:
        setpoints = self.setpoints()
        for link in [link for link in links if link not in self.unreachable]:
            self.supervised.add(link)
            self._waiting.pop(link, None)
            if link not in self.local:
                self._plant.command(link, setpoints[link])
        self._follow_levels()

    def _release(self, links: Iterable[str]) -> None:
        links = set(links)
        self.supervised -= links
        self._waiting = {link: setting for link, setting in self._waiting.items() if link not in links}
        self._plant.hand_back(sorted(links))
