"""What the guard takes from the model, once: how fast each tank can fall, and what pressures are usual."""

from math import inf

from controllers.violations import pressure_limits
from domain.limits import Limits
from service.control.analyst import Analyst
from service.control.desk import Desk
from service.control.harm import HarmWatch, lost_pressure
from service.control.layout import Layout
from service.control.margins import Margins
from service.control.pace import PATIENCE
from service.control.worker import Workplace


class Yardsticks:
    def __init__(
        self, desk: Desk, analyst: Workplace[Analyst] | None, layout: Layout, margins: Margins, harm: HarmWatch
    ) -> None:
        self._network, self._analyst, self._margins, self._harm = desk.network, analyst, margins, harm
        self._nodes = [*layout.suppliers]
        self._lowest_today: dict[str, float] | None = None

    async def update(self, limits: Limits) -> None:
        """Follow the limits in force. Only a node with customers or a limit of its own can lose its pressure."""
        if not (self._analyst and self._network):
            floors = {node: limit for node, limit in limits.min_pressure_at.items() if node in self._nodes}
            self._harm.lost_pressures = {node: lost_pressure(limit, inf) for node, limit in floors.items()}
            return
        if self._lowest_today is None:
            self._margins.drawdown_rates = await self._analyst.call(PATIENCE, Analyst.drawdown_rates)
            self._lowest_today = await self._analyst.call(PATIENCE, Analyst.lowest_pressures)
            self._margins.lowest_pressures = self._lowest_today
        lows, index = pressure_limits(self._network, limits)[0], self._network.node_index
        self._harm.lost_pressures = {
            node: lost_pressure(float(lows[index[node]]), self._lowest_today.get(node, inf))
            for node in self._nodes
            if lows[index[node]] > -inf
        }
