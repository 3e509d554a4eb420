"""Pressure zones: what open pipes join, and pumps and valves divide."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from domain.actuator import CLOSED
from domain.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from hydraulics.network import Network


@dataclass(frozen=True, eq=False)
class Zones:
    """The zones that have customers, each named for its first tank or, with none, its first customer."""

    names: tuple[str, ...]
    of_node: Ints  # the zone's number, or -1


def components(network: "Network", joining: Bools) -> Ints:
    """A label for each node, the same wherever the `joining` links connect them."""
    ends = network.link_ends[joining]
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(network.node_ids),) * 2)
    return connected_components(graph, directed=False)[1]


def open_pipes(network: "Network") -> Bools:
    """Which links are pipes that stay open."""
    from hydraulics.network import LinkKind  # the network module imports this one

    joining = network.link_kinds <= LinkKind.PIPE
    closed = [link for link, setting in network.initial_settings.items() if setting == CLOSED]
    joining[[network.link_index[link] for link in (*closed, *network.switched_links)]] = False
    return joining


def find_zones(network: "Network") -> Zones:
    labels = components(network, open_pipes(network))
    served = set(labels[network.customers].tolist())
    namesakes: dict[int, int] = {}
    for node in (*network.tank_nodes, *np.flatnonzero(network.customers)):
        if labels[node] in served:
            namesakes.setdefault(labels[node], node)
    numbers = np.full(labels.max() + 1, -1)
    numbers[list(namesakes)] = np.arange(len(namesakes))
    return Zones(tuple(network.node_ids[node] for node in namesakes.values()), numbers[labels])


def zone_demands(network: "Network", model_seconds: Iterable[int]) -> Floats:
    """(times, zones): the m3/s that the file's customers draw, on which a zone's factor acts."""
    served = np.flatnonzero(network.zones.of_node >= 0)
    shape = len(network.zones.names), len(network.node_ids)
    members = sparse.csr_array((np.ones(len(served)), (network.zones.of_node[served], served)), shape)
    periods = np.array([network.pattern_period(second) for second in model_seconds], int)
    multipliers = np.array([pattern[periods % len(pattern)] for pattern in network.patterns])
    return (members @ network.base_demands.maximum(0) @ multipliers).T
