"""The consumers as arrays: their tanks, and what they will ask for."""

from collections.abc import Mapping, Sequence

import numpy as np

from domain.arrays import Floats
from domain.series import Steps
from domain.site.equitable import ConsumerSection
from hydraulics.consumers import DRY_LEVEL, tank_of, tap_of
from hydraulics.network import Network

_FULL_SHARE = 0.95  # of the height: midway between where the float valve opens and shuts


class Consumers:
    """Volumes are m3 that can be drawn, so a tank at `DRY_LEVEL` holds none."""

    def __init__(self, network: Network, sections: Sequence[ConsumerSection]) -> None:
        self._network, self.sections = network, tuple(sections)
        self.nodes = [section.node for section in sections]
        self.priorities = np.array([section.priority for section in sections])
        self._areas = np.array([section.tank_area_m2 or 0.0 for section in sections])
        heights = np.array([section.tank_height_m or 0.0 for section in sections])
        self.capacities = self._areas * np.maximum(_FULL_SHARE * heights - DRY_LEVEL, 0)
        self._taps = np.array([network.node_index[tap_of(node)] for node in self.nodes])

    def stored(self, tank_levels: Mapping[str, float]) -> Floats:
        """Return the m3 that each consumer can draw, from levels in m. A tank with no level is at its initial one."""
        levels = [tank_levels.get(tank_of(section.node), section.initial_level_m) for section in self.sections]
        return self._areas * np.maximum(np.array(levels) - DRY_LEVEL, 0)

    def demands(self, edges: Floats, model_second: int, factors: Mapping[str, Steps]) -> Floats:
        """Integrate each consumer's demand over each step.

        Parameters
        ----------
        edges : ndarray, shape (steps + 1,)
            The steps' edges, as Unix times in s.
        model_second : int
            The second of the network file's run at the first edge.
        factors : mapping of str to Steps
            Factors on the file's demand, by zone.

        Returns
        -------
        ndarray, shape (steps, consumers)
            The volumes asked for, in m3.
        """
        network = self._network
        seconds = edges - edges[0] + model_second
        periods = np.arange(network.pattern_period(seconds[0]), network.pattern_period(seconds[-1]) + 1)
        starts = (periods * network.pattern_step - network.pattern_start).astype(float)
        patterns = [Steps(starts, pattern[periods % len(pattern)]).means(seconds) for pattern in network.patterns]
        flows = network.base_demands[self._taps] @ np.array(patterns)
        for row, tap in zip(flows, self._taps, strict=True):
            if (factor := factors.get(network.zones.names[network.zones.of_node[tap]])) is not None:
                row *= factor.means(edges)
        return np.maximum(flows.T, 0) * np.diff(edges)[:, None]
