"""What a network file does by elapsed time: its `AT TIME` controls, and its rules on `SYSTEM TIME`.

A study runs them once, as EPANET does. At a live site they repeat, in a cycle of whole days, afresh each Monday.
"""

import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

from domain.actuator import OPEN, Setting
from domain.clock import DAY, WEEK
from hydraulics import toolkit as en
from hydraulics.network import Network
from hydraulics.network_reader import action_setting, rule_actions, to_setting

_OR = 3  # EPANET's code for a premise that begins with OR
_JUST_AFTER = 0.5  # s; EPANET's times are whole seconds
_RELATIONS = {
    en.R_EQ: operator.eq, en.R_IS: operator.eq, en.R_NE: operator.ne, en.R_NOT: operator.ne, en.R_LE: operator.le,
    en.R_GE: operator.ge, en.R_LT: operator.lt, en.R_BELOW: operator.lt, en.R_GT: operator.gt, en.R_ABOVE: operator.gt,
}  # fmt: skip


@dataclass(frozen=True)
class _TimeRule:
    """A rule that asks about nothing but `SYSTEM TIME`."""

    premises: Sequence[tuple[int, int, int]]  # how it joins those before it, its relation, and its second
    then: Mapping[str, Setting]
    otherwise: Mapping[str, Setting]
    priority: float

    def actions(self, second: float) -> Mapping[str, Setting]:
        """As in EPANET, OR binds tighter than AND."""
        holds = True
        for joint, relation, value in self.premises:
            if joint != _OR and not holds:
                break
            holds = (joint == _OR and holds) or _RELATIONS[relation](second, value)
        return self.then if holds else self.otherwise


class FileTimers:
    """`controls` and `premises` are the enabled ones, as EPANET gives them. Times are seconds of the file's run."""

    def __init__(
        self, p: Any, network: Network, controls: Collection[Sequence], premises: Mapping[tuple[int, int], Sequence]
    ) -> None:
        self._network = network
        self._timers: list[tuple[int, str, Setting]] = []
        self._clock_timers: list[tuple[int, str, Setting]] = []
        others: set[str] = set()  # links that something else acts on too
        for kind, number, value, _, when in controls:
            link = network.link_ids[number - 1]
            firing = round(when), link, to_setting(network.kind_of(link), value, network.units)
            if kind == en.TIMER:
                self._timers.append(firing)
                continue
            others.add(link)
            if kind == en.TIMEOFDAY:
                self._clock_timers.append(firing)
        by_rule: dict[int, list[Sequence]] = {}
        for (rule, _), premise in premises.items():
            by_rule.setdefault(rule, []).append(premise)
        rules = []
        for rule, own in by_rule.items():
            if all(variable == en.R_TIME for _, _, _, variable, *_ in own):
                rules.append(self._read_rule(p, rule, own))
            else:
                others.update(network.link_ids[link - 1] for link, *_ in rule_actions(p, rule))
        self._rules = sorted(rules, key=lambda rule: rule.priority, reverse=True)
        ruled = {link for rule in rules for link in (*rule.then, *rule.otherwise)}
        self.links = frozenset({link for _, link, _ in self._timers} | ruled) - others  # that elapsed time alone sets
        times = [when for when, *_ in self._timers]
        times += [round(value) for _, _, _, variable, _, _, value in premises.values() if variable == en.R_TIME]
        # Many files are saved with a shorter duration than their timers were written for.
        length = max([network.duration, 1, *(when for when in times if when <= WEEK)])
        self._cycle = min(ceil(length / DAY) * DAY, WEEK) if network.repeats and times else None

    def cycle_start(self, second: int) -> int:
        """When the timers last began to count from 0."""
        return second - second % WEEK % self._cycle if self._cycle else 0

    def cycle_end(self, second: int) -> int | None:
        """When they next do, if ever."""
        return min(self.cycle_start(second) + self._cycle, (second // WEEK + 1) * WEEK) if self._cycle else None

    def settings(self, second: int, taken: Collection[str]) -> dict[str, Setting]:
        """What has fired before this second, and left its link at. Rules that act on a `taken` link are set aside."""
        start, start_clock = self.cycle_start(second), self._network.start_clock
        fired = [(second - (start_clock + second - when) % DAY, link, to) for when, link, to in self._clock_timers]
        if start:
            before = self.cycle_start(start - 1)
            earlier = (firing for firing in self._timers if firing[0] <= start - before and firing[1] not in self.links)
            fired += [(before + when, link, to) for when, link, to in earlier]
        fired += [(start + when, link, to) for when, link, to in (*self._rule_firings(taken), *self._timers)]
        return {link: setting for when, link, setting in sorted(fired, key=lambda f: f[0]) if 0 <= when < second}

    def settings_at_cycle_start(self, second: int, taken: Collection[str]) -> dict[str, Setting]:
        """What changes if a cycle begins at this second: links that time alone sets start as the file starts them."""
        if not self._cycle or self.cycle_start(second) != second:
            return {}
        resting = {link for rule in self._rules if not _acts(rule, taken) for link in (*rule.then, *rule.otherwise)}
        settings = {link: setting for when, link, setting in self._timers if when == self._cycle and second}
        settings |= {link: self._network.initial_settings.get(link, OPEN) for link in sorted(self.links - resting)}
        settings |= {link: setting for when, link, setting in self._rule_firings(taken) if not when}
        return {link: setting for link, setting in settings.items() if link not in taken}

    def _rule_firings(self, taken: Collection[str]) -> Iterator[tuple[int, str, Setting]]:
        """In order. Of two rules that act on one link at once, the one that wins comes last."""
        rules = [rule for rule in reversed(self._rules) if _acts(rule, taken)]
        for when in sorted({0, *(value for rule in rules for *_, value in rule.premises)}) if rules else ():
            for moment in (when or _JUST_AFTER, when + _JUST_AFTER):  # EPANET tries no rule at second 0
                yield from ((when, *action) for rule in rules for action in rule.actions(moment).items())

    def _read_rule(self, p: Any, rule: int, premises: Sequence[Sequence]) -> _TimeRule:
        network, (_, thens, _, priority) = self._network, en.getrule(p, rule)
        actions = [
            (network.link_ids[link - 1], action_setting(p, link, status, value, network.units))
            if status != en.R_IS_ACTIVE  # on which EPANET does nothing
            else None
            for link, status, value in rule_actions(p, rule)
        ]
        times = [(joint, relation, round(value)) for joint, _, _, _, relation, _, value in premises]
        return _TimeRule(times, dict(filter(None, actions[:thens])), dict(filter(None, actions[thens:])), priority)


def _acts(rule: _TimeRule, taken: Collection[str]) -> bool:
    return not any(link in taken for link in (*rule.then, *rule.otherwise))
