"""Pumps that stand side by side."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from domain.actuator import CLOSED, OPEN
from domain.arrays import Floats
from hydraulics.network import LinkKind, Network, NodeKind
from hydraulics.simulator import Simulator

_PIPES = (LinkKind.PIPE, LinkKind.CHECK_VALVE)
_CURVES = ("curve_flows", "curve_heads", "water_power", "efficiency_flows", "efficiencies")
_SAME_DUTY = 0.01  # the relative difference in flow and power within which two duty points are the same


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


def equal_pumps(simulator: Simulator) -> list[tuple[str, ...]]:
    """Groups of the simulator's actuators that can stand in for each other: alike in curve, range and duty point."""
    network, groups = simulator.network, []
    actuators = {actuator.link: replace(actuator, link="") for actuator in simulator.actuators}
    number = {pump.id: index for index, pump in enumerate(network.pumps)}
    levels = np.array([(tank.min_level + tank.max_level) / 2 for tank in network.tanks])

    def duty_point(pump: str, station: list[str]) -> Floats:
        """Its flow and power, when it runs alone."""
        snapshot = simulator.snapshot(0, levels, {other: OPEN if other == pump else CLOSED for other in station})
        return np.array([snapshot.flows[network.link_index[pump]], snapshot.pump_power[number[pump]]])

    def are_equal(one: str, other: str, station: list[str]) -> bool:
        pumps = network.pumps[number[one]], network.pumps[number[other]]
        return (
            actuators[one] == actuators[other]
            and all(np.array_equal(getattr(pumps[0], curve), getattr(pumps[1], curve)) for curve in _CURVES)
            and np.allclose(duty_point(one, station), duty_point(other, station), rtol=_SAME_DUTY)
        )

    for group in parallel_pumps(network):
        left = station = [pump for pump in group if pump in actuators]
        while len(left) > 1:
            equal = (left[0], *(pump for pump in left[1:] if are_equal(left[0], pump, station)))
            if len(equal) > 1:
                groups.append(equal)
            left = [pump for pump in left if pump not in equal]
    return groups
