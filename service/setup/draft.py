"""What `init` suggests for a site: its method, its tags and its limits."""

import math
from dataclasses import dataclass, field

import numpy as np

from controllers.evaluation.baseline import why_unusable
from controllers.scheduling.actuator_choice import NUMERIC_KINDS, choose_actuators
from domain.actuator import CLOSED, Actuator
from domain.clock import DAY
from domain.state import State
from domain.text import counted, listed
from domain.units import unit_size
from hydraulics.consumers import RATED_PRESSURE, peak_demands
from hydraulics.network import LinkKind, Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import Replay
from hydraulics.simulator import Simulator

CONFIRM = "CONFIRM"  # marks each guess in the file
MIN_PRESSURE = 20  # m; many utilities' standard of service
RESERVE = 0.1  # of each tank's range
_MOST_EXCEPTIONS = 20  # nodes
_MOST_GAUGES = 20
_QUICK_TO_PLAN = 2000  # nodes
_SHORT_OF_WATER = 0.95  # of the demand, or of the customers
_MOST_CONSUMERS = 200
_LEAST_FULL_PRESSURE = 2.5  # m, at which a consumer's default outlet passes its peak demand
_METRIC = {"level": "m", "pressure": "m", "pressure-drop": "m", "flow": "L/s", "power": "kW", "opening": "%"}
_CUSTOMARY = _METRIC | {"level": "ft", "pressure": "psi", "pressure-drop": "psi", "flow": "gpm"}
_PRESSURE_MARGIN = 0.5  # m that a suggested limit stays under a customer's lowest pressure today

Value = str | dict[str, int]


@dataclass(frozen=True)
class DraftEntry:
    """One sensor or actuator."""

    is_actuator: bool
    element: str
    measure: str  # its quantity or kind
    tag: str
    unit: str | None = None
    span: tuple[float, float] | None = None  # an actuator's range, in SI
    remark: str = ""
    active: bool = True  # or else it is written as a comment
    keys: dict[str, Value] = field(default_factory=dict)  # any others, such as `start_tag`

    @property
    def tags(self) -> list[str]:
        return [*filter(None, [self.tag]), *(str(value) for key, value in self.keys.items() if key.endswith("_tag"))]


@dataclass(frozen=True)
class DraftStation:
    name: str
    links: list[str]
    tags: dict[str, str]  # by key


@dataclass
class Draft:
    method: str
    period: str
    entries: list[DraftEntry]
    horizon: str = "24 h"
    consumers: dict[str, float] = field(default_factory=dict)  # each outlet's L/s, for `equitable`
    min_pressure: int = MIN_PRESSURE
    min_pressure_at: dict[str, float] = field(default_factory=dict)
    min_level: dict[str, float] = field(default_factory=dict)
    max_level: dict[str, float] = field(default_factory=dict)
    heartbeat: str | None = "ns=2;s=Heartbeat"
    clock: str | None = "ns=2;s=Time"
    stations: list[DraftStation] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def draft_for(network: Network) -> Draft:
    """Limits are ones that the file's own operation keeps, so that the first plans have room to. None is negative."""
    units = _METRIC if network.units.length == 1 else _CUSTOMARY
    draft = Draft("slp", "15 min" if len(network.node_ids) <= _QUICK_TO_PLAN else "60 min", [])
    sensors = [("Tank", tank.id, "level") for tank in network.tanks]
    sensors += [("Pump", pump.id, quantity) for pump in network.pumps for quantity in ("flow", "status")]
    throttles = []
    if today := _today(network, draft):
        _suggest_limits(draft, network, today)
        sensors += [("Node", node, "pressure") for node in _critical_nodes(network, today)]
        throttles = _share_scarce_water(draft, network) if _is_short_of_water(network, today) else []
    sensors += [("Valve", valve, "flow") for valve in throttles]
    for noun, element, quantity in sensors:
        draft.entries.append(DraftEntry(False, element, quantity, _tag(noun, element, quantity), units.get(quantity)))
    draft.entries += [_valve_entry(network, valve, units) for valve in throttles] or _actuator_entries(network, units)
    if not any(entry.is_actuator for entry in draft.entries):
        draft.notes.append("The network has no pump or valve: `serve` needs a pipe to open and shut, in [[actuators]].")
    return draft


