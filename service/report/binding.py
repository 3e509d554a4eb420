"""The limits that a run comes up against. Easing one of these is where a further saving can come from."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controllers.evaluation.violations import pressure_limits
from domain.actuator import is_running
from domain.clock import DAY, WEEK
from hydraulics.network import LinkKind
from service.report.figures import duration, figure, moment, named
from service.report.timeline import SETTING_UNITS, link_name
from service.studies.outcome import Outcome

_NEAR_LEVEL = 0.02  # of the tank's range
_NEAR_PRESSURE = 0.5  # m
_NEAR_SHARE = 0.01  # of a flow limit, or of a setting's range
_NODES_NAMED = 5


@dataclass(frozen=True)
class BindingLimit:
    where: str
    limit: str
    reached: str


def binding_limits(outcome: Outcome) -> list[BindingLimit]:
    return [*_levels(outcome), *_pressures(outcome), *_flows(outcome), *_starts(outcome), *_ranges(outcome)]


def _when(outcome: Outcome, time: float) -> str:
    return moment(time, outcome.timezone, with_date=outcome.run.end - outcome.run.start >= WEEK)


def _levels(outcome: Outcome) -> Iterator[BindingLimit]:
    trace = outcome.run.trace
    for tank in outcome.network.tanks:
        if (levels := trace.tank_levels.get(tank.id)) is None:
            continue
        low, high = outcome.limits.level_range(tank.id, tank.min_level, tank.max_level)
        name, near = named("Tank", tank.id), _NEAR_LEVEL * (tank.max_level - tank.min_level)
        for word, limit, margins in (("Least", low, levels - low), ("Greatest", high, high - levels)):
            if margins[step := margins.argmin()] <= near:
                reached = f"{figure(levels[step], 2)} m, {_when(outcome, trace.times[step])}"
                yield BindingLimit(name, f"{word} level, {figure(limit, 2)} m", reached)
        if levels[-1] - (target := outcome.end.levels.get(tank.id, -np.inf)) <= near:
            yield BindingLimit(name, f"Level at the end, {figure(target, 2)} m", f"{figure(levels[-1], 2)} m")


def _pressures(outcome: Outcome) -> Iterator[BindingLimit]:
    if (replay := outcome.replay) is None:
        return
    lows, highs = pressure_limits(outcome.network, outcome.limits)
    for word, sign, limits, pressures, steps in (
        ("Least", 1, lows, replay.lowest_pressures, replay.lowest_steps),
        ("Greatest", -1, highs, replay.highest_pressures, replay.highest_steps),
    ):
        margins = sign * (pressures - limits)
        nodes = np.argsort(margins)[: np.count_nonzero(margins <= _NEAR_PRESSURE)]
        for node in nodes[:_NODES_NAMED]:
            reached = f"{figure(pressures[node], 1)} m, {_when(outcome, replay.times[steps[node]])}"
            yield BindingLimit(
                f"Node {outcome.network.node_ids[node]}", f"{word} pressure, {limits[node]:.1f} m", reached
            )
        if (others := len(nodes) - _NODES_NAMED) > 0:
            yield BindingLimit(f"{others} more of the nodes", f"{word} pressure", f"within {_NEAR_PRESSURE} m")


def _flows(outcome: Outcome) -> Iterator[BindingLimit]:
    if (replay := outcome.replay) is None:
        return
    for word, sign, limits in (("Least", 1, outcome.limits.min_flow), ("Greatest", -1, outcome.limits.max_flow)):
        for link in (link for link in limits if link in replay.link_flows):
            flows, limit = replay.link_flows[link], limits[link]
            margins = np.nan_to_num(sign * (flows - limit), nan=np.inf)
            if margins[step := margins.argmin()] <= _NEAR_SHARE * abs(limit):
                reached = f"{figure(1000 * flows[step])} L/s, {_when(outcome, replay.times[step])}"
                yield BindingLimit(f"Link {link}", f"{word} flow, {figure(1000 * limit)} L/s", reached)


def _starts(outcome: Outcome) -> Iterator[BindingLimit]:
    run = outcome.run
    for actuator in outcome.actuators:
        most = outcome.limits.starts_for(actuator)
        points = [point for point in run.setpoints if point.link == actuator.link and point.time < run.end]
        if not most or not points or outcome.network.kind_of(actuator.link) != LinkKind.PUMP:
            continue
        states = [is_running(point.setting) for point in points]
        repeated = run.end - run.start <= DAY  # such a day counts as if the same one came before it
        before = [states[-1 if repeated else 0], *states[:-1]]
        starts = (point.time for point, was, on in zip(points, before, states, strict=True) if on and not was)
        if (count := max(Counter((time - run.start) // DAY for time in starts).values(), default=0)) >= most:
            yield BindingLimit(link_name(outcome, actuator.link), f"Starts a day, {most}", f"{count} in a day")


def _ranges(outcome: Outcome) -> Iterator[BindingLimit]:
    run = outcome.run
    for actuator in (each for each in outcome.actuators if each.kind in SETTING_UNITS):
        what, unit, scale = SETTING_UNITS[actuator.kind]
        points = [point for point in run.setpoints if point.link == actuator.link and point.time < run.end]
        spans = np.diff([*(point.time for point in points), run.end])
        settings = np.array([np.nan if isinstance(point.setting, str) else point.setting for point in points])
        for word, bound in (("Least", actuator.low), ("Greatest", actuator.high)):
            at_bound = abs(settings - bound) <= _NEAR_SHARE * (actuator.high - actuator.low)
            seconds = spans @ at_bound.astype(float)
            if bound and seconds:
                limit = f"{word} {what}, {figure(scale * bound, 1)} {unit}"
                yield BindingLimit(link_name(outcome, actuator.link), limit, f"for {duration(seconds)}")
