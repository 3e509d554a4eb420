"""What the network accumulates, and the limits on it: each tank's water, and the supply owed to customers."""

import numpy as np
from numpy.typing import ArrayLike

from controllers.evaluation.violations import LEVEL_TOLERANCE, SUPPLY_TOLERANCE, level_limits, tolerated_empty_seconds
from controllers.slp.tallies import Tallies
from domain.arrays import Floats, Ints
from domain.clock import HOUR
from domain.meter import MONTH, DemandCharge
from domain.problem import Problem
from hydraulics.equipment import KW_PER_FLOW_AND_HEAD
from hydraulics.network import Network
from hydraulics.replay import Replay

_CLEARANCE = 0.02  # m kept above an empty tank's floor
_END_TOLERANCE = LEVEL_TOLERANCE / 2  # as for constraints
_TYPICAL_EFFICIENCY = 0.7
_MIN_LIFT = 20  # m
_PEAK_RISK = 2.0  # a new peak is used in about half of its hours, so each of its kWh bears twice the even share
# Times the water's worth, for each m3 past a volume rule. It does not rise as penalties do, so supply comes first.
_VOLUME_PRICE = 10


class StorageStates:
    """The states of the problem, called stores, with their limits and the end rule.

    A store is measured in metres: its volume over its mean area, which for a cylinder is just its level.

    Where demand depends on pressure, a further store counts the water supplied beyond what is due. After that come
    the `tallies` of the operating rules. The end rule is
    `end_rows @ final >= end_targets + periodic @ initial`, each row either a limit or, with a price, a cost.

    Parameters
    ----------
    network
        The network.
    problem
        Gives the limits, the starting levels and the end rule.
    prices : ndarray, shape (slots, pumps)
        The price of a kWh, from which the worth of stored water is estimated.
    """

    def __init__(self, network: Network, problem: Problem, prices: Floats) -> None:
        self._network, self._problem = network, problem
        tanks = network.tanks
        self.tanks = len(tanks)
        self.tallies = Tallies(network, problem)
        self.first_tally = self.tanks + 1 if network.pressure_demand else self.tanks
        self.count = self.first_tally + len(self.tallies.stores)
        self._shaped = [k for k, tank in enumerate(tanks) if len(tank.curve_levels) > 2]
        self.empty = np.array([tank.min_level for tank in tanks])
        self.full = np.array([tank.max_level for tank in tanks])
        areas = [np.mean(tank.area(np.linspace(tank.min_level, tank.max_level, 9))) for tank in tanks]
        owed = sum(
            network.demands(problem.state.model_second + k * problem.horizon / 8).clip(0).sum() for k in range(8)
        )
        owed_area = max(owed / 8 * problem.horizon * SUPPLY_TOLERANCE / LEVEL_TOLERANCE, 1.0)
        self.areas = np.array([*areas, owed_area][: self.first_tally] + [tally.area for tally in self.tallies.stores])
        self.start_levels = network.tank_levels(problem.state.tank_levels).clip(self.empty, self.full)
        self.ranges = self._padded(np.maximum(self.full - self.empty, 0.01), 2.0)

        low, high = level_limits(network, problem.limits)
        self.tolerated_empty = self._padded(tolerated_empty_seconds(network, problem.limits), 0.0)  # s
        self.floors = self._padded(self.of_levels(np.minimum(np.maximum(low, self.empty + _CLEARANCE), high)), -np.inf)
        self.bottoms = self._padded(self.of_levels(self.empty), -np.inf)
        self.ceilings = self._padded(self.of_levels(high), np.inf)
        self.overflows = self._padded(high >= self.full, False).astype(bool)  # the ceiling is the tank's own

        sources = network.elevations[network.source_nodes]
        lifts = network.elevations[network.tank_nodes] + self.full - (sources.min() if len(sources) else 0)
        kwh_per_m3 = KW_PER_FLOW_AND_HEAD / HOUR / _TYPICAL_EFFICIENCY * np.maximum(lifts, _MIN_LIFT)
        self._kwh_per_metre = self.areas * self._padded(kwh_per_m3, kwh_per_m3.max(initial=0.4))
        water = max([problem.prices.lost_water / 10, *problem.prices.by_source.values()])
        dearest = np.abs(prices).max(initial=0) or (0.0 if water else 1.0)
        self.worth = dearest * self._kwh_per_metre + water * self.areas  # of a metre, at its dearest
        self._set_end_rule(prices)
        for k, tally in enumerate(self.tallies.stores, self.first_tally):
            self.worth[k] = self.worth[k] if tally.is_limit else self.worth.min()
            self.end_targets[k] = tally.target
        self.price_tallies(1.0)

    def price_tallies(self, stakes: float) -> None:
        self.end_prices[self.first_tally :] = _VOLUME_PRICE * stakes * self.worth[self.first_tally :]

    def store_of(self, rule: str) -> int:
        """The first tally of the rule with this name."""
        return self.first_tally + [tally.rule.name for tally in self.tallies.stores].index(rule)

    def counting(self, seconds: Ints) -> Floats:
        """Factors (..., stores) for the rates of snapshots at these seconds: 0 for a tally outside its day."""
        factors = np.ones((*np.shape(seconds), self.count))
        if self.tallies.stores:
            factors[..., self.first_tally :] = self.tallies.counting(seconds)
        return factors

    def of_levels(self, levels: Floats) -> Floats:
        """Convert levels (..., tanks) to stores of the same shape, both in m."""
        stores = np.array(levels, float)
        for k in self._shaped:
            stores[..., k] = self._network.tanks[k].volume(levels[..., k]) / self.areas[k]
        return stores

    def to_levels(self, stores: Floats) -> Floats:
        """Convert one vector of stores to levels (tanks,) within the tanks' ranges, both in m."""
        levels = np.array(stores[: self.tanks])
        for k in self._shaped:
            tank = self._network.tanks[k]
            levels[k] = np.interp(stores[k] * self.areas[k], tank.curve_volumes, tank.curve_levels)
        return levels.clip(self.empty, self.full)

    def of_replay(self, replay: Replay) -> tuple[Floats, Floats]:
        """The stores at each step and at the end, and their rates in each step."""
        stores, inflows = self.of_levels(replay.tank_levels), replay.tank_inflows
        areas = self.areas[: self.first_tally]
        if self.first_tally > self.tanks:
            surplus = replay.supplied - self._problem.limits.allowance.supplied_share * replay.demand
            stores = np.column_stack([stores, np.append(0, np.cumsum(surplus * replay.durations)) / areas[-1]])
            inflows = np.column_stack([inflows, surplus])
        if not self.tallies.stores:
            return stores, inflows / areas
        tallies, rates = self.tallies.of_replay(replay)
        return np.hstack([stores, tallies]), np.hstack([inflows / areas, rates])

    def rates(self, tank_inflows: Floats, source_flows: Floats, leakage: Floats | float) -> Floats:
        """Compute the stores' rates from a snapshot's flows, or the rates' slopes from a sensitivity's.

        The rate of the supply store leaves out the demand that is due, so it is true only up to a constant.

        Parameters
        ----------
        tank_inflows : ndarray, shape (tanks, ...)
            The net inflows, in m3/s.
        source_flows : ndarray, shape (sources, ...)
            The flow from each source, in m3/s.
        leakage : ndarray, shape (...)
            The total leakage, in m3/s.

        Returns
        -------
        ndarray, shape (stores, ...)
            The rates in m/s, of all stores but the tallies.
        """
        if self.first_tally > self.tanks:
            supplied = source_flows.sum(axis=0) - tank_inflows.sum(axis=0) - leakage
            tank_inflows = np.concatenate([tank_inflows, [supplied]])
        return (tank_inflows.T / self.areas[: self.first_tally]).T

    def level_slopes(self, levels: Floats) -> Floats:
        """How far each level moves for a metre of its store."""
        slopes = np.ones(self.tanks)
        for k in self._shaped:
            slopes[k] = self.areas[k] / self._network.tanks[k].area(levels[k])
        return slopes

    def _set_end_rule(self, prices: Floats) -> None:
        end, tanks = self._problem.end, self._network.tanks
        rows = np.eye(self.count)
        targets, row_prices = np.full(self.count, -_END_TOLERANCE), np.zeros(self.count)
        self.end_values = np.zeros(self.count)  # credited for each metre left
        self.periodic = np.zeros((self.count, self.count))  # the part of each target that is the starting store
        of_tanks = slice(self.tanks)
        if end.rule == "levels":
            given = np.array([end.levels.get(tank.id, tank.min_level - 1) for tank in tanks])
            targets[of_tanks] = self.of_levels(np.minimum(given, self.full) - _END_TOLERANCE)
        elif end.rule == "periodic":
            self.periodic[of_tanks, of_tanks] = np.eye(self.tanks)
        elif end.rule == "priced" and end.price and tanks:
            share = self.areas[of_tanks] / self.areas[of_tanks].sum()
            rows[of_tanks], targets[of_tanks] = 0, -1
            rows[0, of_tanks] = share
            targets[0] = share @ self.of_levels(self.start_levels) + end.price.reference_m3 / self.areas[of_tanks].sum()
            row_prices[0] = max(end.price.deficit - end.price.surplus, 1e-9) * self.areas[of_tanks].sum()
            self.end_values[of_tanks] = end.price.surplus * self.areas[of_tanks]
        else:
            # Water under half way is worth more than a typical hour's pumping, and water above it less than the best.
            cheapest, typical = (prices.min(), prices.mean()) if prices.size else (0.0, 0.0)
            targets[of_tanks] = (self.floors[of_tanks] + self.ceilings[of_tanks]) / 2
            self.end_values[of_tanks] = 0.5 * cheapest * self._kwh_per_metre[of_tanks]
            # A tank that is left low may have to be refilled on a new peak, after the horizon.
            refill = 1.3 * typical + _PEAK_RISK * _demand_charges_per_kwh(self._problem)
            row_prices[of_tanks] = np.maximum(refill * self._kwh_per_metre, 0.3 * self.worth)[of_tanks]
        self.end_rows, self.end_targets, self.end_prices = rows, targets, row_prices

    def _padded(self, by_tank: ArrayLike, other: float) -> Floats:
        return np.append(by_tank, [other] * (self.count - self.tanks))


def _demand_charges_per_kwh(problem: Problem) -> float:
    """The dearest meter's demand charges, each spread over the kWh that one kW gives in its hours of a month."""

    def spread(charge: DemandCharge) -> float:
        windows = charge.rate.windows
        minutes = sum(((each.end - each.start - 1) % 1440 + 1) * len(each.days) for each in windows)
        share = min(minutes / (7 * 1440), 1.0)
        return charge.rate.price / (share * MONTH / HOUR)

    def counts(charge: DemandCharge) -> bool:
        in_month = charge.start <= problem.start < charge.end
        return in_month and not charge.rate.above_kw and bool(charge.during.values.any())

    return max((sum(map(spread, filter(counts, meter.demand_charges))) for meter in problem.prices.meters), default=0.0)
