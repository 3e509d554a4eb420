"""The hydraulic unknowns as one vector of logarithms, with their prior and their bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from domain.arrays import Floats, Ints
from domain.site.tags import SensorSection
from estimation.calibration.calibration import Calibration, Factor, HeadFit, MainsFit
from hydraulics import gradients
from hydraulics.model import Snapshot
from hydraulics.network import LinkKind, Network
from hydraulics.zones import components

HEAD_SD, FLOW_SD, AREA_SD = 0.08, 0.025, 0.12  # of the prior, as are these:
_ALL_MAINS_SD, _ZONE_MAINS_SD, _GROUP_MAINS_SD = 0.25, 0.08, 0.1
UNSURE_LOSS_SD = _GROUP_MAINS_SD  # a group that is no surer than this has told little of its own
HEAD_RANGE, FLOW_RANGE, AREA_RANGE, LOSS_RANGE = (0.65, 1.2), (0.8, 1.15), (0.6, 1.6), (0.4, 4.0)
_MOST_GROUPS = 60  # of mains
_UNTOLD = 0.95  # a value that keeps this much of its prior's standard deviation stays as it was
_ANCHORED = 0.5  # of the prior's standard deviation, where a value has been learned before


class Parameters:
    """In order: each pump's head, each pump's flow, each group of mains' head loss, and each tank's area."""

    def __init__(self, drawn: Network, sensors: Sequence[SensorSection]) -> None:
        self._drawn = drawn
        self._groups, parts = mains_groups(drawn, sensors)
        counts = len(drawn.pumps), len(drawn.pumps), len(self._groups), len(drawn.tanks)
        edges = np.cumsum([0, *counts]).tolist()
        self.heads, self.flows, self.losses, self.areas = map(slice, edges[:-1], edges[1:])
        self.size = edges[-1]
        self.low, self.high = np.log(np.repeat([HEAD_RANGE, FLOW_RANGE, LOSS_RANGE, AREA_RANGE], counts, axis=0)).T
        self._covariance = np.diag(np.repeat([HEAD_SD, FLOW_SD, _GROUP_MAINS_SD, AREA_SD], counts) ** 2)
        self._covariance[self.losses, self.losses] += _ALL_MAINS_SD**2 + _ZONE_MAINS_SD**2 * (parts[:, None] == parts)

    def vector(self, calibration: Calibration) -> Floats:
        heads = [calibration.heads.get(pump.id) for pump in self._drawn.pumps]
        by_pipe = {pipe: fit.loss.value for fit in calibration.mains.values() for pipe in fit.pipes}
        names = self._drawn.link_ids
        return np.log(
            [
                *(fit.head.value if fit else 1.0 for fit in heads),
                *(fit.flow if fit else 1.0 for fit in heads),
                *(fmean(by_pipe.get(names[pipe], 1.0) for pipe in pipes) for pipes in self._groups.values()),
                *(calibration.areas.get(tank.id, Factor(1.0, 0.0)).value for tank in self._drawn.tanks),
            ]
        )

    def prior(self, anchor: Calibration) -> tuple[Floats, Floats]:
        """The mean and the covariance: about the file, or about what was learned before the record began."""
        mean = self.vector(anchor)
        scales = np.where(mean == 0, 1.0, _ANCHORED)
        return mean, self._covariance * np.outer(scales, scales)

    def head_gains(self, network: Network, snapshot: Snapshot, driven: Sequence[str]) -> Floats:
        """The metres that each link gains at its present flow, by each unknown but the areas: (links, unknowns)."""
        gains = np.zeros((len(snapshot.flows), self.areas.start))
        across = np.diff(snapshot.heads[network.link_ends], axis=1)[:, 0]
        for k, pump in enumerate(network.pumps):
            flow, speed = float(snapshot.flows[pump.link]), float(snapshot.pump_speeds[k])
            if flow > 0 and speed > 0 and pump.id not in driven:  # a drive makes up for wear by itself
                gains[pump.link, self.heads.start + k] = across[pump.link]
                if len(pump.curve_flows):
                    gains[pump.link, self.flows.start + k] = flow * gradients.pump_slopes(pump, flow, speed)[0]
        for k, pipes in enumerate(self._groups.values()):
            gains[pipes, self.losses.start + k] = across[pipes]
        return gains

    def calibration(
        self, base: Calibration, vector: Floats, covariance: Floats, prior: Floats, duty_flows: Mapping[str, float]
    ) -> Calibration:
        """`base` with these values wherever the readings have told something. `prior` is the prior's covariance."""
        factors = [
            Factor(*pair) for pair in zip(np.exp(vector).tolist(), np.sqrt(np.diag(covariance)).tolist(), strict=True)
        ]
        told = np.diag(covariance) < _UNTOLD**2 * np.diag(prior)
        heads, mains, areas = dict(base.heads), dict(base.mains), dict(base.areas)
        for k, pump in enumerate(self._drawn.pumps):
            pair = [self.heads.start + k, self.flows.start + k]
            if told[pair].any() and (duty := duty_flows.get(pump.id)):
                head, flow = factors[pair[0]], factors[pair[1]].value if len(pump.curve_flows) else 1.0
                drawn_head = max(pump.head(duty), 1e-3)
                slopes = np.array([1.0, duty * gradients.pump_slopes(pump, duty, 1.0)[0] / drawn_head])
                slopes[1] *= bool(len(pump.curve_flows))
                sd = float(np.sqrt(slopes @ covariance[np.ix_(pair, pair)] @ slopes))
                at_duty = Factor(head.value * pump.head(duty / flow) / drawn_head, sd)
                heads[pump.id] = HeadFit(head, flow, duty, at_duty)
        if told[self.losses].any():
            names = self._drawn.link_ids
            groups = zip(self._groups.items(), factors[self.losses], strict=True)
            mains = {name: MainsFit(tuple(names[pipe] for pipe in pipes), loss) for (name, pipes), loss in groups}
        for k, tank in enumerate(self._drawn.tanks, self.areas.start):
            if told[k]:
                areas[tank.id] = factors[k]
        return replace(base, heads=heads, mains=mains, areas=areas)


