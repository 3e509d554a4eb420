"""A network with its dead ends cut off and its pipes in series joined.

For a change about a balanced state this loses nothing: no change of flow enters a dead end, and one change runs
through all the pipes of a series, so their resistances add.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from domain.arrays import Floats, Ints
from hydraulics.network import LinkKind, Network, NodeKind
from hydraulics.zones import open_pipes


@dataclass(frozen=True, eq=False)
class Reduction:
    nodes: Ints  # the network's number of each node that is kept
    ends: Ints  # (branches, 2), numbered among the kept nodes
    members: sparse.csr_array  # (branches, links): 1 for each link of a branch
    first_links: Ints  # a link of each branch; pumps, valves and pipes that can close are branches of their own
    representatives: Ints  # for each of the network's nodes, the kept one whose head it follows most closely
    shares: sparse.csr_array  # (kept nodes, nodes): how the water that each node draws is spread over the kept ones


def reduce_network(
    network: Network, commanded: list[str], nodes_to_keep: Sequence[int] = (), resistances: Floats | None = None
) -> Reduction:
    """Skeletonise a network, by trimming its dead ends and merging its pipes in series.

    Parameters
    ----------
    network : Network
        The network.
    commanded : list of str
        Links whose ends are kept, as are tanks, sources and the ends of every link that can close.
    nodes_to_keep : sequence of int
        The numbers of further nodes to keep.
    resistances : ndarray, shape (links,), optional
        In any one unit. They say which of its two neighbours a node is the nearer to. By default, all are equal.

    Returns
    -------
    Reduction
        The kept nodes, and the branches between them.
    """
    plain = open_pipes(network) & (network.link_kinds == LinkKind.PIPE)
    plain[[network.link_index[link] for link in commanded]] = False
    kept = network.node_kinds != NodeKind.JUNCTION
    kept[network.link_ends[~plain].ravel()] = True
    kept[list(nodes_to_keep)] = True
    resistance = dict(enumerate([1.0] * len(plain) if resistances is None else resistances.tolist()))
    ends = dict(enumerate(map(tuple, network.link_ends.tolist())))
    members = {link: [link] for link in ends}
    incident: list[set[int]] = [set() for _ in network.node_ids]
    for branch, pair in ends.items():
        for node in pair:
            incident[node].add(branch)

    removed: dict[int, int] = {}  # and the neighbour that each follows
    between: dict[int, tuple[int, float]] = {}  # the further neighbour of a node in a series, and that one's share
    waiting = np.flatnonzero(~kept).tolist()
    while waiting:
        node = waiting.pop()
        if kept[node] or len(incident[node]) not in (1, 2):
            continue
        branches = sorted(incident[node], key=resistance.__getitem__)
        neighbours = [sum(ends[branch]) - node for branch in branches]
        removed[node], incident[node] = neighbours[0], set()
        for branch, neighbour in zip(branches, neighbours, strict=True):
            incident[neighbour].discard(branch)
            del ends[branch]
        if len(set(neighbours)) == 2:
            joined = branches[1]
            ends[joined] = tuple(neighbours)
            members[joined] += members[branches[0]]
            resistance[joined] += resistance[branches[0]]
            between[node] = neighbours[1], resistance[branches[0]] / (resistance[joined] or 1)
            for neighbour in neighbours:
                incident[neighbour].add(joined)
        waiting += neighbours

    nodes = np.setdiff1d(np.arange(len(incident)), list(removed))
    representatives = np.zeros(len(incident), np.int64)
    representatives[nodes] = np.arange(len(nodes))
    spread = {node: {number: 1.0} for number, node in enumerate(nodes.tolist())}
    for node, neighbour in reversed(removed.items()):
        representatives[node] = representatives[neighbour]
        further, share = between.get(node, (neighbour, 0.0))
        nearer, other = spread[neighbour], spread[further]
        spread[node] = {k: (1 - share) * nearer.get(k, 0) + share * other.get(k, 0) for k in nearer.keys() | other}
    to, of, shares = zip(*((k, node, share) for node in spread for k, share in spread[node].items()), strict=True)
    rows = np.repeat(np.arange(len(ends)), [len(members[branch]) for branch in ends])
    links = [link for branch in ends for link in members[branch]]
    return Reduction(
        nodes=nodes,
        ends=representatives[np.array(list(ends.values()))],
        members=sparse.csr_array((np.ones(len(links)), (rows, links)), (len(ends), len(network.link_ids))),
        first_links=np.array(list(ends)),
        representatives=representatives,
        shares=sparse.csr_array((shares, (to, of)), (len(nodes), len(incident))),
    )
