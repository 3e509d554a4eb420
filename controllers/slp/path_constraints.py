"""The limits that bind at every instant, as one vector of margins: pressures, flows and peak power."""

import numpy as np

from controllers.evaluation.violations import FLOW_TOLERANCE, PRESSURE_TOLERANCE, pressure_limits
from domain.arrays import Bools, Floats
from domain.problem import Problem
from hydraulics.model import LinkState, Snapshot
from hydraulics.network import Network
from hydraulics.replay import Replay
from hydraulics.sensitivity import Sensitivity

MIN_MARGIN = -25.0  # a cut-off node is millions of metres short, which would swamp all else
_MAX_MARGIN = 1000.0
_METRES_PER_SHARE = PRESSURE_TOLERANCE / FLOW_TOLERANCE  # makes a flow's margin weigh like metres of pressure
# Planning right on a limit would leave rounding to decide whether it holds, so part of the tolerance is used.
MARGIN_TOLERANCE = PRESSURE_TOLERANCE / 2
_MIN_FLOW_SCALE = 1e-3  # m3/s
_MAX_SLOPE = 1e6


class PathConstraints:
    """The limits that hold at every instant, each as a margin that is negative where the limit is violated.

    A pressure's margin is in metres. Those of flows and power are shares of their limits, scaled to weigh like
    metres. The constraints are sorted into groups (a zone's lower or upper pressures, a flow, the power), so that a
    violation in one hides none in another.
    """

    def __init__(self, network: Network, problem: Problem) -> None:
        limits = problem.limits
        low, high = pressure_limits(network, limits)
        under, over = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
        nodes = np.concatenate([under, over])
        signs = np.repeat([1.0, -1.0], [len(under), len(over)])
        # Zone z has the groups 2z, for its lower limits, and 2z + 1, for its upper ones.
        groups = 2 * network.zones.of_node[nodes] + np.where(signs < 0, 1, 0)
        order = np.argsort(groups, kind="stable")
        self._nodes, self._signs = nodes[order], signs[order]
        self._offsets = MARGIN_TOLERANCE - self._signs * np.concatenate([low[under], high[over]])[order]

        flows = [(link, limit, 1) for link, limit in limits.min_flow.items()]
        flows += [(link, limit, -1) for link, limit in limits.max_flow.items()]
        self.links = [link for link, _, _ in flows]
        self._link_numbers = np.array([network.link_index[link] for link in self.links], int)
        self._flow_limits = np.array([limit for _, limit, _ in flows])
        self._flow_scales = np.array(
            [sign * _METRES_PER_SHARE / max(abs(limit), _MIN_FLOW_SCALE) for _, limit, sign in flows]
        )

        self.power_cap: float | None = None  # kW; the search sets it where the peak is charged for
        self.count = len(nodes) + len(flows) + 1
        firsts = np.flatnonzero(np.diff(groups[order], prepend=-9))
        self.group_starts = np.concatenate([firsts, np.arange(len(nodes), self.count)])
        self._tank_zones = network.zones.of_node[network.tank_nodes]
        self._group_zones = groups[order][firsts] // 2
        self.group_ends = np.append(self.group_starts[1:], self.count)

    def of_replay(self, replay: Replay) -> np.ndarray:
        """The margins in each step: (steps, constraints), in m."""
        assert replay.pressures is not None
        flows = np.array([replay.link_flows[link] for link in self.links]).reshape(-1, len(replay.durations)).T
        return self._margins(replay.pressures, flows, replay.pump_power)

    def of_snapshot(self, snapshot: Snapshot) -> np.ndarray:
        """The margins at one instant: (constraints,), in m. A closed link keeps its flow limits."""
        links = self._link_numbers
        flows = np.where(snapshot.states[links] > LinkState.CLOSED.value, snapshot.flows[links], np.nan)
        return self._margins(snapshot.pressures, flows, snapshot.pump_power)

    def slopes(self, sensitivity: Sensitivity) -> Floats:
        """Differentiate the margins. The power's row is zero, since only switching changes it much.

        Parameters
        ----------
        sensitivity
            The derivatives of the heads and flows.

        Returns
        -------
        ndarray, shape (constraints, columns)
            Metres of margin for each unit of the sensitivity's columns.
        """
        pressures = sensitivity.heads[self._nodes] * self._signs[:, None]
        flows = sensitivity.flows[self._link_numbers] * self._flow_scales[:, None]
        return np.clip(np.vstack([pressures, flows, np.zeros(pressures.shape[1])]), -_MAX_SLOPE, _MAX_SLOPE)

    def deficits(self, margins: np.ndarray) -> Floats:
        """Compute how far each group's worst constraint is violated.

        Parameters
        ----------
        margins : ndarray, shape (..., constraints)
            The margins, in m.

        Returns
        -------
        ndarray, shape (..., constraint groups)
            The violations in m, or zero.
        """
        return np.maximum(-np.minimum.reduceat(margins, self.group_starts, axis=-1), 0).astype(float)

    def stores_of(self, groups: Bools, count: int) -> Bools:
        """The tanks in these groups' zones. Where one has none, the cause may lie with any of the `count` stores."""
        zones = self._group_zones[groups[: len(self._group_zones)]]
        if groups[len(self._group_zones) :].any() or not np.isin(zones, self._tank_zones).all():
            return np.ones(count, bool)
        return np.pad(np.isin(self._tank_zones, zones), (0, count - len(self._tank_zones)))

    def _margins(self, pressures: np.ndarray, flows: Floats, power: Floats) -> np.ndarray:
        margins = np.empty((*pressures.shape[:-1], self.count), np.float32)
        of_nodes = margins[..., : len(self._nodes)]
        np.multiply(pressures[..., self._nodes], self._signs.astype(np.float32), out=of_nodes)
        of_nodes += self._offsets.astype(np.float32)
        if self.links:
            margins[..., len(self._nodes) : -1] = np.nan_to_num(
                (flows - self._flow_limits) * self._flow_scales, nan=_MAX_MARGIN
            )
        margins[..., -1] = (
            _METRES_PER_SHARE * (1 - power.sum(axis=-1) / self.power_cap) if self.power_cap else _MAX_MARGIN
        )
        return np.minimum(np.maximum(margins, MIN_MARGIN, out=margins), _MAX_MARGIN, out=margins)
