"""Pumps that stand side by side."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hydraulics.network import LinkKind, Network, NodeKind

_PIPES = (LinkKind.PIPE, LinkKind.CHECK_VALVE)


def parallel_pumps(network: Network) -> list[tuple[str, ...]]:
    """Groups of pumps that lift from the same piped district into the same piped district. Each pump is in one."""
    ends = network.link_ends[np.isin(network.link_kinds, _PIPES)].astype(np.int32)
    ends = ends[(network.node_kinds[ends] == NodeKind.JUNCTION).all(axis=1)]
    pipework = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(network.node_ids),) * 2)
    district = connected_components(pipework, directed=False)[1]
    groups = defaultdict(list)
    for pump in network.pumps:
        groups[tuple(district[network.link_ends[pump.link]])].append(pump.id)
    return [tuple(group) for group in groups.values()]
