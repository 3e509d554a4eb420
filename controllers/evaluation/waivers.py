"""The limits that a run need not meet, because today's operation does not meet them either."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

import numpy as np

from controllers.evaluation.violations import (
    EMPTY_LEVEL,
    PRESSURE_TOLERANCE,
    SUPPLY_TOLERANCE,
    UNBALANCED_SECONDS,
    empty_seconds,
    tolerated_empty_seconds,
)
from domain.clock import HOUR
from domain.limits import Limits
from domain.plan import Trace, ViolationKind
from domain.text import counted
from hydraulics.network import Network
from hydraulics.replay import Replay


@dataclass(frozen=True)
class Waiver:
    """`value` and `limit` are in m for a pressure, in m3 for `supply`, and otherwise in s."""

    kind: ViolationKind
    where: str  # the worst node, or the tank; empty for the whole network
    value: float
    limit: float  # as it was asked for
    message: str
    count: int = 1  # of customers, for a pressure


def waivers(network: Network, limits: Limits, trace: Trace, replay: Replay | None = None) -> tuple[Waiver, ...]:
    """List the limits that a run falls short of, and that `limits.allowance` excuses.

    Parameters
    ----------
    network : Network
        The network that was run.
    limits : Limits
        The limits as they were asked for, with the allowance.
    trace : Trace
        The run, in outline.
    replay : Replay, optional
        The run in full. Without it, what the trace cannot tell is given as the most that the allowance permits.

    Returns
    -------
    tuple of Waiver
        Empty where the run makes no use of the allowance.
    """
    return (
        *_pressures(network, limits, trace, replay),
        *_tanks(network, limits, trace, replay),
        *(_supply(limits, replay) if replay else _permitted_supply(limits, trace)),
    )


def _pressures(network: Network, limits: Limits, trace: Trace, replay: Replay | None) -> Iterator[Waiver]:
    limit, under = limits.min_pressure, limits.min_pressure - PRESSURE_TOLERANCE
    lowest = {
        node: float(replay.lowest_pressures[network.node_index[node]]) if replay else today
        for node, today in limits.allowance.pressures.items()
        if today < limit and node not in limits.min_pressure_at
    }
    lowest = {node: pressure for node, pressure in lowest.items() if pressure < under}
    if not lowest or (trace.lowest_pressure is not None and trace.lowest_pressure.min() >= under):
        return
    node, verb = min(lowest, key=lowest.__getitem__), "falls" if replay else "may fall"
    message = (
        f"the pressure limit of {limit:g} m, at {counted(len(lowest), 'customer')} that today's operation leaves "
        f"under it too: node {node} {verb} to {lowest[node]:z.1f} m"
    )
    yield Waiver("low-pressure", node, lowest[node], limit, message, len(lowest))


def _tanks(network: Network, limits: Limits, trace: Trace, replay: Replay | None) -> Iterator[Waiver]:
    for k, (tank, tolerated) in enumerate(zip(network.tanks, tolerated_empty_seconds(network, limits), strict=True)):
        if not 0 < tolerated < inf or tank.id not in trace.tank_levels:  # a consumer's own tank has no such limit
            continue
        outlined = np.diff(trace.times) @ (trace.tank_levels[tank.id][:-1] <= tank.min_level + EMPTY_LEVEL)
        if seconds := float(empty_seconds(network, replay)[k] if replay else outlined):
            message = f"tank {tank.id} is empty for {_lasting(seconds)}, and it empties under today's operation too"
            yield Waiver("low-level", tank.id, seconds, 0.0, message)


def _supply(limits: Limits, replay: Replay) -> Iterator[Waiver]:
    allowance = limits.allowance
    if 0 < allowance.cut_off_seconds < inf and (seconds := float(replay.durations @ replay.cut_off)):
        message = f"customers are cut off for {_lasting(seconds)}, and today's operation cuts some off too"
        yield Waiver("cut-off", "", seconds, 0.0, message)
    due, supplied = float(replay.demand @ replay.durations), float(replay.supplied @ replay.durations)
    if allowance.supplied_share < 1 - SUPPLY_TOLERANCE and supplied < due * (1 - SUPPLY_TOLERANCE):
        why = "and today's operation falls short too" if allowance.supplied_share else "as scarce water is shared out"
        yield Waiver("supply", "", supplied, due, f"customers get {supplied:,.0f} of {due:,.0f} m3, {why}")
    if allowance.unbalanced_seconds and (seconds := float(replay.durations @ replay.unbalanced)) > UNBALANCED_SECONDS:
        message = f"EPANET does not converge for {_lasting(seconds)}, and it fails under today's operation too"
        yield Waiver("hydraulics", "", seconds, UNBALANCED_SECONDS, message)


def _permitted_supply(limits: Limits, trace: Trace) -> Iterator[Waiver]:
    seconds, share = limits.allowance.cut_off_seconds, limits.allowance.supplied_share
    if 0 < seconds < inf:
        message = f"customers may be cut off for {_lasting(seconds)}, as under today's operation"
        yield Waiver("cut-off", "", seconds, 0.0, message)
    if 0 < share < 1 - SUPPLY_TOLERANCE and trace.demand is not None:
        due = float(trace.demand @ np.diff(trace.times))
        message = f"customers may get only {share:.1%} of their demand, as under today's operation"
        yield Waiver("supply", "", share * due, due, message)


def _lasting(seconds: float) -> str:
    return f"{max(seconds / 60, 1):.0f} min" if seconds < HOUR else f"{seconds / HOUR:.1f} h"
