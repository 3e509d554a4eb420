"""Leakage and pressure valves on a large network: NJ1, with leaks and with a PRV before each of its largest districts.

    python benchmarks/leaky_city.py

A district is a part with no tank or source that one pipe feeds. Each PRV starts at a setting that it never reaches.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from benchmarks.planner import NETWORKS, Case, plan, verdict
from hydraulics import toolkit as en
from hydraulics.inp_file import open_network
from hydraulics.network import LinkKind, Network, NodeKind
from hydraulics.project import Project

VALVES = 8
LEAK_SHARE, LEAK_PRESSURE = 0.1, 40.0  # of the demand, at this many metres
SETTING = 120.0  # m


def district_feeds(network: Network) -> Iterator[tuple[int, int, int]]:
    """The size of each district, its pipe, and that pipe's end inside it. Bridges are found by Tarjan's low links."""
    count, (starts, ends) = len(network.node_ids), network.link_ends.T
    graph = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (count, count))
    order, parents = depth_first_order(graph, network.tank_nodes[0], directed=False)
    rank = np.zeros(count, int)
    rank[order] = np.arange(len(order))
    low, feeds = rank.copy(), {}
    for link, (one, other) in enumerate(network.link_ends.tolist()):
        upper, lower = sorted((one, other), key=rank.__getitem__)
        if parents[lower] == upper and lower not in feeds:
            feeds[lower] = link
        else:
            low[lower] = min(low[lower], rank[upper])
    sizes = np.ones(count, int)
    supplies = (network.node_kinds != NodeKind.JUNCTION) | (network.base_demands.minimum(0).sum(axis=1) < 0)
    for node in order[:0:-1].tolist():
        parent = parents[node]
        low[parent] = min(low[parent], low[node])
        sizes[parent] += sizes[node]
        supplies[parent] |= supplies[node]
    inside = np.zeros(count, bool)
    for node in order[1:].tolist():
        fed = low[node] == rank[node] and not supplies[node] and network.link_kinds[feeds[node]] == LinkKind.PIPE
        if fed and not inside[parents[node]]:
            yield int(sizes[node]), feeds[node], node
        inside[node] = fed or inside[parents[node]]


def write_city(path: Path) -> int:
    """Returns the number of nodes behind the valves."""
    network = open_network(NETWORKS / "NJ1.inp")
    project, units = Project(network.text), network.units
    p, leaky = project.handle, np.flatnonzero(network.node_kinds == NodeKind.JUNCTION)[::10]
    each = LEAK_SHARE * np.mean([network.demands(3600 * hour).clip(0).sum() for hour in range(24)]) / len(leaky)
    for node in leaky.tolist():
        en.setnodevalue(p, node + 1, en.EMITTER, each / units.flow / (LEAK_PRESSURE / units.pressure) ** 0.5)
    districts = sorted(district_feeds(network), reverse=True)[:VALVES]
    for number, (_, link, node) in enumerate(districts, 1):
        inlet = en.addnode(p, f"inlet{number}", en.JUNCTION)
        en.setnodevalue(p, inlet, en.ELEVATION, network.elevations[node] / units.length)
        outside = en.getnodeindex(p, network.node_ids[network.link_ends[link].sum() - node])
        en.setlinknodes(p, link + 1, outside, inlet)
        valve = en.addlink(p, f"prv{number}", en.PRV, f"inlet{number}", network.node_ids[node])
        en.setlinkvalue(p, valve, en.DIAMETER, network.diameters[link] / units.diameter)
        en.setlinkvalue(p, valve, en.INITSETTING, SETTING / units.pressure)
    en.saveinpfile(p, path)
    return sum(size for size, _, _ in districts)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        behind = write_city(path := Path(folder, "leaky-city.inp"))
        result = plan(Case(str(path), pressures=("20",), water_price=2))
    print(
        f"{VALVES} PRVs feed {behind} nodes. {verdict(result)} in {result['seconds']:.0f} s.", result.get("faults", "")
    )
    for run in ("baseline", "schedule") if "schedule" in result else ():
        print(f"{run}: {result[run]['leakage_m3']:,.0f} m3 lost, energy {result[run]['energy_cost']:,.0f}")
    print(result["said"])


if __name__ == "__main__":
    main()
