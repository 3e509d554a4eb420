"""Consumers as parts of an EPANET network: a pressure-dependent outlet, a tank of their own, and the tap behind it.

    street -- outlet -- spout -- air gap -- tank -- tap        (street -- outlet -- tap, where there is no tank)

The air gap is a PSV at no pressure, over a tank that is sunk below the street. So the outlet follows equation 4 of
Sankar et al. (2015) whatever the tank's level.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from math import inf, pi, sqrt
from pathlib import Path

import numpy as np

from domain.arrays import Floats
from domain.errors import InputError
from domain.limits import Limits
from domain.site.equitable import ConsumerSection
from hydraulics import toolkit as en
from hydraulics.gradients import GRAVITY
from hydraulics.inp_file import parse_network
from hydraulics.network import Network
from hydraulics.network_reader import demand_entries
from hydraulics.project import Project

DRY_LEVEL = 0.105  # m; a tap's flow fades below it, over about the least range that EPANET allows
UNIT_DRAW = 0.001  # m3/s
RATED_PRESSURE = 10.0  # m, at which `outlet_lps` is given
_FLOAT_SHUTS, _FLOAT_OPENS = 0.995, 0.9  # of the height; left to EPANET, a full tank chops a run into seconds
_LONGEST_NODE = 24  # characters; EPANET allows 31, and the parts' names are longer than the node's


def tank_of(node: str) -> str:
    return f"{node}.tank"


def tap_of(node: str) -> str:
    return f"{node}.tap"


def outlet_of(node: str) -> str:
    return f"{node}.outlet"


def peak_demands(network: Network) -> Floats:
    """m3/s by node, were all its patterns to peak at once."""
    return network.base_demands.maximum(0) @ np.array([pattern.max() for pattern in network.patterns])


def connect_consumers(network: Network, consumers: Sequence[ConsumerSection]) -> Network:
    """The network with each consumer's demand moved behind its outlet and tank."""
    if not consumers:
        return network
    for node in (consumer.node for consumer in consumers):
        if node not in network.node_index or not network.customers[network.node_index[node]]:
            raise InputError(f"equitable.consumers: {network.name} has no junction {node} with a demand")
        if len(node.encode()) > _LONGEST_NODE:
            raise InputError(f"equitable.consumers: rename node {node} to at most {_LONGEST_NODE} characters")
        if any(name.startswith(f"{node}.") and name[len(node) :] in _PARTS for name in _names(network)):
            raise InputError(f"equitable.consumers: {network.name} already uses names such as {tank_of(node)}")
    editor = _NetworkEditor(network)
    for consumer in consumers:
        editor.connect(consumer)
    return editor.finish()


def without_tanks(network: Network, consumers: Sequence[ConsumerSection]) -> Network:
    """A connected network for planning: each tap sits on its outlet, and takes up to `UNIT_DRAW` times its factor."""
    editor = _NetworkEditor(network)
    for consumer in consumers:
        editor.bypass_tank(consumer)
    return editor.finish()


def allow_shortfall(limits: Limits, network: Network, consumers: Sequence[ConsumerSection]) -> Limits:
    """Relax the limits so that a consumer's shortfall is no violation.

    Parameters
    ----------
    limits : Limits
        The limits as the site gives them.
    network : Network
        A network that has been through `connect_consumers`.
    consumers : sequence of ConsumerSection
        The consumers. With none, the limits are returned as they are.

    Returns
    -------
    Limits
        Their tanks may run empty, any demand may go unmet, and pressure limits move from each tap to the street.
    """
    if not consumers:
        return limits
    taps = [tap_of(consumer.node) for consumer in consumers]
    streets = [consumer.node for consumer in consumers]
    tanks = [tank.id for tank in network.tanks if tank.id in set(map(tank_of, streets))]
    lows = dict.fromkeys(streets, limits.min_pressure) if limits.min_pressure > 0 else {}
    highs = {} if limits.max_pressure is None else dict.fromkeys(streets, limits.max_pressure)
    empty = {**limits.allowance.empty_seconds, **dict.fromkeys(tanks, inf)}
    return replace(
        limits,
        min_pressure_at={**lows, **dict.fromkeys(taps, -inf), **limits.min_pressure_at},
        max_pressure_at={**highs, **limits.max_pressure_at},
        min_level={**limits.min_level, **dict.fromkeys(tanks, 0.0)},
        allowance=replace(limits.allowance, empty_seconds=empty, cut_off_seconds=inf, supplied_share=0.0),
    )


_PARTS = (".outlet", ".spout", ".gap", ".drop", ".tank", ".tap")


def _names(network: Network) -> tuple[str, ...]:
    return network.node_ids + network.link_ids


