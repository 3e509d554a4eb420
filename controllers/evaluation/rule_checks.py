"""How near a run comes to each operating rule, and whether it keeps it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from controllers.evaluation.metering import integrals, interval_means, pump_mask
from controllers.evaluation.rule_measures import counted_flow, daily_volumes, level_band, production_changes
from domain.actuator import Setpoint, is_running
from domain.clock import DAY
from domain.plan import Violation, ViolationKind
from domain.problem import Problem
from domain.rules import POWER_INTERVAL, Turnover
from domain.text import counted
from domain.window import in_force
from hydraulics.network import Network
from hydraulics.replay import Replay

# What counts as within a rule:
POWER_TOLERANCE = 0.008  # of the cap
_POWER_RESOLUTION = 0.05  # kW, on top of that
VOLUME_TOLERANCE = 0.004  # of the limit
_VOLUME_RESOLUTION = 0.01  # m3, on top of that
_LEVEL_TOLERANCE = 0.009  # of the tank's range
_STEP_TOLERANCE = 0.01  # of the largest step
_TIME_TOLERANCE = 1  # s


@dataclass(frozen=True)
class RuleCheck:
    """One limit of one rule, at the moment when the run is nearest to it or furthest past it."""

    kind: ViolationKind
    rule: str
    time: float
    value: float
    limit: float
    kept: bool
    asked: str  # the limit in words, such as "at most 90 kW"
    reached: str  # and the value

    def violation(self, timezone: str) -> Violation:
        clock = datetime.fromtimestamp(self.time, ZoneInfo(timezone))
        message = f"{self.rule} is not kept: {self.reached}, where it asks for {self.asked} ({clock:%a %d %b, %H:%M})"
        return Violation(self.kind, self.rule, float(self.time), float(self.value), float(self.limit), message)


def power_allowed(max_kw: float) -> float:
    return max_kw * (1 + POWER_TOLERANCE) + _POWER_RESOLUTION


def check_rules(network: Network, problem: Problem, setpoints: Sequence[Setpoint], replay: Replay) -> list[RuleCheck]:
    """Check a replay against every operating rule but water age, which needs a run of its own.

    Parameters
    ----------
    network : Network
        The network that was replayed.
    problem : Problem
        It gives the rules, and what has counted towards them before the run.
    setpoints : sequence of Setpoint
        The commands.
    replay : Replay
        Their run. It must hold the flows of `Limits.flow_links`.

    Returns
    -------
    list of RuleCheck
        One for each limit of each rule. A limit that does not apply at any time of the run has none.
    """
    if not problem.limits.rules:
        return []
    checks = _power, _volumes, _levels, _interlocks, _start_gaps
    found = [each for check in checks for each in check(network, problem, replay)]
    return [*found, *_production(problem, setpoints, replay)]


def _power(network: Network, problem: Problem, replay: Replay) -> Iterator[RuleCheck]:
    for cap in problem.limits.power_caps:
        power = replay.pump_power[:, pump_mask(network, cap.pumps)].sum(axis=1)
        starts, means = interval_means(replay.times, power, POWER_INTERVAL, 0, problem.state.drawn_kwh.get(cap.name))
        if (during := cap.covers(starts, problem.timezone)).any():
            worst = np.where(during, means, -np.inf).argmax()
            kw, time = float(means[worst]), max(starts[worst], replay.start)
            kept = kw <= power_allowed(cap.max_kw)
            yield RuleCheck("power", cap.name, time, kw, cap.max_kw, kept, f"at most {cap.max_kw:g} kW", f"{kw:.1f} kW")


def _volumes(network: Network, problem: Problem, replay: Replay) -> Iterator[RuleCheck]:
    days = daily_volumes(network, problem)
    for rule in dict.fromkeys(day.rule for day in days):
        own, flow = [day for day in days if day.rule == rule], counted_flow(network, replay, rule)
        m3 = integrals(replay.times, flow, np.array([own[0].start, *(day.end for day in own)]))
        m3[0] += own[0].before
        kind: ViolationKind = "turnover" if isinstance(rule, Turnover) else "volume"
        for word, sign, limits in (
            ("at least", -1, np.array([day.least or -math.inf for day in own])),
            ("at most", 1, np.array([day.most for day in own])),
        ):
            excess = sign * (m3 - limits)
            if np.isfinite(limit := limits[worst := excess.argmax()]):
                kept = bool(excess[worst] <= VOLUME_TOLERANCE * limit + _VOLUME_RESOLUTION)
                asked = f"{word} {limit:,.0f} m3 {'out ' * (kind == 'turnover')}in the day"
                yield RuleCheck(
                    kind, rule.name, own[worst].end - 1, m3[worst], limit, kept, asked, f"{m3[worst]:,.0f} m3"
                )


def _levels(network: Network, problem: Problem, replay: Replay) -> Iterator[RuleCheck]:
    start, end = replay.times[[0, -1]].tolist()
    for rule in problem.limits.level_windows:
        during = in_force((rule.window,), start, end, problem.timezone)
        times = np.union1d(replay.times, during.changes(start, end))
        times = times[((during.at(times) > 0) & (times < end)) | ((during.at(times - 1) > 0) & (times > start))]
        for k, tank in enumerate(network.tanks if len(times) else ()):
            if tank.id not in rule.tanks:
                continue
            levels, span = np.interp(times, replay.times, replay.tank_levels[:, k]), tank.max_level - tank.min_level
            low, high = level_band(rule, tank.min_level, tank.max_level)
            for word, sign, limit, share in (("at least", -1, low, rule.low), ("at most", 1, high, rule.high)):
                if math.isfinite(limit):
                    level = levels[worst := (sign * levels).argmax()]
                    kept = bool(sign * (level - limit) <= _LEVEL_TOLERANCE * span)
                    reached = f"{tank.id} at {(level - tank.min_level) / (span or 1):z.0%}"
                    yield RuleCheck(
                        "level-rule", rule.name, times[worst], level, limit, kept, f"{word} {share:.0%}", reached
                    )


def _interlocks(network: Network, problem: Problem, replay: Replay) -> Iterator[RuleCheck]:
    for rule in problem.limits.interlocks:
        running = replay.pump_running[:, pump_mask(network, rule.pumps)].sum(axis=1)
        count, most = int(running.max()), rule.max_running
        words = f"at most {most} at once", f"{counted(count, 'pump')} running"
        yield RuleCheck("interlock", rule.name, replay.times[running.argmax()], count, most, count <= most, *words)


def _start_gaps(network: Network, problem: Problem, replay: Replay) -> Iterator[RuleCheck]:
    state = problem.state
    for rule in problem.limits.start_gaps:
        mask = pump_mask(network, rule.pumps)
        pumps, running = [pump.id for pump in network.pumps if pump.id in rule.pumps], replay.pump_running[:, mask]
        known = state.settings if problem.closed_loop else {}
        before = [is_running(known[pump]) if pump in known else on for pump, on in zip(pumps, running[0], strict=True)]
        starts = replay.times[np.nonzero(running & ~np.vstack([before, running[:-1]]))[0]].tolist()
        past = [time for pump in pumps for time in state.starts.get(pump, ()) if problem.closed_loop]
        yield from _least_gap("start-gap", rule.name, [*sorted(past)[-1:], *starts], rule.min_gap, "starts")


def _production(problem: Problem, setpoints: Sequence[Setpoint], replay: Replay) -> Iterator[RuleCheck]:
    state = problem.state
    for rule in problem.limits.production:
        changes = production_changes(rule, setpoints, replay, state.settings if problem.closed_loop else {})
        times, past = [time for time, _ in changes], sorted(state.production_changes.get(rule.name, ()))
        if (most := rule.max_changes_per_day) is not None:
            every, own = np.array([*past, *times]), np.array(times)
            if problem.closed_loop:
                counts = np.searchsorted(every, own, "right") - np.searchsorted(every, own - DAY, "right")
            else:
                days = (own - replay.start) // DAY
                counts = np.arange(1, len(own) + 1) - np.searchsorted(days, days)
            count, time = max(zip(counts.tolist(), times, strict=True), default=(0, replay.start))
            words = f"at most {counted(most, 'change')} a day", counted(count, "change")
            yield RuleCheck("production", rule.name, time, count, most, count <= most, *words)
        if rule.min_gap:
            yield from _least_gap("production", rule.name, [*past[-1:], *times], rule.min_gap, "changes")
        if math.isfinite(rule.max_step):
            step, time = max(((abs(step), time) for time, step in changes), default=(0.0, replay.start))
            kept = step <= rule.max_step * (1 + _STEP_TOLERANCE)
            words = f"steps of at most {1000 * rule.max_step:g} L/s", f"a step of {1000 * step:.1f} L/s"
            yield RuleCheck("production", rule.name, time, step, rule.max_step, kept, *words)


def _least_gap(kind: ViolationKind, rule: str, times: list[float], least: float, what: str) -> Iterator[RuleCheck]:
    if len(times) > 1:
        gap, time = min(zip(np.diff(times).tolist(), times[1:], strict=True))
        words = f"at least {least / 60:g} min between {what}", f"{what} {gap / 60:.1f} min apart"
        yield RuleCheck(kind, rule, time, gap, least, gap >= least - _TIME_TOLERANCE, *words)
