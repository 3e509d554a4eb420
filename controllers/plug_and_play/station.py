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
_TRIED = 0.4 * HOUR  # of running, after which a stage counts as known
_ONE_MORE = 0.7  # of a running pump's flow: what a further one is assumed to add, until it has been tried
_FADING = 12 * HOUR  # of running


def stage_settings(wiring: TagRoles, problem: Problem) -> list[dict[str, Setting]]:
    """From stopped to flat out. Pumps join in duty order, as far as holds and their start limits let them."""
    if wiring.drive:
        return [{wiring.drive.link: flow or CLOSED} for flow in _drive_flows(wiring)]
    soon = problem.start + problem.period
    holds = [hold for hold in problem.limits.holds if hold.start < soon and hold.end > problem.start]
    held = {hold.link: -1 if is_running(hold.setting) else 1 for hold in holds}

    def rank(pump: str) -> tuple[int, float]:
        duty = StartLimits.of(problem, [pump])
        ready = problem.start if duty.running else max(duty.next_start(duty.past_starts, duty.switched_at), soon)
        return held.get(pump, 0), ready

    order = sorted(wiring.pumps, key=rank)
    return [{pump: OPEN if pump in order[:count] else CLOSED for pump in order} for count in range(len(order) + 1)]


def mode_of(wiring: TagRoles, running: Iterable[bool], flow: float) -> int:
    """A number for how the station runs: a bit for each pump, or a drive's nearest stage. 0 is stopped."""
    pumps = sum(1 << bit for bit, runs in enumerate(running) if runs)
    if not wiring.drive or not pumps:
        return pumps
    return 1 + int(np.abs(np.array(_drive_flows(wiring)[1:]) - flow).argmin())


def mode_at(wiring: TagRoles, settings: Mapping[str, Setting]) -> int:
    chosen = [settings.get(pump, CLOSED) for pump in wiring.pumps]
    flow = wiring.drive.high if wiring.drive else 0.0
    return mode_of(wiring, map(is_running, chosen), flow if isinstance(chosen[0], str) else chosen[0])


def _drive_flows(wiring: TagRoles) -> list[float]:
    assert wiring.drive
    least = wiring.drive.low or _LEAST_FLOW * wiring.drive.high
    return [0.0, *np.unique(np.linspace(least, wiring.drive.high, _DRIVE_STAGES)).tolist()]


@dataclass
class Duties:
    """By mode, sums that fade as it runs: seconds, m3, and the kJ that reached the water and that were metered."""

    sums: dict[int, list[float]] = field(default_factory=dict)

    def add(self, mode: int, seconds: float, flow: float, head: float, power: float) -> None:
        work = [KW_PER_FLOW_AND_HEAD * flow * head, power] if head > 0 and power > 0 else [0.0, 0.0]
        before = np.array(self.sums.get(mode, [0.0] * 4)) * exp(-seconds / _FADING)
        self.sums[mode] = (before + seconds * np.array([1.0, flow, *work])).tolist()

    def tried(self, mode: int) -> bool:
        return mode in self.sums and self.sums[mode][0] >= _TRIED

    def flow(self, pumps: int) -> float | None:
        """m3/s of these on/off pumps together; failing that, of any set of as many, or guessed from one fewer."""
        count = pumps.bit_count()
        for fewer in (0, 1):
            alike = [mode for mode in self.sums if mode.bit_count() == count - fewer and self.tried(mode)]
            if seen := [self.sums[mode] for mode in ([pumps] if pumps in alike else alike)]:
                flow = sum(sums[1] for sums in seen) / sum(sums[0] for sums in seen)
                return flow * (1 + fewer * _ONE_MORE / (count - fewer))
        return None

    def efficiency(self, mode: int, unmetered: float) -> float:
        """From wire to water. A mode that has not been metered is taken to be like the others."""
        metered = {key: sums for key, sums in self.sums.items() if sums[3] > 0 and self.tried(key)}
        seen = [metered[mode]] if mode in metered else [*metered.values()]
        return sum(sums[2] for sums in seen) / sum(sums[3] for sums in seen) if seen else unmetered
