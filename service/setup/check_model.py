"""A day of the network under its own controls, against the site's limits."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from controllers.evaluation.baseline import why_unusable
from controllers.evaluation.violations import PRESSURE_TOLERANCE, find_violations, pressure_limits
from domain.actuator import Actuator
from domain.clock import DAY
from domain.limits import Allowance
from domain.local_time import instant
from domain.prices import Prices
from domain.problem import Problem
from domain.series import Steps
from domain.site import Site
from domain.site.tags import SensorSection
from domain.state import State
from domain.text import listed
from hydraulics.consumers import excuse_shortfall
from hydraulics.network import LinkKind, Network
from hydraulics.replay import Replay
from hydraulics.simulator import Simulator
from service.setup.finding import Finding

_LIMIT_KEYS = {
    "low-level": "tank_reserve_percent", "high-level": "max_level_m", "low-pressure": "min_pressure_m",
    "high-pressure": "max_pressure_m", "low-flow": "min_flow_lps", "high-flow": "max_flow_lps",
}  # fmt: skip
_MANY_CUSTOMERS = 0.25
_FASTEST_WATER = 6.0  # m/s
_HIGHEST_PRESSURE = 250.0  # m


def own_day(site: Site, network: Network) -> Replay:
    """Raises `HydraulicsError`."""
    start = instant(datetime(2025, 1, 13) + timedelta(seconds=network.start_clock), site.timezone)
    return Simulator(network).replay(State(start), (), DAY, links=site.limits.to_limits(site.timezone).flow_links)


def model_findings(site: Site, network: Network, today: Replay) -> Iterator[Finding]:
    limits = replace(site.limits.to_limits(site.timezone), holds=(), allowance=Allowance(supplied_share=0.99))
    limits = excuse_shortfall(limits, network, site.equitable.consumers)
    problem = Problem(State(today.start), Prices(Steps.constant(0.0)), (), limits, timezone=site.timezone)
    low, high = pressure_limits(network, limits)
    outside = (today.lowest_pressures < low - PRESSURE_TOLERANCE) | (
        today.highest_pressures > high + PRESSURE_TOLERANCE
    )
    far_off = outside.sum() > _MANY_CUSTOMERS * network.customers.sum()
    seen = set()
    for violation in find_violations(network, problem, (), today):
        kind, said = violation.kind, f"under the network file's own controls, {violation.message}"
        if kind == "hydraulics":
            yield Finding(("network",), f"{said}: run it in EPANET with a status report to find the links at fault")
        elif kind not in _LIMIT_KEYS:
            yield Finding(("network",), f"{said}: check the model's controls and demands", "warning")
        elif not kind.endswith("pressure"):
            yield Finding(("limits", _LIMIT_KEYS[kind]), f"{said}: plans must do better, or ease the limit", "warning")
        elif kind not in seen:
            fix = "ease the limit, or give such nodes their own"
            yield Finding(("limits", _LIMIT_KEYS[kind]), f"{said}: {fix}", "problem" if far_off else "warning")
        seen.add(kind)
    if reason := why_unusable(network, today):
        yield Finding(("network",), f"{reason}, so no saving can be measured: add today's controls to it", "warning")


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


def believable_values(
    site: Site, actuators: tuple[Actuator, ...], network: Network | None, today: Replay | None
) -> dict[str, tuple[float, float]]:
    """By tag, in SI: wide enough for a model that is well out, and narrow enough to catch most wrong units."""
    spans = {sensor.tag: span for sensor in site.sensors if (span := _believable(site, sensor, network, today))}
    for entry, actuator in zip(site.actuators, actuators, strict=True):
        spans[entry.tag] = 0.5 * actuator.low, 1.5 * actuator.high
    return spans


def _believable(
    site: Site, sensor: SensorSection, network: Network | None, today: Replay | None
) -> tuple[float, float] | None:
    name, quantity = sensor.element, sensor.quantity
    if quantity in ("status", "speed"):
        return 0.0, 1.0 if quantity == "status" else 2.0
    if network is None:
        if quantity == "level" and name in site.limits.max_level_m:
            return 0.0, 1.5 * site.limits.max_level_m[name]
        return (-10.0, _HIGHEST_PRESSURE) if quantity == "pressure" else None
    if quantity == "level":
        tank = next(tank for tank in network.tanks if tank.id == name)
        return tank.min_level - 0.05 * tank.max_level, 1.1 * tank.max_level
    if quantity == "flow" and network.kind_of(name) != LinkKind.PUMP:
        most = _FASTEST_WATER * np.pi * network.diameters[network.link_index[name]] ** 2 / 4
        return -most, most
    if today is None:
        return None
    if quantity == "pressure":
        low, high = (
            float(extremes[network.node_index[name]]) for extremes in (today.lowest_pressures, today.highest_pressures)
        )
        return (low - 0.5 * abs(low) - 3, high + 0.35 * abs(high) + 10) if low <= high else None
    pump = [pump.id for pump in network.pumps].index(name)
    values = (today.pump_flows if quantity == "flow" else today.pump_power)[:, pump]
    if not len(running := values[values > 0]):
        return None
    slowed = any(actuator.link == name and actuator.kind != "on-off" for actuator in site.actuators)
    return (0.0 if slowed else 0.35 * float(running.min())), 2.5 * float(running.max())
