"""What `init` suggests for a site: its tags and its limits."""

import math
from dataclasses import dataclass, field

import numpy as np

from controllers.actuator_choice import choose_actuators
from controllers.baseline import why_unusable
from domain.actuator import Actuator
from domain.clock import DAY
from domain.state import State
from domain.units import unit_size
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import Replay
from hydraulics.simulator import Simulator

MIN_PRESSURE = 20  # m; many utilities' standard of service
RESERVE = 0.1
_MOST_EXCEPTIONS = 20  # nodes
_MOST_GAUGES = 20
_QUICK_TO_PLAN = 2000  # nodes
_SHORT_OF_WATER = 0.95  # of the demand
_METRIC = {"level": "m", "pressure": "m", "pressure-drop": "m", "flow": "L/s", "power": "kW"}
_CUSTOMARY = _METRIC | {"level": "ft", "pressure": "psi", "pressure-drop": "psi", "flow": "gpm"}


@dataclass(frozen=True)
class Entry:
    """One sensor or actuator."""

    is_actuator: bool
    element: str
    measure: str  # its quantity or kind
    tag: str
    unit: str | None = None
    span: tuple[float, float] | None = None  # an actuator's range, in SI
    remark: str = ""
    active: bool = True  # or else it is written as a comment


@dataclass
class Draft:
    method: str
    period: str
    entries: list[Entry]
    min_pressure: int = MIN_PRESSURE
    min_pressure_at: dict[str, float] = field(default_factory=dict)
    min_level: dict[str, float] = field(default_factory=dict)
    max_level: dict[str, float] = field(default_factory=dict)
    heartbeat: str | None = "ns=2;s=Heartbeat"
    clock: str | None = "ns=2;s=Time"
    notes: list[str] = field(default_factory=list)


def draft_for(network: Network) -> Draft:
    """Limits are ones that the file's own operation keeps, so that the first plans have room to."""
    units = _METRIC if network.units.length == 1 else _CUSTOMARY
    draft = Draft("slp", "15 min" if len(network.node_ids) <= _QUICK_TO_PLAN else "60 min", [])
    sensors = [("Tank", tank.id, "level") for tank in network.tanks]
    sensors += [("Pump", pump.id, quantity) for pump in network.pumps for quantity in ("flow", "status")]
    if today := _today(network, draft):
        _suggest_limits(draft, network, today)
        sensors += [("Node", node, "pressure") for node in _critical_nodes(network, today)]
    for noun, element, quantity in sensors:
        draft.entries.append(Entry(False, element, quantity, _tag(noun, element, quantity), units.get(quantity)))
    chosen = {actuator.link for actuator in choose_actuators(network, water_is_priced=False)}
    for actuator in choose_actuators(network, water_is_priced=True):
        draft.entries.append(_actuator_entry(network, actuator, units, active=actuator.link in chosen))
    if not chosen:
        draft.notes.append("The network has no pump and switches no valve: list the links to command as [[actuators]].")
    return draft


def draft_without_network() -> Draft:
    """One station of one pump, and one tank: what plug-and-play needs."""
    entries = [
        Entry(False, "1", "level", _tag("Tank", "1", "level"), "m"),
        Entry(
            False, "outlet", "pressure", _tag("Station", "Outlet", "pressure"), "bar", remark="At the station's outlet"
        ),
        Entry(False, "station", "flow", _tag("Station", "Outlet", "flow"), "m3/h", remark="Of the whole station"),
        Entry(True, "1", "on-off", _tag("Pump", "1", "run"), remark="List each pump, the first to start first"),
    ]
    notes = ["Set min_level_m and max_level_m under [limits] to your tank's own: the ones written are examples."]
    return Draft(
        "plug-and-play", "15 min", entries, min_level={"1": 1.0}, max_level={"1": 4.0}, clock=None, notes=notes
    )


def _today(network: Network, draft: Draft) -> Replay | None:
    try:
        today = Simulator(network).replay(State(0.0), (), DAY)
    except HydraulicsError as error:
        draft.notes.append(f"{error}. Mend the model before you rely on it.")
        return None
    if reason := why_unusable(network, today):
        draft.notes.append(f"No saving can be measured, since {reason}.")
        return None
    if today.supplied @ today.durations < _SHORT_OF_WATER * today.demand @ today.durations:
        draft.notes.append(
            'The network does not meet its demand: to share the water fairly, see the method "equitable".'
        )
    return today


def _suggest_limits(draft: Draft, network: Network, today: Replay) -> None:
    customers = np.flatnonzero(network.customers & np.isfinite(today.lowest_pressures))
    kept = {network.node_ids[node]: math.floor(today.lowest_pressures[node] - 0.5) for node in customers}
    draft.min_pressure = min([MIN_PRESSURE, *sorted(kept.values())[_MOST_EXCEPTIONS:]])
    draft.min_pressure_at = {node: lowest for node, lowest in kept.items() if lowest < draft.min_pressure}
    for tank, lowest in zip(network.tanks, today.tank_levels.min(axis=0).tolist(), strict=True):
        if lowest < tank.min_level + RESERVE * (tank.max_level - tank.min_level):
            draft.min_level[tank.id] = max(math.floor(100 * lowest) / 100, 0.0)


def _critical_nodes(network: Network, today: Replay) -> list[str]:
    """The customer with the lowest pressure in each zone, the lowest first."""
    by_zone: dict[int, str] = {}
    for node in np.argsort(today.lowest_pressures).tolist():
        if network.customers[node] and np.isfinite(today.lowest_pressures[node]):
            by_zone.setdefault(network.zones.of_node[node], network.node_ids[node])
    return list(by_zone.values())[:_MOST_GAUGES]


def _actuator_entry(network: Network, actuator: Actuator, units: dict[str, str], active: bool) -> Entry:
    link = actuator.link
    if link in {pump.id for pump in network.pumps}:
        own = network.own_settings(link)
        if speeds := [setting for setting in own if isinstance(setting, float) and setting]:
            span: tuple[float, float] | None = min(1.0, *speeds), max(1.0, *speeds)
            return Entry(
                True, link, "speed", _tag("Pump", link, "setpoint"), span=span, remark="The file sets its speed"
            )
        return Entry(True, link, "on-off", _tag("Pump", link, "run"))
    if actuator.kind == "on-off":
        return Entry(True, link, "on-off", _tag("Valve", link, "open"), remark="The file opens and shuts it")
    remark = "The file changes its setting" if active else "To cut leakage, enable this and set water_price"
    span = (actuator.low, actuator.high) if actuator.high > 0.01 * unit_size(actuator.kind) else None
    return Entry(True, link, actuator.kind, _tag("Valve", link, "setpoint"), units[actuator.kind], span, remark, active)


def _tag(noun: str, element: str, word: str) -> str:
    return f"ns=2;s={noun}.{element}.{word.capitalize()}"