class _NetworkEditor:
    """Changes to a network, made through EPANET so that they come out in the file's own units."""

    def __init__(self, network: Network) -> None:
        self._network, self._units = network, network.units
        self._peaks = peak_demands(network)
        self._project = Project(network.text, network.encoding)
        self._p = self._project.handle
        self._demands: dict[str, list[tuple[int, float, int]]] = {}
        for node, category, base, pattern in demand_entries(self._p):
            self._demands.setdefault(network.node_ids[node - 1], []).append((category, base, pattern))
        en.setdemandmodel(self._p, en.PDA, 0.0, DRY_LEVEL / self._units.pressure, 1.0)
        en.setqualtype(self._p, en.NONE, "", "", "")  # a traced node would be lost in the renumbering

    def connect(self, consumer: ConsumerSection) -> None:
        p, node, number = self._p, consumer.node, self._network.node_index[consumer.node]
        street, height = self._network.elevations[number], consumer.tank_height_m or 0.0
        rated = consumer.outlet_lps / 1000 if consumer.outlet_lps else 2 * float(self._peaks[number])
        diameter = sqrt(4 * rated / pi)  # 1 m/s at the rated flow
        floor = street - height - 1 if height else street - DRY_LEVEL
        tap = self._add_node(tap_of(node), en.JUNCTION, floor, node, 3)
        for category, base, pattern in self._demands[node]:
            if base > 0:
                en.adddemand(p, tap, base, en.getpatternid(p, pattern) if pattern else "", "")
                en.setbasedemand(p, en.getnodeindex(p, node), category, 0.0)
        if height:
            self._add_node(f"{node}.spout", en.JUNCTION, street, node, 1)
        outlet = self._add_link(outlet_of(node), en.TCV, node, f"{node}.spout" if height else tap_of(node), diameter)
        en.setlinkvalue(p, outlet, en.INITSETTING, 2 * GRAVITY * RATED_PRESSURE)
        if height:
            self._add_tank(consumer, floor, diameter)

    def _add_tank(self, consumer: ConsumerSection, floor: float, diameter: float) -> None:
        p, node, height, length = self._p, consumer.node, consumer.tank_height_m or 0.0, self._units.length
        self._add_node(f"{node}.drop", en.JUNCTION, floor, node, 1.5)
        tank = self._add_node(tank_of(node), en.TANK, floor, node, 2)
        sizes = floor, consumer.initial_level_m, 0.0, height, sqrt(4 * (consumer.tank_area_m2 or 0.0) / pi)
        en.settankdata(p, tank, *(float(size / length) for size in sizes), 0.0, "")
        gap = self._add_link(f"{node}.gap", en.PSV, f"{node}.spout", f"{node}.drop", 2 * diameter)
        en.setlinkvalue(p, gap, en.INITSETTING, 0.0)
        self._add_link(f"{node}.drop", en.PIPE, f"{node}.drop", tank_of(node), 2 * diameter)
        self._add_link(tap_of(node), en.PIPE, tank_of(node), tap_of(node), 4 * diameter)
        drop = en.getlinkindex(p, f"{node}.drop")
        en.addcontrol(p, en.HILEVEL, drop, 0.0, tank, _FLOAT_SHUTS * height / length)
        en.addcontrol(p, en.LOWLEVEL, drop, 1.0, tank, _FLOAT_OPENS * height / length)

    def bypass_tank(self, consumer: ConsumerSection) -> None:
        p, node = self._p, consumer.node
        if consumer.tank_height_m:
            ends = (en.getnodeindex(p, end) for end in (node, tap_of(node)))
            en.setlinknodes(p, en.getlinkindex(p, outlet_of(node)), *ends)
            for part in (f"{node}.spout", f"{node}.drop", tank_of(node)):
                en.deletenode(p, en.getnodeindex(p, part), en.UNCONDITIONAL)
        tap, street = en.getnodeindex(p, tap_of(node)), self._network.elevations[self._network.node_index[node]]
        en.setnodevalue(p, tap, en.ELEVATION, float(street - DRY_LEVEL) / self._units.length)
        for category, _, _ in self._demands[tap_of(node)]:
            en.setbasedemand(p, tap, category, 0.0)
        if not any(en.getpatternid(p, k + 1) == "~steady" for k in range(en.getcount(p, en.PATCOUNT))):
            en.addpattern(p, "~steady")
        en.adddemand(p, tap, UNIT_DRAW / self._units.flow / en.getoption(p, en.DEMANDMULT), "~steady", "")

    def finish(self) -> Network:
        with tempfile.TemporaryDirectory(prefix="watermaster-", ignore_cleanup_errors=True) as folder:
            path = Path(folder, "network.inp")
            en.saveinpfile(self._p, path)
            original = self._network
            text = path.read_text(encoding=original.encoding.codec, errors=en.KEEP_BYTES)
            return parse_network(text, original.name, original.encoding, original.notes)

    def _add_node(self, name: str, kind: int, elevation: float, beside: str, offset: float) -> int:
        number = en.addnode(self._p, name, kind)
        en.setnodevalue(self._p, number, en.ELEVATION, float(elevation) / self._units.length)
        places: Floats = self._network.coordinates
        if np.isfinite(place := places[self._network.node_index[beside]]).all():
            reach = np.max(np.nanmax(places, axis=0) - np.nanmin(places, axis=0))
            en.setcoord(self._p, number, *(place + 0.015 * offset * reach).tolist())
        return number

    def _add_link(self, name: str, kind: int, start: str, end: str, diameter: float) -> int:
        link = en.addlink(self._p, name, kind, start, end)
        en.setlinkvalue(self._p, link, en.DIAMETER, diameter / self._units.diameter)
        if kind == en.PIPE:
            en.setlinkvalue(self._p, link, en.LENGTH, 1 / self._units.length)
        return link
