"""Connected components and pressure zones of a graph that is given as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from domain.arrays import Bools, Ints


@dataclass(frozen=True, eq=False)
class Zones:
    """The zones that have customers, each named for its first tank or, with none, its first customer."""

    names: tuple[str, ...]
    of_node: Ints  # the zone's number, or -1


def label_components(link_ends: Ints, node_count: int) -> Ints:
    """Label the connected components of an undirected graph.

    Parameters
    ----------
    link_ends : ndarray of int, shape (links, 2)
        The two nodes of each link, numbered from 0.
    node_count : int
        The number of nodes.

    Returns
    -------
    ndarray of int, shape (nodes,)
        A label for each node, which is the same wherever links connect them.
    """
    graph = sparse.coo_array((np.ones(len(link_ends)), tuple(link_ends.T)), shape=(node_count, node_count))
    return connected_components(graph, directed=False)[1]


def find_zones(node_ids: Sequence[str], pipe_ends: Ints, customers: Bools, tank_nodes: Ints) -> Zones:
    """Find the pressure zones: the components that pipes join, and that have customers.

    Parameters
    ----------
    node_ids : sequence of str
        Each node's name.
    pipe_ends : ndarray of int, shape (pipes, 2)
        The two nodes of each pipe that stays open.
    customers : ndarray of bool, shape (nodes,)
        Which nodes draw water.
    tank_nodes : ndarray of int, shape (tanks,)
        The tanks' node numbers.

    Returns
    -------
    Zones
        The zones' names, and each node's zone.
    """
    labels = label_components(pipe_ends, len(node_ids))
    served = set(labels[customers].tolist())
    naming_nodes: dict[int, int] = {}
    for node in (*tank_nodes, *np.flatnonzero(customers)):
        if labels[node] in served:
            naming_nodes.setdefault(labels[node], node)
    numbers = np.full(labels.max() + 1, -1)
    numbers[list(naming_nodes)] = np.arange(len(naming_nodes))
    return Zones(tuple(node_ids[node] for node in naming_nodes.values()), numbers[labels])
