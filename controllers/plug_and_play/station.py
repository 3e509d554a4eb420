"""The station's stages, and what each has been seen to deliver."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import exp

import numpy as np

from controllers.plug_and_play.tag_roles import TagRoles
from controllers.scheduling.start_limits import StartLimits
from domain.actuator import CLOSED, OPEN, Setting, is_running
from domain.clock import HOUR
from domain.problem import Problem
from hydraulics.equipment import KW_PER_FLOW_AND_HEAD

_DRIVE_STAGES = 6
_LEAST_FLOW = 0.1  # of a drive's greatest, where the site gives no `min`
_MIN_TRIAL_TIME = 0.4 * HOUR  # s of running, after which a stage counts as known
_EXTRA_PUMP_SHARE = 0.7  # of a running pump's flow: what a further one is assumed to add, until it has been tried
_FORGETTING_TIME = 12 * HOUR  # s of running in which a mode's sums fall to 1/e
_SECONDS, _VOLUME, _WATER_ENERGY, _METERED_ENERGY = range(4)  # the places of a mode's sums


def stage_settings(roles: TagRoles, problem: Problem) -> list[dict[str, Setting]]:
    """The settings of each stage, from stopped to full flow. Pumps join in duty order, holds and starts allowing."""
    if roles.drive:
        return [{roles.drive.link: flow or CLOSED} for flow in _drive_flows(roles)]
    soon = problem.start + problem.period
    holds = [hold for hold in problem.limits.holds if hold.start < soon and hold.end > problem.start]
    held = {hold.link: -1 if is_running(hold.setting) else 1 for hold in holds}

    def rank(pump: str) -> tuple[int, float]:
        start_limits = StartLimits.of(problem, [pump])
        ready = (
            problem.start
            if start_limits.running
            else max(start_limits.next_start(start_limits.past_starts, start_limits.switched_at), soon)
        )
        return held.get(pump, 0), ready

    order = sorted(roles.pumps, key=rank)
    return [{pump: OPEN if pump in order[:count] else CLOSED for pump in order} for count in range(len(order) + 1)]


def mode_of(roles: TagRoles, running: Iterable[bool], flow: float) -> int:
    """A number for how the station runs: a bit for each pump, or a drive's nearest stage. 0 is stopped."""
    pumps = sum(1 << bit for bit, runs in enumerate(running) if runs)
    if not roles.drive or not pumps:
        return pumps
    return 1 + int(np.abs(np.array(_drive_flows(roles)[1:]) - flow).argmin())


def mode_at(roles: TagRoles, settings: Mapping[str, Setting]) -> int:
    chosen = [settings.get(pump, CLOSED) for pump in roles.pumps]
    flow = roles.drive.high if roles.drive else 0.0
    return mode_of(roles, map(is_running, chosen), flow if isinstance(chosen[0], str) else chosen[0])


def _drive_flows(roles: TagRoles) -> list[float]:
    assert roles.drive
    least = roles.drive.low or _LEAST_FLOW * roles.drive.high
    return [0.0, *np.unique(np.linspace(least, roles.drive.high, _DRIVE_STAGES)).tolist()]


@dataclass
class ModeStatistics:
    """By mode, sums that fade as it runs: seconds, m3, and the kJ that reached the water and that were metered."""

    sums: dict[int, list[float]] = field(default_factory=dict)

    def add(self, mode: int, seconds: float, flow: float, head: float, power: float) -> None:
        """Add a steady interval to a mode's exponentially weighted sums.

        Parameters
        ----------
        mode : int
            The station's mode, from `mode_of`.
        seconds, flow, head, power : float
            The interval's length in s, and its means in m3/s, m and kW. Energy counts only if head and power are both
            positive.
        """
        work = [KW_PER_FLOW_AND_HEAD * flow * head, power] if head > 0 and power > 0 else [0.0, 0.0]
        before = np.array(self.sums.get(mode, [0.0] * 4)) * exp(-seconds / _FORGETTING_TIME)
        self.sums[mode] = (before + seconds * np.array([1.0, flow, *work])).tolist()

    def tried(self, mode: int) -> bool:
        return mode in self.sums and self.sums[mode][_SECONDS] >= _MIN_TRIAL_TIME

    def flow(self, pumps: int) -> float | None:
        """m3/s of these on/off pumps together; failing that, of any set of as many, or guessed from one fewer."""
        count = pumps.bit_count()
        for fewer in (0, 1):
            alike = [mode for mode in self.sums if mode.bit_count() == count - fewer and self.tried(mode)]
            if seen := [self.sums[mode] for mode in ([pumps] if pumps in alike else alike)]:
                flow = sum(sums[_VOLUME] for sums in seen) / sum(sums[_SECONDS] for sums in seen)
                return flow * (1 + fewer * _EXTRA_PUMP_SHARE / (count - fewer))
        return None

    def efficiency(self, mode: int, unmetered: float) -> float:
        """From wire to water. A mode that has not been metered is taken to be like the others."""
        metered = {key: sums for key, sums in self.sums.items() if sums[_METERED_ENERGY] > 0 and self.tried(key)}
        seen = [metered[mode]] if mode in metered else [*metered.values()]
        return (
            sum(sums[_WATER_ENERGY] for sums in seen) / sum(sums[_METERED_ENERGY] for sums in seen)
            if seen
            else unmetered
        )