def mains_groups(network: Network, sensors: Sequence[SensorSection]) -> tuple[dict[str, Ints], Ints]:
    """Group the pipes by the nearest point along them at which the head is known: a tank, a source or a gauge.

    Returns
    -------
    groups : dict of str to ndarray of int
        The pipes' link numbers, by that node's id. Pipes that lead to no such point are under "".
    parts : ndarray of int, shape (groups,)
        A label that is the same for groups which pipes join.
    """
    is_pipe = network.link_kinds <= LinkKind.PIPE
    pipes = np.flatnonzero(is_pipe)
    starts, ends = network.link_ends[pipes].T
    distances, nearest = _nearest_known_head(network, sensors)
    owners = np.maximum(nearest[np.where(distances[starts] <= distances[ends], starts, ends)], -1)
    found = np.unique(owners)
    groups = {network.node_ids[node] if node >= 0 else "": pipes[owners == node] for node in found.tolist()}
    return groups, np.where(found >= 0, components(network, is_pipe)[found], -1)


def subdividing_pipes(network: Network, sensors: Sequence[SensorSection]) -> list[str]:
    """The pipes that divide each zone with several tanks into the parts around each tank, source and gauge.

    Where such a zone's demand lies decides which tank meets it, so a shift between its parts looks like wrong areas.
    """
    zones, ends = network.zones.of_node, network.link_ends
    of_tanks = zones[network.tank_nodes]
    shared = np.isin(zones[ends[:, 0]], np.flatnonzero(np.bincount(of_tanks[of_tanks >= 0]) > 1))
    nearest = _nearest_known_head(network, sensors)[1][ends]
    dividing = network.open_pipes() & shared & (nearest[:, 0] != nearest[:, 1])
    return [network.link_ids[pipe] for pipe in np.flatnonzero(dividing)]


def _nearest_known_head(network: Network, sensors: Sequence[SensorSection]) -> tuple[Floats, Ints]:
    """By node: the metres of pipe to the nearest tank, source or gauge, and its number, which is negative for none."""
    pipes, nodes = np.flatnonzero(network.link_kinds <= LinkKind.PIPE), len(network.node_ids)
    gauges = [network.node_index[sensor.element] for sensor in sensors if sensor.quantity == "pressure"]
    points = list(dict.fromkeys([*network.tank_nodes.tolist(), *network.source_nodes.tolist(), *gauges]))
    points = points[:: -(-len(points) // _MOST_GROUPS)]
    starts, ends = network.link_ends[pipes].T.astype(np.int32)
    graph = sparse.csr_matrix((network.lengths[pipes] + 1e-3, (starts, ends)), shape=(nodes, nodes))
    distances, _, nearest = dijkstra(graph, directed=False, indices=points, min_only=True, return_predecessors=True)
    return distances, nearest
