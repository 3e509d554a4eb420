"""The report's charts: the run and today's operation on one time axis."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from domain.actuator import CLOSED, Actuator, Setpoint
from domain.arrays import Floats
from domain.plan import Plan, Trace
from domain.series import Steps
from hydraulics.network import LinkKind
from service.outcome import Outcome
from service.report.drawing import Curve, Lane, Side, TimeAxis
from service.report.figures import duration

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


@dataclass(frozen=True)
class Group:
    title: str
    lanes: Sequence[Lane]
    height: str  # a class of the style sheet


def chart_groups(outcome: Outcome, axis: TimeAxis) -> list[Group]:
    tanks = list(_tanks(outcome, axis))
    groups = [
        Group("Price and power", list(_price_and_power(outcome, axis)), "medium"),
        Group("Pump runs", list(_pump_runs(outcome, axis)), "bars"),
        Group("Tank levels", tanks, "tall" if len(tanks) <= 8 else "medium"),
        Group("Valve and pump settings", list(_settings(outcome, axis)), "medium"),
        Group("Customers", list(_customers(outcome, axis)), "medium"),
    ]
    return [group for group in groups if group.lanes]


def pump_spells(trace: Trace, pump: str) -> list[tuple[float, float]]:
    """When each of the pump's runs starts and ends."""
    running = trace.pump_flows.get(pump, np.zeros(0)) > _RUNNING_FLOW
    switches = trace.times[np.flatnonzero(np.diff(running, prepend=False, append=False))].tolist()
    return list(zip(switches[::2], switches[1::2], strict=True))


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
    rows = {"run": (130, 590 if outcome.today else 870), "today": (660, 870)}
    for pump in outcome.network.pumps:
        spells = {side: pump_spells(plan.trace, pump.id) for side, plan in _sides(outcome)}
        seconds = sum(end - start for start, end in spells["run"])
        paths = [(side, axis.bars(runs, *rows[side])) for side, runs in spells.items()]
        yield Lane(pump.id, duration(seconds) if seconds else "off", paths)


def _tanks(outcome: Outcome, axis: TimeAxis) -> Iterator[Lane]:
    for tank in outcome.network.tanks:
        limits = outcome.limits.level_range(tank.id, tank.min_level, tank.max_level)
        sides = (each for each in _sides(outcome) if tank.id in each[1].trace.tank_levels)
        curves = [Curve(side, plan.trace.times, plan.trace.tank_levels[tank.id]) for side, plan in sides]
        yield axis.lane(f"Tank {tank.id}", "m", curves, limits)


def _settings(outcome: Outcome, axis: TimeAxis) -> Iterator[Lane]:
    for actuator in outcome.actuators:
        pump = outcome.network.kind_of(actuator.link) == LinkKind.PUMP
        if pump and actuator.kind == "on-off":
            continue
        curves = [_setting_curve("run", actuator, outcome.run.setpoints, axis)]
        if outcome.today and outcome.today_replay and not pump:
            first = Setpoint(axis.start, actuator.link, outcome.network.initial_settings.get(actuator.link, "open"))
            curves.insert(0, _setting_curve("today", actuator, [first, *outcome.today_replay.file_setpoints], axis))
        what, unit, _ = SETTING_UNITS.get(actuator.kind, ("1 is open", "0 is closed", 1))
        name = f"{'Pump' if pump else 'Valve'} {actuator.link}"
        yield axis.lane(name, f"{what}, {unit}", curves, zero=actuator.kind in ("on-off", "flow"))


def _setting_curve(side: Side, actuator: Actuator, setpoints: Iterable[Setpoint], axis: TimeAxis) -> Curve:
    points = [point for point in setpoints if point.link == actuator.link]
    scale = SETTING_UNITS[actuator.kind][2] if actuator.kind in SETTING_UNITS else 1

    def number(point: Setpoint) -> float:
        if actuator.kind == "on-off":
            return point.setting != CLOSED
        if not isinstance(point.setting, str):
            return point.setting
        if actuator.kind in ("speed", "opening"):
            return point.setting != CLOSED
        return 0.0 if actuator.kind == "flow" and point.setting == CLOSED else np.nan

    times = np.array([*(point.time for point in points), axis.end])
    return Curve(side, times, scale * np.array([number(point) for point in points], float))


def _customers(outcome: Outcome, axis: TimeAxis) -> Iterator[Lane]:
    trace, limits = outcome.run.trace, outcome.limits
    if trace.demand is not None:
        yield axis.lane("Demand", "L/s", [Curve("run", trace.times, 1000 * trace.demand)], zero=True)
    if pressures := _curves(outcome, lambda trace: trace.lowest_pressure):
        # Where some customers have a limit of their own, one line would mislead.
        general = limits.min_pressure > 0 and not limits.allowance.pressures and not limits.min_pressure_at
        yield axis.lane("Lowest pressure", "m, at any customer", pressures, [limits.min_pressure] if general else [])
