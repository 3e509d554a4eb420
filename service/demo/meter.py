"""The demo's saving, from the plant's own energy use."""

from adapters.plant.simulation import Plant
from controllers.evaluation.baseline import storage_price
from controllers.evaluation.billing import bill
from domain.clock import DAY, WEEK
from domain.prices import Prices
from domain.series import Steps
from domain.tariff import Tariff


class Meter:
    """Runs a twin of the plant under the network's own controls. With `endless`, old weeks are added up and dropped."""

    def __init__(self, plant: Plant, tariff: Tariff, endless: bool) -> None:
        self._plant, self._twin, self._tariff, self._endless = plant, plant.twin(), tariff, endless
        self._since, self._earlier = plant.time, (0.0, 0.0)

    def saving_percent(self) -> float | None:
        """So far, with the difference in stored water priced. None until there is a bill to compare."""
        plant, twin, network = self._plant, self._twin, self._plant.network
        if plant.time <= self._since:
            return None
        twin.advance_to(plant.time)
        own, usual, prices = plant.replay(), twin.replay(), self._tariff.prices(self._since, plant.time)
        cost = self._earlier[0] + bill(network, own, prices).cost
        baseline = self._earlier[1] + bill(network, usual, prices).cost
        lacking = network.stored(usual.tank_levels[-1]) - network.stored(own.tank_levels[-1])
        kwh_per_m3 = storage_price(network, usual, Prices(Steps.constant(1.0))).deficit
        rates = self._tariff.prices(plant.time, plant.time + DAY).energy.values
        stored = lacking * kwh_per_m3 * float(rates.max() if lacking > 0 else rates.min())
        if self._endless and plant.time - self._since >= WEEK:
            self._since, self._earlier = plant.time, (cost, baseline)
            plant.forget()
            twin.forget()
        return 100 * (baseline - cost - stored) / baseline if baseline > 0 else None
