"""The demo's saving, from the plant's own energy use."""

from adapters.plant.simulation import Plant
from controllers.evaluation.baseline import storage_price
from controllers.evaluation.billing import bill
from controllers.evaluation.violations import find_violations
from domain.clock import DAY, WEEK
from domain.limits import Limits
from domain.prices import Prices
from domain.problem import Problem
from domain.series import Steps
from domain.state import State
from domain.tariff import Tariff


class SavingMeter:
    """Runs a twin of the plant under the network's own controls. With `endless`, old weeks are added up and dropped."""

    def __init__(self, plant: Plant, tariff: Tariff, limits: Limits, endless: bool) -> None:
        self._plant, self._twin, self._tariff, self._endless = plant, plant.twin(), tariff, endless
        self._since, self._earlier = plant.time, (0.0, 0.0)
        self._limits = limits
        self.broken: set[tuple[str, str]] = set()  # the kind and place of each limit that the plant has not met

    def saving_percent(self) -> float | None:
        """Compute the saving so far against the twin, with the difference in stored water priced.

        That water is valued at the kWh per m3 that `storage_price` gives for the twin's run. A deficit is charged at
        the dearest price of the coming day, and a surplus is credited at the cheapest.

        Returns
        -------
        float or None
            Per cent of the twin's cost. None until there is a bill to compare.
        """
        plant, twin, network = self._plant, self._twin, self._plant.network
        if plant.time <= self._since:
            return None
        twin.advance_to(plant.time)
        run, baseline_run, prices = plant.replay(), twin.replay(), self._tariff.prices(self._since, plant.time)
        problem = Problem(State(run.start), prices, tuple(plant.actuators.values()), self._limits, closed_loop=True)
        self.broken |= {(each.kind, each.where) for each in find_violations(network, problem, plant.applied(), run)}
        cost = self._earlier[0] + bill(network, run, prices).cost
        baseline = self._earlier[1] + bill(network, baseline_run, prices).cost
        deficit_m3 = network.stored(baseline_run.tank_levels[-1]) - network.stored(run.tank_levels[-1])
        kwh_per_m3 = storage_price(network, baseline_run, Prices(Steps.constant(1.0))).deficit
        rates = self._tariff.prices(plant.time, plant.time + DAY).energy.values
        storage_cost = deficit_m3 * kwh_per_m3 * float(rates.max() if deficit_m3 > 0 else rates.min())
        if self._endless and plant.time - self._since >= WEEK:
            self._since, self._earlier = plant.time, (cost, baseline)
            plant.forget()
            twin.forget()
        return 100 * (baseline - cost - storage_cost) / baseline if baseline > 0 else None
