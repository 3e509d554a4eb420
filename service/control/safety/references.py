"""What the guard takes from the model, once: how fast each tank can fall, and what pressures are usual."""

from math import inf

from controllers.evaluation.violations import pressure_limits
from domain.limits import Limits
from service.control.operators.interface import OperatorInterface
from service.control.planning.cycle_timing import NO_HURRY
from service.control.plant.topology import SupplyTopology
from service.control.safety.harm import HarmDetector, lost_pressure
from service.control.safety.margins import Margins
from service.control.workers.executor import Executor
from service.control.workers.model_worker import ModelWorker


class ModelReferences:
    def __init__(
        self,
        hmi: OperatorInterface,
        model_worker: Executor[ModelWorker] | None,
        topology: SupplyTopology,
        margins: Margins,
        harm: HarmDetector,
    ) -> None:
        self._network, self._model_worker, self._margins, self._harm = hmi.network, model_worker, margins, harm
        self._nodes = [*topology.suppliers]
        self._lowest_today: dict[str, float] | None = None

    async def update(self, limits: Limits) -> None:
        """Follow the limits in force. Only a node with customers or a limit of its own can lose its pressure."""
        if not (self._model_worker and self._network):
            floors = {node: limit for node, limit in limits.min_pressure_at.items() if node in self._nodes}
            self._harm.lost_pressures = {node: lost_pressure(limit, inf) for node, limit in floors.items()}
            return
        if self._lowest_today is None:
            self._margins.drawdown_rates = await self._model_worker.call(NO_HURRY, ModelWorker.drawdown_rates)
            self._lowest_today = await self._model_worker.call(NO_HURRY, ModelWorker.lowest_pressures)
            self._margins.lowest_pressures = self._lowest_today
        lows, index = pressure_limits(self._network, limits)[0], self._network.node_index
        self._harm.lost_pressures = {
            node: lost_pressure(float(lows[index[node]]), self._lowest_today.get(node, inf))
            for node in self._nodes
            if lows[index[node]] > -inf
        }
