"""District metered areas: the parts of a network whose water balance the site's sensors close."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from domain.actuator import CLOSED
from domain.arrays import Bools, Floats
from domain.site.tags import SensorSection
from hydraulics.equipment import Tank
from hydraulics.network import Network
from hydraulics.zones import components


@dataclass(frozen=True, eq=False)
class District:
    """One with no `meters` is a zone whose balance the sensors do not close, so that its use must be estimated."""

    name: str
    zones: frozenset[str]
    base_demands: Floats  # (patterns,) m3/s
    meters: Mapping[str, float]  # by tag: 1 for an inflow, -1 for an outflow
    gauges: Mapping[str, Tank]  # by tag

    @property
    def tags(self) -> tuple[str, ...]:
        return *self.meters, *self.gauges

    def modelled_use(self, network: Network, model_second: float) -> float:
        """In m3/s, by the network file's patterns."""
        period = network.pattern_period(model_second)
        return float(self.base_demands @ [pattern[period % len(pattern)] for pattern in network.patterns])


def find_districts(network: Network, sensors: Sequence[SensorSection], commanded: Sequence[str] = ()) -> list[District]:
    """Cut the network at its flow meters, and keep each part that has customers, no source and a gauge on each tank.

    Every zone that lies mostly outside those parts follows, as a district with no meters.
    """
    meters = {network.link_index[s.element]: s.tag for s in reversed(sensors) if s.quantity == "flow"}
    gauges = {s.element: s.tag for s in reversed(sensors) if s.quantity == "level"}
    may_open = {*network.switched_links, *network.speed_patterned, *commanded, *(pump.id for pump in network.pumps)}
    shut = [link for link, setting in network.initial_settings.items() if setting == CLOSED and link not in may_open]
    joining = np.ones(len(network.link_ids), bool)
    joining[[*meters, *(network.link_index[link] for link in shut)]] = False
    labels, zones = components(network, joining), network.zones
    demands = network.base_demands.maximum(0) @ np.array([pattern.mean() for pattern in network.patterns])

    def demand_by_zone(nodes: Bools) -> Floats:
        return np.bincount(zones.of_node[nodes] + 1, demands[nodes], len(zones.names) + 1)[1:].astype(float)

    districts, totals, covered = dict[str, District](), demand_by_zone(network.customers), np.zeros(len(zones.names))
    by_pattern = network.base_demands.T  # (patterns, nodes)
    boundaries = defaultdict[int, dict[str, float]](dict)  # each part's meters, with their signs
    for link, tag in meters.items():
        out_of, into = labels[network.link_ends[link]].tolist()
        if out_of != into:
            boundaries[out_of][tag], boundaries[into][tag] = -1.0, 1.0
    for label in np.unique(labels[network.customers]).tolist():
        inside, signs = labels == label, boundaries[label]
        tanks = [tank for tank in network.tanks if inside[tank.node]]
        if not signs or inside[network.source_nodes].any() or any(tank.id not in gauges for tank in tanks):
            continue
        shares = demand_by_zone(inside)
        covered += shares
        main = int(np.argmax(shares))
        own_name = tanks[0].id if tanks else network.node_ids[np.flatnonzero(inside & network.customers)[0]]
        name = zones.names[main] if shares[main] > totals[main] / 2 else own_name
        while name in districts:
            name += "'"
        within = frozenset(zones.names[zone] for zone in np.flatnonzero(shares))
        districts[name] = District(name, within, by_pattern @ inside, signs, {gauges[t.id]: t for t in tanks})
    for zone in np.flatnonzero(covered < totals / 2):
        if (name := zones.names[zone]) not in districts:
            districts[name] = District(name, frozenset({name}), by_pattern @ (zones.of_node == zone), {}, {})
    return list(districts.values())