def draft_without_network() -> Draft:
    """One station of one pump, and one tank: what plug-and-play needs."""
    entries = [
        DraftEntry(False, "1", "level", _tag("Tank", "1", "level"), "m"),
        DraftEntry(
            False, "outlet", "pressure", _tag("Station", "Outlet", "pressure"), "bar", remark="At the station's outlet"
        ),
        DraftEntry(False, "station", "flow", _tag("Station", "Outlet", "flow"), "m3/h", remark="Of the whole station"),
        DraftEntry(True, "1", "on-off", _tag("Pump", "1", "run"), remark="List each pump, the first to start first"),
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
    return today


def _is_short_of_water(network: Network, today: Replay) -> bool:
    """Where the file's demand does not follow pressure, a shortage shows as pressure under zero."""
    if network.pressure_demand:
        return bool(today.supplied @ today.durations < _SHORT_OF_WATER * today.demand @ today.durations)
    dry = network.customers & (today.lowest_pressures < 0)
    return bool(dry.sum() > (1 - _SHORT_OF_WATER) * network.customers.sum())


def _share_scarce_water(draft: Draft, network: Network) -> list[str]:
    """Turn the draft to `equitable` where that suits, and return the valves that it is to throttle."""
    valves = [valve for valve in _working_valves(network) if network.kind_of(valve) in (LinkKind.TCV, LinkKind.PCV)]
    customers = np.flatnonzero(network.customers)
    if network.pumps or not valves or len(customers) > _MOST_CONSUMERS:
        draft.notes.append(
            'The network does not meet its demand: the method "equitable" shares water fairly, with TCVs or PCVs.'
        )
        return []
    required = max(network.pressure_demand[1] if network.pressure_demand else 0.0, _LEAST_FULL_PRESSURE)
    outlets = peak_demands(network) * math.sqrt(RATED_PRESSURE / required) / unit_size("flow", "L/s")
    draft.consumers = {network.node_ids[node]: float(outlets[node]) for node in customers}
    draft.method, draft.period, draft.horizon = "equitable", "60 min", "5 h"
    draft.min_pressure, draft.min_pressure_at = 0, {}
    draft.notes.append("The network has no pump and too little water, so its valves are set to share it fairly.")
    return valves


def _suggest_limits(draft: Draft, network: Network, today: Replay) -> None:
    customers = np.flatnonzero(network.customers & np.isfinite(today.lowest_pressures))
    kept = {network.node_ids[node]: math.floor(today.lowest_pressures[node] - _PRESSURE_MARGIN) for node in customers}
    draft.min_pressure = max(min([MIN_PRESSURE, *sorted(kept.values())[_MOST_EXCEPTIONS:]]), 0)
    dry = [node for node in kept if today.lowest_pressures[network.node_index[node]] < 0]
    kept = {node: max(kept[node], 0) for node in sorted(kept.keys() - dry, key=network.node_index.__getitem__)}
    draft.min_pressure_at = {node: lowest for node, lowest in kept.items() if lowest < draft.min_pressure}
    if dry:
        draft.notes.append(
            f"The network file's own operation leaves {counted(len(dry), 'customer')} under zero pressure "
            f"({listed(dry, 5)}). The pressure limit is waived there: check the model's elevations and demands."
        )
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


def _working_valves(network: Network) -> list[str]:
    """Those that take a setting. One that the file leaves closed is a boundary, and stays so."""
    return [
        link
        for link, setting in network.initial_settings.items()
        if network.kind_of(link) in NUMERIC_KINDS.keys() - {LinkKind.PUMP} and setting != CLOSED
    ]


def _actuator_entries(network: Network, units: dict[str, str]) -> list[DraftEntry]:
    """The pumps and what the file switches. With neither, the valves: the service needs something to command."""
    chosen = {actuator.link for actuator in choose_actuators(network, water_is_priced=False)}
    if not chosen:
        return [_valve_entry(network, valve, units) for valve in _working_valves(network)]
    return [
        _actuator_entry(network, actuator, units, active=actuator.link in chosen)
        for actuator in choose_actuators(network, water_is_priced=True)
    ]


def _valve_entry(network: Network, valve: str, units: dict[str, str]) -> DraftEntry:
    kind = NUMERIC_KINDS[network.kind_of(valve)][0]
    return DraftEntry(True, valve, kind, _tag("Valve", valve, "setpoint"), units[kind])


def _actuator_entry(network: Network, actuator: Actuator, units: dict[str, str], active: bool) -> DraftEntry:
    link = actuator.link
    if link in {pump.id for pump in network.pumps}:
        own = network.own_settings(link)
        if speeds := [setting for setting in own if isinstance(setting, float) and setting]:
            span: tuple[float, float] | None = min(1.0, *speeds), max(1.0, *speeds)
            return DraftEntry(
                True, link, "speed", _tag("Pump", link, "setpoint"), span=span, remark="The file sets its speed"
            )
        return DraftEntry(True, link, "on-off", _tag("Pump", link, "run"))
    if actuator.kind == "on-off":
        return DraftEntry(True, link, "on-off", _tag("Valve", link, "open"), remark="The file opens and shuts it")
    remark = "The file changes its setting" if active else "To cut leakage, enable this and set water_price"
    span = (actuator.low, actuator.high) if actuator.high > 0.01 * unit_size(actuator.kind) else None
    return DraftEntry(
        True, link, actuator.kind, _tag("Valve", link, "setpoint"), units[actuator.kind], span, remark, active
    )


def _tag(noun: str, element: str, word: str) -> str:
    return f"ns=2;s={noun}.{element}.{word.capitalize()}"
