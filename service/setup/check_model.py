"""A day of the network under its own controls, against the site's limits."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from controllers.evaluation.baseline import why_unusable
from controllers.evaluation.violations import PRESSURE_TOLERANCE, find_violations, pressure_limits
from domain.actuator import Actuator
from domain.clock import DAY
from domain.limits import Allowance, Limits
from domain.local_time import instant
from domain.prices import Prices
from domain.problem import Problem
from domain.rules import Rule
from domain.series import Steps
from domain.site import Site
from domain.site.tags import SensorSection
from domain.state import State
from domain.text import listed
from hydraulics.consumers import allow_shortfall
from hydraulics.network import LinkKind, Network
from hydraulics.replay import Replay
from hydraulics.simulator import Simulator
from service.setup.finding import Finding

_LIMIT_KEYS = {
    "low-level": "tank_reserve_percent", "high-level": "max_level_m", "low-pressure": "min_pressure_m",
    "high-pressure": "max_pressure_m", "low-flow": "min_flow_lps", "high-flow": "max_flow_lps",
    "power": "power", "volume": "volume", "level-rule": "level", "production": "production", "turnover": "turnover",
    "interlock": "interlock", "start-gap": "start_gap",
}  # fmt: skip
_MANY_CUSTOMERS = 0.25  # of the customers; with more outside their pressure limits, a warning becomes a problem
_MAX_VELOCITY = 6.0  # m/s
_HIGHEST_PRESSURE = 250.0  # m
_MIN_SUPPLIED_SHARE = 0.99  # of the demand
# The bounds of a plausible value. A factor multiplies the model's or the site's own least or greatest value.
_LOWEST_PRESSURE = -10.0  # m
_HIGHEST_SPEED = 2.0  # of rated speed
_SETPOINT_LOW_FACTOR, _SETPOINT_HIGH_FACTOR = 0.5, 1.5
_PUMP_LOW_FACTOR, _PUMP_HIGH_FACTOR = 0.35, 2.5  # for a running pump's flow or power
_LEVEL_LIMIT_FACTOR = 1.5  # on the site's upper limit, where there is no network
_LEVEL_HIGH_FACTOR = 1.1
_LEVEL_SHARE_BELOW = 0.05  # of the tank's maximum level, under its minimum
_PRESSURE_SHARE_BELOW, _PRESSURE_SHARE_ABOVE = 0.5, 0.35  # of the day's least and greatest pressure
_PRESSURE_MARGIN_BELOW, _PRESSURE_MARGIN_ABOVE = 3, 10  # m, beyond those shares


def baseline_day(site: Site, network: Network) -> Replay:
    """Simulate a day of the network under its own controls. Raises `HydraulicsError`."""
    start = instant(datetime(2025, 1, 13) + timedelta(seconds=network.start_clock), site.timezone)
    return Simulator(network).replay(State(start), (), DAY, links=site.limits.to_limits(site.timezone).flow_links)


def model_findings(site: Site, network: Network, today: Replay) -> Iterator[Finding]:
    limits = replace(
        site.limits.to_limits(site.timezone), holds=(), allowance=Allowance(supplied_share=_MIN_SUPPLIED_SHARE)
    )
    limits = allow_shortfall(limits, network, site.equitable.consumers)
    problem = Problem(State(today.start), Prices(Steps.constant(0.0)), (), limits, timezone=site.timezone)
    low, high = pressure_limits(network, limits)
    outside = (today.lowest_pressures < low - PRESSURE_TOLERANCE) | (
        today.highest_pressures > high + PRESSURE_TOLERANCE
    )
    far_off = outside.sum() > _MANY_CUSTOMERS * network.customers.sum()
    yield from _negative_limits(site, network)
    seen = set()
    for violation in find_violations(network, problem, (), today):
        kind, said = violation.kind, f"under the network file's own controls, {violation.message}"
        if kind == "hydraulics":
            yield Finding(("network",), f"{said}: run it in EPANET with a status report to find the links at fault")
        elif kind not in _LIMIT_KEYS:
            yield Finding(("network",), f"{said}: check the model's controls and demands", "warning")
        elif not kind.endswith("pressure"):
            key: tuple[str | int, ...] = ("limits", _LIMIT_KEYS[kind], *_place_of_rule(limits, violation.where))
            yield Finding(key, f"{said}: plans must do better, or ease the limit", "warning")
        elif kind not in seen:
            fix = "ease the limit, or give such nodes their own"
            if kind == "low-pressure" and violation.value < 0:
                fix = "no water reaches a customer under zero, so check the model's elevations and demands"
            yield Finding(("limits", _LIMIT_KEYS[kind]), f"{said}: {fix}", "problem" if far_off else "warning")
        seen.add(kind)
    if reason := why_unusable(network, today):
        yield Finding(("network",), f"{reason}, so no saving can be measured: add today's controls to it", "warning")


def _place_of_rule(limits: Limits, name: str) -> list[int]:
    """Its entry among those of its kind. A turnover entry makes a rule for each tank, so those have none."""
    kinds: tuple[tuple[Rule, ...], ...] = (
        limits.power_caps,
        limits.volumes,
        limits.level_windows,
        limits.production,
        limits.interlocks,
        limits.start_gaps,
    )
    return [index for rules in kinds for index, rule in enumerate(rules) if rule.name == name]


def _negative_limits(site: Site, network: Network) -> Iterator[Finding]:
    """A node that is no customer, such as a pump's suction, may have a limit under zero."""
    general, own = site.limits.min_pressure_m, site.limits.min_pressure_at_m
    if general < 0:
        yield Finding(("limits", "min_pressure_m"), f"{general:g} m lets customers go without water: make it 0 or more")
    if nodes := [node for node, limit in own.items() if limit < 0 and network.customers[network.node_index[node]]]:
        message = f"a limit under zero lets customers go without water: remove it for {listed(nodes)}"
        yield Finding(("limits", "min_pressure_at_m"), message)


