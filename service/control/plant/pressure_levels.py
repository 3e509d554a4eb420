"""How low a tank may fall, with its pumps at rest, before a pressure that it holds up breaks its limit."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from controllers.evaluation.violations import PRESSURE_TOLERANCE, pressure_limits
from controllers.scheduling.tank_stations import demand_seconds, half_full
from domain.actuator import CLOSED
from domain.arrays import Floats
from domain.limits import Limits
from hydraulics.project import HydraulicsError
from hydraulics.replay import CUT_OFF_PRESSURE
from hydraulics.simulator import Simulator

_LOW = 0.1  # of a tank's range, so that it is not shut as empty
_LEAST_RESPONSE = 0.2  # m of pressure for a metre of level, from which a node counts as held up by the tank


def level_for_pressure(simulator: Simulator, tank_id: str, links: Collection[str], limits: Limits) -> float:
    """Find the least level, in m, at which `links` may wait to start filling a tank.

    Pressures are taken at peak demand, with `links` shut and the other tanks half full, and are interpolated between
    two levels. The result is never over the level at which the network file starts the first of them, or else half
    full: a pressure that is short even there needs a pump, which no start level can promise.
    """
    network = simulator.network
    number, tank = next((number, tank) for number, tank in enumerate(network.tanks) if tank.id == tank_id)
    own = [s.level for s in network.switches if s.link in links and s.tank == tank_id and s.level and not s.above]
    levels, peak = half_full(network), demand_seconds(network)[1]
    low, high = tank.min_level + _LOW * (tank.max_level - tank.min_level), float(max(own, default=levels[number]))

    def pressures_at(level: float) -> Floats:
        levels[number] = level
        return simulator.snapshot(peak, levels, dict.fromkeys(links, CLOSED)).pressures.copy()

    if high > low:
        with suppress(HydraulicsError):
            at_low, at_high, least = pressures_at(low), pressures_at(high), pressure_limits(network, limits)[0]
            slopes = (at_high - at_low) / (high - low)
            short = (at_low < least - PRESSURE_TOLERANCE) & (at_low > CUT_OFF_PRESSURE) & (slopes > _LEAST_RESPONSE)
            if short.any():
                return min(low + float(np.max((least - at_low)[short] / slopes[short])), high)
    return tank.min_level
