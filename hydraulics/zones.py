"""Pressure zones: what open pipes join, and pumps and valves divide."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from domain.arrays import Bools, Floats, Ints
from hydraulics.network import Network
from hydraulics.topology import label_components


def components(network: Network, joining: Bools) -> Ints:
    """Label the network's connected components.

    Parameters
    ----------
    network : Network
        The network.
    joining : ndarray of bool, shape (links,)
        Which links count as connections.

    Returns
    -------
    ndarray of int, shape (nodes,)
        A label for each node, which is the same wherever those links connect them.
    """
    return label_components(network.link_ends[joining], len(network.node_ids))


def open_pipes(network: Network) -> Bools:
    """Which links are pipes that stay open, with shape (links,)."""
    return network.open_pipes()


def zone_demands(network: Network, model_seconds: Iterable[int]) -> Floats:
    """Sum the file's demand over each zone's customers. A zone's demand factor acts on this sum.

    Parameters
    ----------
    network : Network
        The network.
    model_seconds : iterable of int
        Seconds of the file's run.

    Returns
    -------
    ndarray, shape (times, zones)
        The demand in m3/s, without inflows (negative demands).
    """
    served = np.flatnonzero(network.zones.of_node >= 0)
    shape = len(network.zones.names), len(network.node_ids)
    members = sparse.csr_array((np.ones(len(served)), (network.zones.of_node[served], served)), shape)
    periods = np.array([network.pattern_period(second) for second in model_seconds], int)
    multipliers = np.array([pattern[periods % len(pattern)] for pattern in network.patterns])
    return (members @ network.base_demands.maximum(0) @ multipliers).T