def coverage_findings(site: Site, network: Network) -> Iterator[Finding]:
    measured = {sensor.element for sensor in site.sensors if sensor.quantity == "level"}
    if site.scada and (tanks := [tank.id for tank in network.tanks if tank.id not in measured]):
        yield Finding(
            ("sensors",), f"no level sensor for {listed(tanks)}: add one, or the level is estimated", "warning"
        )
    commanded = {actuator.link for actuator in site.actuators}
    rules = {switch.rule for switch in network.switches if switch.link in commanded} - {None}
    if links := sorted({switch.link for switch in network.switches if switch.rule in rules} - commanded):
        message = f"rules that act on actuators are set aside whole, and they also act on {listed(links)}"
        yield Finding(("actuators",), f"{message}: make those actuators too, or split the rules", "warning")


def plausible_ranges(
    site: Site, actuators: tuple[Actuator, ...], network: Network | None, today: Replay | None
) -> dict[str, tuple[float, float]]:
    """Find the range in which each tag's value is plausible.

    Each is wide enough for a model that is well out, and narrow enough to catch most wrong units.

    Parameters
    ----------
    actuators : tuple of Actuator
        In the order of `site.actuators`, with their ranges.
    today : Replay or None
        What `baseline_day` gives.

    Returns
    -------
    dict
        By tag, the least and the greatest value in SI. A sensor of which too little is known is left out.
    """
    spans = {sensor.tag: span for sensor in site.sensors if (span := _plausible_range(site, sensor, network, today))}
    for entry, actuator in zip(site.actuators, actuators, strict=True):
        spans[entry.tag] = _SETPOINT_LOW_FACTOR * actuator.low, _SETPOINT_HIGH_FACTOR * actuator.high
    return spans


def _plausible_range(
    site: Site, sensor: SensorSection, network: Network | None, today: Replay | None
) -> tuple[float, float] | None:
    name, quantity = sensor.element, sensor.quantity
    if quantity in ("status", "speed"):
        return 0.0, 1.0 if quantity == "status" else _HIGHEST_SPEED
    if network is None:
        if quantity == "level" and name in site.limits.max_level_m:
            return 0.0, _LEVEL_LIMIT_FACTOR * site.limits.max_level_m[name]
        return (_LOWEST_PRESSURE, _HIGHEST_PRESSURE) if quantity == "pressure" else None
    if quantity == "level":
        tank = next(tank for tank in network.tanks if tank.id == name)
        return tank.min_level - _LEVEL_SHARE_BELOW * tank.max_level, _LEVEL_HIGH_FACTOR * tank.max_level
    if quantity == "flow" and network.kind_of(name) != LinkKind.PUMP:
        most = _MAX_VELOCITY * np.pi * network.diameters[network.link_index[name]] ** 2 / 4
        return -most, most
    if today is None:
        return None
    if quantity == "pressure":
        low, high = (
            float(extremes[network.node_index[name]]) for extremes in (today.lowest_pressures, today.highest_pressures)
        )
        least = low - _PRESSURE_SHARE_BELOW * abs(low) - _PRESSURE_MARGIN_BELOW
        greatest = high + _PRESSURE_SHARE_ABOVE * abs(high) + _PRESSURE_MARGIN_ABOVE
        return (least, greatest) if low <= high else None
    pump = [pump.id for pump in network.pumps].index(name)
    values = (today.pump_flows if quantity == "flow" else today.pump_power)[:, pump]
    if not len(running := values[values > 0]):
        return None
    slowed = any(actuator.link == name and actuator.kind != "on-off" for actuator in site.actuators)
    return (0.0 if slowed else _PUMP_LOW_FACTOR * float(running.min())), _PUMP_HIGH_FACTOR * float(running.max())
