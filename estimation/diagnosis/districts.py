"""District metered areas: the parts of a network whose water balance the site's sensors close."""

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

    districts, totals, covered = list[District](), demand_by_zone(network.customers), np.zeros(len(zones.names))
    for label in np.unique(labels[network.customers]):
        inside = labels == label
        tanks = [tank for tank in network.tanks if inside[tank.node]]
        ends = {tag: inside[network.link_ends[link]] for link, tag in meters.items()}
        signs = {tag: 1.0 if into else -1.0 for tag, (out_of, into) in ends.items() if out_of != into}
        if not signs or inside[network.source_nodes].any() or any(tank.id not in gauges for tank in tanks):
            continue
        shares = demand_by_zone(inside)
        covered += shares
        main = int(np.argmax(shares))
        own_name = tanks[0].id if tanks else network.node_ids[np.flatnonzero(inside & network.customers)[0]]
        name = zones.names[main] if shares[main] > totals[main] / 2 else own_name
        while name in (district.name for district in districts):
            name += "'"
        within = frozenset(zones.names[zone] for zone in np.flatnonzero(shares))
        districts.append(District(name, within, inside @ network.base_demands, signs, {gauges[t.id]: t for t in tanks}))
    for zone in np.flatnonzero(covered < totals / 2):
        if (name := zones.names[zone]) not in (district.name for district in districts):
            districts.append(District(name, frozenset({name}), (zones.of_node == zone) @ network.base_demands, {}, {}))
    return districts
