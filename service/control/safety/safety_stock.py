"""Water that is stored while it is cheap, in case demand runs above its forecast while pumping is dear."""

from dataclasses import replace

import numpy as np

from domain.arrays import Floats
from domain.clock import HOUR
from domain.limits import Limits
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.zones import zone_demands
from service.control.plant.topology import SupplyTopology

_STEP = HOUR // 2
_SAME_PRICE = 0.1  # the relative difference within which another hour is neither cheaper nor dearer
_MOST_OF_RANGE = 0.25  # from a tank's planning floor to its upper limit
_MOST_OF_STORED = 0.6  # of what it holds above that floor, so that a plan can always keep the stock


def with_safety_stock(problem: Problem, network: Network, topology: SupplyTopology) -> Limits:
    """The problem's limits, with each tank's floor raised for as long as its pumps' prices are low.

    A plan on the mean forecast lets the tanks reach their floors just as the dear hours end, so any further demand is
    pumped at the dear price, while water that is left over costs little. That is the newsvendor problem, whose answer
    is to buy for a high quantile of demand. The stock is the demand from the forecast's mean to the top of its band
    until the next cheaper hour, with each hour weighted by the share of its price that is saved by pumping at once.
    When the price rises the stock is released, and plans may draw on it.

    Under a demand charge, further pumping in cheap hours may set a new peak, so no stock is kept.
    """
    limits, prices, forecast = problem.limits, problem.prices, problem.forecast
    if prices.peak or any(meter.demand_charges for meter in prices.meters):
        return limits
    ahead = np.arange(0, problem.horizon, _STEP)
    times, demands = problem.start + ahead, zone_demands(network, (problem.state.model_second + ahead).tolist())
    zones, levels = network.zones.of_node[network.tank_nodes], network.tank_levels(problem.state.tank_levels)
    areas = np.array([tank.area(level) for tank, level in zip(network.tanks, levels, strict=True)], float)
    planned, floors = {actuator.link for actuator in problem.actuators}, dict(limits.min_level)
    for tank, zone, level in zip(network.tanks, zones.tolist(), levels.tolist(), strict=True):
        pumps = [pump for pump in topology.feeders[tank.id] if pump in planned]
        name = network.zones.names[zone] if zone >= 0 else ""
        if not pumps or name not in forecast.high or tank.id in limits.allowance.empty_seconds:
            continue
        saved = _shares_saved(np.min([prices.of(pump).at(times) for pump in pumps], axis=0))
        excess = demands[:, zone] * (forecast.high[name].at(times) - forecast.mean[name].at(times))
        depth = _STEP * float(saved @ excess) / float(areas[zones == zone].sum())
        low, high = limits.level_range(tank.id, tank.min_level, tank.max_level)
        if (stock := min(depth, _MOST_OF_RANGE * (high - low), _MOST_OF_STORED * (level - low))) > 0:
            floors[tank.id] = low + stock
    return replace(limits, min_level=floors)


def _shares_saved(prices: Floats) -> Floats:
    """The share of each step's price that pumping in the first step saves. It is 0 from the next cheap step on."""
    rises = prices - prices[0]
    shares = rises / np.maximum(np.maximum(np.abs(prices), abs(prices[0])), 1e-12)
    dearer = shares > _SAME_PRICE
    over = (shares < -_SAME_PRICE) | (np.logical_or.accumulate(dearer) & ~dearer)
    return np.minimum(shares, 1.0) * (dearer & ~np.logical_or.accumulate(over))
