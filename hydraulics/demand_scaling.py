"""Demand factors by zone, applied through patterns so that a change costs a few calls, not one for each node."""

import numpy as np

from domain.arrays import Floats
from hydraulics import toolkit as en
from hydraulics.network import Network
from hydraulics.network_reader import demand_entries
from hydraulics.project import Project


class DemandScaling:
    """Gives each pair of a zone and a pattern its own pattern of one value. Inflows (negative demands) keep theirs."""

    def __init__(self, project: Project, network: Network) -> None:
        self._p = p = project.handle
        self._patterns = network.patterns
        self._copies: dict[tuple[int, int], int] = {}
        self._written: tuple[int, list[float]] | None = None
        for node, category, base, pattern in list(demand_entries(p)):
            pair = int(network.zones.of_node[node - 1]), pattern
            if base < 0 or pair[0] < 0:
                continue
            if pair not in self._copies:
                en.addpattern(p, f"~zone{len(self._copies)}")
                self._copies[pair] = en.getcount(p, en.PATCOUNT)
            en.setdemandpattern(p, node, category, self._copies[pair])

    def write(self, period: int, factors: Floats) -> None:
        """Set demand to the file's in this pattern period, times `factors`, which has shape (zones,)."""
        by_zone = np.asarray(factors).tolist()
        if self._written == (period, by_zone):
            return
        self._written = period, by_zone
        for (zone, pattern), copy in self._copies.items():
            values = self._patterns[pattern]
            en.setpatternvalue(self._p, copy, 1, float(values[period % len(values)]) * by_zone[zone])
