"""A network with its dead ends cut off and its pipes in series joined.

For a change about a balanced state this loses nothing: no change of flow enters a dead end, and one change runs
through all the pipes of a series, so their resistances add.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from domain.arrays import Ints
from hydraulics.network import LinkKind, Network, NodeKind
from hydraulics.zones import open_pipes


@dataclass(frozen=True, eq=False)
class Reduction:
    nodes: Ints  # the network's number of each node that is kept
    ends: Ints  # (branches, 2), numbered among the kept nodes
    members: sparse.csr_array  # (branches, links): 1 for each link of a branch
    first_links: Ints  # a link of each branch; pumps, valves and pipes that can close are branches of their own
    representatives: Ints  # for each of the network's nodes, the kept one whose head it follows most closely


def reduce_network(network: Network, commanded: list[str]) -> Reduction:
    """Skeletonise a network, by trimming its dead ends and merging its pipes in series.

    Parameters
    ----------
    network : Network
        The network.
    commanded : list of str
        Links whose ends are kept, as are tanks, sources and the ends of every link that can close.

    Returns
    -------
    Reduction
        The kept nodes, and the branches between them.
    """
    plain = open_pipes(network) & (network.link_kinds == LinkKind.PIPE)
    plain[[network.link_index[link] for link in commanded]] = False
    kept = network.node_kinds != NodeKind.JUNCTION
    kept[network.link_ends[~plain].ravel()] = True
    ends = dict(enumerate(map(tuple, network.link_ends.tolist())))
    members = {link: [link] for link in ends}
    incident: list[set[int]] = [set() for _ in network.node_ids]
    for branch, pair in ends.items():
        for node in pair:
            incident[node].add(branch)

    removed: dict[int, int] = {}  # and the neighbour that each follows
    waiting = np.flatnonzero(~kept).tolist()
    while waiting:
        node = waiting.pop()
        if kept[node] or len(incident[node]) not in (1, 2):
            continue
        branches = sorted(incident[node], key=lambda branch: len(members[branch]))
        neighbours = [sum(ends[branch]) - node for branch in branches]
        removed[node], incident[node] = neighbours[0], set()
        for branch, neighbour in zip(branches, neighbours, strict=True):
            incident[neighbour].discard(branch)
            del ends[branch]
        if len(set(neighbours)) == 2:
            joined = branches[1]
            ends[joined] = tuple(neighbours)
            members[joined] += members[branches[0]]
            for neighbour in neighbours:
                incident[neighbour].add(joined)
        waiting += neighbours

    nodes = np.setdiff1d(np.arange(len(incident)), list(removed))
    representatives = np.zeros(len(incident), np.int64)
    representatives[nodes] = np.arange(len(nodes))
    for node, neighbour in reversed(removed.items()):
        representatives[node] = representatives[neighbour]
    rows = np.repeat(np.arange(len(ends)), [len(members[branch]) for branch in ends])
    links = [link for branch in ends for link in members[branch]]
    return Reduction(
        nodes=nodes,
        ends=representatives[np.array(list(ends.values()))],
        members=sparse.csr_array((np.ones(len(links)), (rows, links)), (len(ends), len(network.link_ids))),
        first_links=np.array(list(ends)),
        representatives=representatives,
    )
