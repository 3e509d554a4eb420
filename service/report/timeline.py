"""The report's charts: the run and today's operation on one time axis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting
from domain.arrays import Bools, Floats
from domain.plan import Plan, Trace
from domain.series import Steps
from hydraulics.network import LinkKind
from service.report.drawing import Curve, Lane, Side, TimeAxis
from service.report.figures import duration, named
from service.studies.outcome import Outcome

# For each kind of numeric setting: what it is, the unit shown, and how many of that make one in SI.
SETTING_UNITS = {
    "speed": ("speed", "%", 100),
    "opening": ("opening", "%", 100),
    "flow": ("flow", "L/s", 1000),
    "head": ("head", "m", 1),
    "pressure": ("pressure", "m", 1),
    "pressure-drop": ("pressure drop", "m", 1),
}
_RUNNING_FLOW = 1e-6  # m3/s

Intervals = list[tuple[float, float]]  # when each starts and ends
_MOST_TALL_LANES = 8  # with more tanks than this, their charts are drawn lower


@dataclass(frozen=True)
class ChartGroup:
    title: str
    lanes: Sequence[Lane]
    height: str  # a class of the style sheet


def chart_groups(outcome: Outcome, axis: TimeAxis) -> list[ChartGroup]:
    tanks = list(_tanks(outcome, axis))
    groups = [
        ChartGroup("Price and power", list(_price_and_power(outcome, axis)), "medium"),
        ChartGroup("Pump runs", list(_pump_runs(outcome, axis)), "bars"),
        ChartGroup("Valves open", list(_valve_runs(outcome, axis)), "bars"),
        ChartGroup("Tank levels", tanks, "tall" if len(tanks) <= _MOST_TALL_LANES else "medium"),
        ChartGroup("Settings", list(_settings(outcome, axis)), "medium"),
        ChartGroup("Customers", list(_customers(outcome, axis)), "medium"),
    ]
    return [group for group in groups if group.lanes]


def running_intervals(trace: Trace, pump: str) -> Intervals:
    return _on_intervals(trace.times, trace.pump_flows.get(pump, np.zeros(0)) > _RUNNING_FLOW)


def link_name(outcome: Outcome, link: str) -> str:
    return named("Pump" if outcome.network.kind_of(link) == LinkKind.PUMP else "Valve", link)


def _sides(outcome: Outcome) -> list[tuple[Side, Plan]]:
    """In the order of drawing, so that the run lies on top."""
    return [("today", outcome.today), ("run", outcome.run)] if outcome.today else [("run", outcome.run)]


def _curves(outcome: Outcome, pick: Callable[[Trace], Floats | None]) -> list[Curve]:
    picked = ((side, plan.trace.times, pick(plan.trace)) for side, plan in _sides(outcome))
    return [Curve(side, times, values) for side, times, values in picked if values is not None]


def _price_and_power(outcome: Outcome, axis: TimeAxis) -> Iterator[Lane]:
    tariffs: dict[bytes, tuple[Curve, list[str]]] = {}
    for pump in outcome.network.pumps:
        curve = _stepped(outcome.prices.of(pump.id), axis)
        tariffs.setdefault(curve.times.tobytes() + curve.values.tobytes(), (curve, []))[1].append(pump.id)
    for curve, pumps in tariffs.values():
        whose = ", ".join(pumps[:3]) + (f" and {len(pumps) - 3} more" if len(pumps) > 3 else "")
        yield axis.lane("Price" if len(tariffs) == 1 else f"Price for {whose}", "per kWh", [curve], zero=True)
    if power := _curves(outcome, lambda trace: np.sum([*trace.pump_power.values()], 0) if trace.pump_power else None):
        yield axis.lane("Power", "kW, all pumps", power, zero=True)


def _stepped(steps: Steps, axis: TimeAxis) -> Curve:
    times = np.concatenate([[axis.start], steps.changes(axis.start, axis.end), [axis.end]])
    return Curve("run", times, steps.at(times[:-1]))


def _pump_runs(outcome: Outcome, axis: TimeAxis) -> Iterator[Lane]:
    for pump in outcome.network.pumps:
        intervals = {side: running_intervals(plan.trace, pump.id) for side, plan in _sides(outcome)}
        yield _bars(link_name(outcome, pump.id), intervals, axis)


def _valve_runs(outcome: Outcome, axis: TimeAxis) -> Iterator[Lane]:
    for actuator in outcome.actuators:
        if actuator.kind == "on-off" and outcome.network.kind_of(actuator.link) != LinkKind.PUMP:
            curves = _setting_curves(outcome, actuator, axis)
            intervals = {curve.side: _on_intervals(curve.times, curve.values > 0) for curve in curves}
            yield _bars(link_name(outcome, actuator.link), intervals, axis)


def _bars(name: str, intervals: Mapping[Side, Intervals], axis: TimeAxis) -> Lane:
    rows = {"run": (130, 590 if "today" in intervals else 870), "today": (660, 870)}
    seconds = sum(end - start for start, end in intervals["run"])
    paths = [(side, axis.bars(runs, *rows[side])) for side, runs in intervals.items()]
    return Lane(name, duration(seconds) if seconds else "0 h", paths)


def _on_intervals(times: Floats, on: Bools) -> Intervals:
    switches = times[np.flatnonzero(np.diff(on, prepend=False, append=False))].tolist()
    return list(zip(switches[::2], switches[1::2], strict=True))


def _tanks(outcome: Outcome, axis: TimeAxis) -> Iterator[Lane]:
    for tank in outcome.network.tanks:
        limits = outcome.limits.level_range(tank.id, tank.min_level, tank.max_level)
        sides = (each for each in _sides(outcome) if tank.id in each[1].trace.tank_levels)
        curves = [Curve(side, plan.trace.times, plan.trace.tank_levels[tank.id]) for side, plan in sides]
        yield axis.lane(named("Tank", tank.id), "m", curves, limits)


def _settings(outcome: Outcome, axis: TimeAxis) -> Iterator[Lane]:
    for actuator in (each for each in outcome.actuators if each.kind in SETTING_UNITS):
        what, unit, scale = SETTING_UNITS[actuator.kind]
        curves = [replace(each, values=scale * each.values) for each in _setting_curves(outcome, actuator, axis)]
        yield axis.lane(link_name(outcome, actuator.link), f"{what}, {unit}", curves, zero=actuator.kind == "flow")


def _setting_curves(outcome: Outcome, actuator: Actuator, axis: TimeAxis) -> list[Curve]:
    """In SI. A link that no setpoint names does what the file has it do."""
    link, network = actuator.link, outcome.network
    first = Setpoint(axis.start, link, network.initial_settings.get(link, OPEN))
    replays = {"run": outcome.replay, "today": outcome.today_replay}
    curves = []
    for side, plan in _sides(outcome):
        if side == "today" and network.kind_of(link) == LinkKind.PUMP:
            continue  # the file gives it no flow or head to compare with, and its runs are shown
        own = replay.file_setpoints if (replay := replays[side]) else ()
        points = sorted((each for each in (first, *own, *plan.setpoints) if each.link == link), key=attrgetter("time"))
        times = np.array([*(point.time for point in points), axis.end])
        curves.append(Curve(side, times, np.array([_number(actuator, point.setting) for point in points])))
    return curves


def _number(actuator: Actuator, setting: Setting) -> float:
    if actuator.kind == "on-off":
        return float(setting != CLOSED)
    if not isinstance(setting, str):
        return setting
    if actuator.kind in ("speed", "opening") or (actuator.kind == "flow" and setting == CLOSED):
        return float(setting != CLOSED)
    return np.nan  # open or closed has no place on a scale of metres


def _customers(outcome: Outcome, axis: TimeAxis) -> Iterator[Lane]:
    trace, limits = outcome.run.trace, outcome.limits
    if trace.demand is not None:
        yield axis.lane("Demand", "L/s", [Curve("run", trace.times, 1000 * trace.demand)], zero=True)
    if pressures := _curves(outcome, lambda trace: trace.lowest_pressure):
        # Where some customers have a limit of their own, one line would mislead.
        general = limits.min_pressure > 0 and not limits.allowance.pressures and not limits.min_pressure_at
        yield axis.lane("Lowest pressure", "m, at any customer", pressures, [limits.min_pressure] if general else [])
