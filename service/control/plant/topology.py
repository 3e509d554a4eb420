"""Which pumps can fill which tanks, from the pipework alone."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from domain.actuator import CLOSED, OPEN, Actuator, Setting, is_running
from domain.site import Site
from hydraulics.network import LinkKind, Network, NodeKind, Switch
from hydraulics.zero_settings import is_open

_ONE_WAY = (LinkKind.CHECK_VALVE, LinkKind.PRV, LinkKind.PSV)


@dataclass(frozen=True)
class SupplyTopology:
    """All links are actuators."""

    tanks: Mapping[str, tuple[float, float]]  # the levels at which each is empty and full
    pumps: frozenset[str]
    feeders: Mapping[str, tuple[str, ...]]  # by tank: its pumps, the nearest first
    suctions: Mapping[str, frozenset[str]]  # by pump: the tanks that it draws on
    neighbours: Mapping[str, frozenset[str]]  # by link: the others that supply any of the same nodes
    companions: Mapping[str, Mapping[str, Setting]]  # by pump: what the file switches as it starts, such as a bypass
    inlets: Mapping[str, Mapping[str, Setting]] = field(default_factory=dict)  # by tank: valves that open to fill it
    suppliers: Mapping[str, frozenset[str]] = field(default_factory=dict)  # by node with a pressure sensor

    @classmethod
    def of(cls, site: Site, network: Network | None, actuators: Sequence[Actuator]) -> Self:
        links = [actuator.link for actuator in actuators]
        metered = [sensor.element for sensor in site.sensors if sensor.quantity == "pressure"]
        if network is None:  # one station and one tank
            gauged = {sensor.element: sensor.full_m for sensor in site.sensors if sensor.quantity == "level"}
            tanks = {tank: (0.0, full or site.limits.max_level_m.get(tank, inf)) for tank, full in gauged.items()}
            others = {link: frozenset(links) - {link} for link in links}
            by_node = dict.fromkeys(metered, frozenset(links))
            return cls(tanks, frozenset(links), dict.fromkeys(tanks, tuple(links)), {}, others, {}, {}, by_node)
        pumps = [link for link in links if network.kind_of(link) == LinkKind.PUMP]
        arcs = _arcs(network, links)
        ends = {link: network.link_ends[network.link_index[link]] for link in links}
        below = {link: _hops(network, arcs, ends[link][1:] if link in pumps else ends[link]) for link in links}
        above = {pump: _hops(network, arcs[:, ::-1], ends[pump][:1]) for pump in pumps}
        supplied = {link: np.isfinite(hops) for link, hops in below.items()}

        def feeders(node: int) -> tuple[str, ...]:
            # Past a bypass a booster reaches its own suction tank too, but by a longer way.
            filling = (pump for pump in pumps if below[pump][node] < inf and below[pump][node] <= above[pump][node])
            return tuple(sorted(filling, key=lambda pump: below[pump][node]))

        valves = set(links) - set(pumps)
        inlets = {tank.id: _inlets(network, tank.id, valves) for tank in network.tanks}
        served = {tank.id: np.isfinite(_hops(network, arcs, np.array([tank.node]), True)) for tank in network.tanks}

        def suppliers(node: int) -> frozenset[str]:
            """The links that send water to it, or else to the tanks that do."""
            tanks = [tank for tank in network.tanks if served[tank.id][node]]
            behind_tanks = (link for tank in tanks for link in (*feeders(tank.node), *inlets[tank.id]))
            return frozenset(link for link in links if supplied[link][node]) or frozenset(behind_tanks)

        return cls(
            tanks={tank.id: (tank.min_level, tank.max_level) for tank in network.tanks},
            pumps=frozenset(pumps),
            feeders={tank.id: feeders(tank.node) for tank in network.tanks},
            suctions={p: frozenset(t.id for t in network.tanks if above[p][t.node] < below[p][t.node]) for p in pumps},
            neighbours={a: frozenset(b for b in links if a != b and (supplied[a] & supplied[b]).any()) for a in links},
            companions={pump: _companions(network, pump, valves) for pump in pumps},
            inlets=inlets,
            suppliers={node: suppliers(network.node_index[node]) for node in metered},
        )

    def fed_by(self, link: str) -> list[str]:
        return [tank for tank in self.feeders if link in self.fillers(tank)]

    def fillers(self, tank: str) -> tuple[str, ...]:
        """Its pumps and its inlet valves."""
        return (*self.feeders[tank], *self.inlets.get(tank, ()))

    def depends_on(self, pump: str, out: Collection[str]) -> str | None:
        """What has no other pump than this one, while those in `out` are out of service."""
        for tank in self.fed_by(pump):
            if not set(self.feeders[tank]) - {pump, *out}:
                return f"tank {tank}"
        alone = not self.fed_by(pump) and not (self.neighbours[pump] & self.pumps) - set(out)
        return "its zone" if alone else None


def _arcs(network: Network, commanded: Sequence[str]) -> np.ndarray:
    """The ways that water can pass without one of the commanded pumps: (arcs, 2)."""
    kinds, switched = network.link_kinds, {*commanded, *network.switched_links}
    shut = [link for link, setting in network.initial_settings.items() if setting == CLOSED and link not in switched]
    shut += [link for link in commanded if network.kind_of(link) == LinkKind.PUMP]
    passable = np.ones(len(kinds), bool)
    passable[[network.link_index[link] for link in shut]] = False
    both_ways = passable & ~np.isin(kinds, (*_ONE_WAY, LinkKind.PUMP))
    return np.vstack([network.link_ends[passable], network.link_ends[both_ways, ::-1]])


def _hops(network: Network, arcs: np.ndarray, sources: np.ndarray, from_tank: bool = False) -> np.ndarray:
    """How many links away each node is. The way ends at a tank or a reservoir, unless it starts `from_tank`."""
    leaves = (network.node_kinds[arcs[:, 0]] == NodeKind.JUNCTION) | (from_tank & np.isin(arcs[:, 0], sources))
    arcs = arcs[leaves].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(arcs)), tuple(arcs.T)), shape=(len(network.node_ids),) * 2)
    return dijkstra(graph, indices=sources, unweighted=True, min_only=True)


def _companions(network: Network, pump: str, valves: set[str]) -> dict[str, Setting]:
    starts = [switch for switch in network.switches if switch.link == pump and is_running(switch.setting)]
    triggers = {(switch.tank, switch.level, switch.above, switch.rule) for switch in starts if switch.tank}
    return {
        switch.link: _as_command(network, switch)
        for switch in network.switches
        if switch.link in valves and (switch.tank, switch.level, switch.above, switch.rule) in triggers
    }


def _inlets(network: Network, tank: str, valves: set[str]) -> dict[str, Setting]:
    """The valves that the file opens when this tank is low."""
    return {
        switch.link: _as_command(network, switch)
        for switch in network.switches
        if switch.link in valves and switch.tank == tank and not switch.above
        if is_open(network, switch.link, switch.setting)
    }


def _as_command(network: Network, switch: Switch) -> Setting:
    """As a command, 0 would shut a valve that the file opens with it."""
    return OPEN if switch.setting == 0 and is_open(network, switch.link, 0.0) else switch.setting
