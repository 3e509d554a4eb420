"""The network file's own controls, rules and speed patterns: moved in time, and set aside for chosen links."""

from collections.abc import Callable, Iterable

from domain.actuator import Setting
from domain.clock import DAY
from hydraulics import toolkit as en
from hydraulics.file_timers import FileTimers
from hydraulics.network import Network
from hydraulics.network_reader import rule_actions
from hydraulics.project import Project
from hydraulics.zero_settings import mark_zero_settings

_NEVER = 2_000_000_000  # s


class FileControls:
    def __init__(self, project: Project, network: Network) -> None:
        self._p = p = project.handle
        self._network = network
        mark_zero_settings(p, network)

        def enabled(getter: Callable, count: int) -> list[int]:
            return [k for k in range(1, en.getcount(p, count) + 1) if getter(p, k)]

        self._controls = {k: en.getcontrol(p, k) for k in enabled(en.getcontrolenabled, en.CONTROLCOUNT)}
        rules = enabled(en.getruleenabled, en.RULECOUNT)
        self._rule_links = {k: {network.link_ids[action[0] - 1] for action in rule_actions(p, k)} for k in rules}
        self._premises = {(k, j): en.getpremise(p, k, j) for k in rules for j in range(1, en.getrule(p, k)[0] + 1)}
        self._speed_patterns = {
            pump: en.getlinkvalue(p, network.link_index[pump] + 1, en.LINKPATTERN) for pump in network.speed_patterned
        }
        self._grades = {k: self._elevation(node) + level for k, (*_, node, level) in self._controls.items()}
        self.timers = FileTimers(p, network, self._controls.values(), self._premises)
        self.cycle_end = self.timers.cycle_end(0)
        self._origin = 0  # the second of the file's run that is EPANET's second 0
        self._offset = 0  # and what the timers then count
        self.taken: frozenset[str] = frozenset()

    def take(self, links: Iterable[str]) -> None:
        """Set aside all that acts on these links, and restore the rest. A rule goes whole, as it cannot be split."""
        links = frozenset(links)
        if links == self.taken:
            return
        self.taken = links
        self._write_controls()
        for rule, acted_on in self._rule_links.items():
            en.setruleenabled(self._p, rule, int(links.isdisjoint(acted_on)))
        for pump, pattern in self._speed_patterns.items():
            en.setlinkvalue(
                self._p, self._network.link_index[pump] + 1, en.LINKPATTERN, 0 if pump in links else pattern
            )

    def start_at(self, model_second: int) -> None:
        """Make EPANET's second 0 this second of the file's run."""
        if model_second != self._origin:
            self._origin = model_second
            en.settimeparam(self._p, en.PATTERNSTART, self._network.pattern_start + model_second)
            en.settimeparam(self._p, en.STARTTIME, (self._network.start_clock + model_second) % DAY)
        self.wind_timers(model_second)

    def wind_timers(self, model_second: int) -> None:
        """Set the timers and `SYSTEM TIME` premises for the cycle that holds this second."""
        self.cycle_end = self.timers.cycle_end(model_second)
        offset = self._origin - self.timers.cycle_start(model_second)
        if offset == self._offset:
            return
        self._offset = offset
        self._write_controls(only=en.TIMER)
        for (rule, number), (*_, variable, _, _, value) in self._premises.items():
            if variable == en.R_TIME:
                en.setpremisevalue(self._p, rule, number, value - offset)

    def timed_settings(self, model_second: int) -> dict[str, Setting]:
        """What the timers, and the rules on time alone, have left their links at before this second."""
        return self.timers.settings(model_second, self.taken)

    def raise_rule_levels(self, node: int, rise: float) -> None:
        """Keep rules true to a tank whose floor has been lowered by `rise`, in the file's units."""
        scale = {en.R_LEVEL: 1.0, en.R_PRESSURE: self._network.units.length / self._network.units.pressure}
        for (rule, number), (_, owner, index, variable, _, _, value) in self._premises.items():
            if owner == en.R_NODE and index == node + 1 and variable in scale:
                en.setpremisevalue(self._p, rule, number, value + rise * scale[variable])

    def _write_controls(self, only: int | None = None) -> None:
        # A control on a junction's pressure fires even when disabled, so each is parked as a distant timer.
        for number, (kind, link, value, node, level) in self._controls.items():
            if only not in (None, kind):
                continue
            level = level - self._offset if kind == en.TIMER else self._grades[number] - self._elevation(node)
            if self._network.link_ids[link - 1] in self.taken or (kind == en.TIMER and level < 0):
                kind, node, level = en.TIMER, 0, _NEVER
            en.setcontrol(self._p, number, kind, link, value, node, level)

    def _elevation(self, node: int) -> float:
        return en.getnodevalue(self._p, node, en.ELEVATION) if node else 0.0
