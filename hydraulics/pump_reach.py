"""Where each pump's water can go before it meets a tank, a reservoir or another pump."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from domain.actuator import CLOSED
from domain.arrays import Bools, Ints
from hydraulics.network import LinkKind, Network, NodeKind

_ONE_WAY = (LinkKind.CHECK_VALVE, LinkKind.PRV, LinkKind.PSV)


@dataclass(frozen=True)
class PumpReach:
    tanks: tuple[str, ...]  # through pipes and valves. A valve may be shut, so the pump need not feed them all.
    piped_tanks: tuple[str, ...]  # through pipes alone, and not from the pump's suction side too
    boosts: bool  # whether pipes alone lead to customers, and to no tank or reservoir


@lru_cache(maxsize=2)
def pump_reaches(network: Network) -> dict[str, PumpReach]:
    """Search the network from each pump's outlet, in the directions in which its links can carry water."""
    usable = network.link_kinds != LinkKind.PUMP
    shut = {link for link, setting in network.initial_settings.items() if setting == CLOSED}
    usable[[network.link_index[link] for link in shut.difference(network.switched_links)]] = False
    every, pipes = _graph(network, usable), _graph(network, network.open_pipes())

    def tanks_among(nodes: Ints) -> tuple[str, ...]:
        return tuple(network.node_ids[node] for node in np.intersect1d(nodes, network.tank_nodes))

    reaches = {}
    for pump in network.pumps:
        inlet, outlet = network.link_ends[pump.link].tolist()
        piped = _reached(pipes, outlet)
        reaches[pump.id] = PumpReach(
            tanks=tanks_among(_reached(every, outlet)),
            piped_tanks=tanks_among(np.setdiff1d(piped, _reached(pipes, inlet))),
            boosts=bool(network.customers[piped].any() and (network.node_kinds[piped] == NodeKind.JUNCTION).all()),
        )
    return reaches


def _graph(network: Network, usable: Bools) -> sparse.csr_array:
    """A directed graph of shape (nodes, nodes), in which no edge leaves a tank or a reservoir."""
    both_ways = usable & ~np.isin(network.link_kinds, _ONE_WAY)
    edges = np.vstack([network.link_ends[usable], network.link_ends[both_ways, ::-1]]).astype(np.int32)
    edges = edges[network.node_kinds[edges[:, 0]] == NodeKind.JUNCTION]
    count = len(network.node_ids)
    return sparse.csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), (count, count))


def _reached(graph: sparse.csr_array, node: int) -> Ints:
    return breadth_first_order(graph, node, return_predecessors=False)
