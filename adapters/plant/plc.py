"""The plant's PLC: it obeys the service while the heartbeat runs, and the network file's controls when it stops."""

from collections.abc import Iterable

from adapters.plant.simulation import Plant
from domain.actuator import Setting


class Plc:
    """`watchdog` is the longest silence that it puts up with. With None, a link obeys from its first write on."""

    def __init__(self, plant: Plant, watchdog: float | None) -> None:
        self._plant, self._watchdog = plant, watchdog
        self.in_charge = True  # whether the file's controls run the actuators
        self.local: frozenset[str] = frozenset()
        self._silence = 0.0
        self._waiting: dict[str, Setting] = {}  # written ahead of the first beat

    def setpoints(self) -> dict[str, Setting]:
        """What the actuators' tags hold. They track the PLC's own commands, so that taking over is bumpless."""
        return self._plant.settings() | self._plant.commands | self._waiting

    def write(self, link: str, setting: Setting) -> None:
        if link in self.local:
            return
        if self.in_charge and self._watchdog is not None:
            self._waiting[link], self._silence = setting, 0.0
        else:
            self.in_charge = False
            self._plant.command(link, setting)

    def beat(self) -> None:
        self._silence = 0.0
        if self.in_charge:
            self.in_charge = False
            self._take(self._plant.actuators)

    def wait(self, seconds: float) -> None:
        """Take over if the silence so far is too long, and then count this much more of it."""
        if self._watchdog is not None and self._silence > self._watchdog:
            self.in_charge, self._waiting = True, {}
            self._plant.hand_back()
        self._silence += seconds

    def switch_to_local(self, links: Iterable[str]) -> None:
        """Put these links, and no others, on local: they follow the file's controls, and ignore writes."""
        returning, self.local = self.local - set(links), frozenset(links)
        self._plant.hand_back(self.local)
        if not self.in_charge:
            self._take(returning)

    def _take(self, links: Iterable[str]) -> None:
        setpoints, self._waiting = self.setpoints(), {}
        for link in links:
            if link not in self.local:
                self._plant.command(link, setpoints[link])
