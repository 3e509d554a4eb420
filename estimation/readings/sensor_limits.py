"""What a sensor can truly read: the site's own settings, or defaults from the network."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, pi

import numpy as np

from domain.arrays import Floats
from domain.site import Site
from domain.site.tags import SensorSection
from hydraulics.equipment import Tank
from hydraulics.network import Network

_FASTEST_WATER = 10.0  # m/s; mains are built for 2 or 3
_DEEPEST_TANK = 150.0  # m; some water towers read from the ground
_LEVEL_RATE = 0.005  # m/s, for a tank that no model describes
SPIKE_WINDOW = 30.0  # s; readings further apart than this cannot tell a spike from a change
_RANGES = {
    "level": (-0.5, _DEEPEST_TANK),
    "pressure": (-100.0, 1000.0),
    "flow": (-100.0, 100.0),
    "status": (0.0, 1.0),
    "speed": (-0.05, 2.0),
    "power": (-10.0, 50_000.0),
}
# The least change that counts as one, and the default spike. A level's and a flow's also grow with its size.
_STEPS = {"level": (0.05, 0.5), "pressure": (1.5, 15.0), "flow": (0.001, 0.01), "power": (1.0, inf)}
_LEVEL_STEP = 0.04  # of the full level
_LEVEL_SPIKE = 0.15  # of the full level
_OVER_RANGE = 1.15  # times the full level, and the margin below, is the highest valid one
_OVER_RANGE_MARGIN = 0.3  # m
_NEARLY_EMPTY = 0.02  # of the full level, above the minimum
_NEARLY_FULL = 0.98  # of the full level
_STEP_SDS = 4  # standard deviations of a sensor's given noise in one step


@dataclass(frozen=True)
class SensorLimits:
    """In SI units."""

    low: float
    high: float
    max_rate: float  # a second
    spike: float
    spike_window: float
    max_age: float
    max_age_given: bool  # or else it grows to fit the tag's reports
    frozen_after: float
    frozen_after_given: bool
    frozen_by_time: bool  # whether time alone makes a value frozen, whatever the model expects
    step: float  # the least change that is more than noise
    empty: float = -inf  # a level at or beyond these two has a reason to be steady
    full: float = inf


def sensor_limits(site: Site, network: Network | None) -> dict[str, SensorLimits]:
    throughput = _throughput(network) if network else 0.0
    rates = zip(network.tanks, fastest_rises(network).tolist(), strict=True) if network else ()
    tanks = {tank.id: (tank, rate) for tank, rate in rates}
    return {sensor.tag: _limits(sensor, site, network, tanks, throughput) for sensor in site.sensors}


def fastest_rises(network: Network) -> Floats:
    """Bound the rate of each tank's level, in m/s and of shape (tanks,), by the capacity of its mains or the
    network.
    """
    rises, throughput = [], _throughput(network)
    for tank in network.tanks:
        mains = (network.link_ends == tank.node).any(axis=1)
        most = min(_capacity(network.diameters[mains]) or inf, 3 * throughput or inf)
        rises.append(most / tank.area(np.linspace(tank.min_level, tank.max_level, 5)).min())
    return np.array(rises)


def _limits(
    sensor: SensorSection,
    site: Site,
    network: Network | None,
    tanks: Mapping[str, tuple[Tank, float]],
    throughput: float,
) -> SensorLimits:
    def given(value: float | None, default: float) -> float:
        return default if value is None else value * sensor.unit_size

    low, high = _RANGES[sensor.quantity]
    step, spike = _STEPS.get(sensor.quantity, (0.01, inf))
    rate, empty, full = inf, -inf, inf
    if sensor.quantity == "level":
        rate, empty, full = _LEVEL_RATE, 0.0, given(sensor.valid_max, sensor.full_m or inf)
        if sensor.element in tanks:
            tank, rate = tanks[sensor.element]
            empty, full = tank.min_level, tank.max_level
        if full < inf:
            step, spike = max(step, _LEVEL_STEP * full), max(spike, _LEVEL_SPIKE * full)
            high = _OVER_RANGE * full + _OVER_RANGE_MARGIN
            empty, full = empty + _NEARLY_EMPTY * full, _NEARLY_FULL * full
    elif sensor.quantity == "flow" and network and sensor.element in network.link_index:
        high = 2 * _capacity(network.diameters[[network.link_index[sensor.element]]]) + 10 * throughput
        low = -high
    max_age = site.estimation.max_age if sensor.max_age is None else sensor.max_age
    frozen_after = site.estimation.frozen_after if sensor.frozen_after is None else sensor.frozen_after
    return SensorLimits(
        low=given(sensor.valid_min, low),
        high=given(sensor.valid_max, high),
        max_rate=given(sensor.max_change_per_min, 60 * rate) / 60,
        spike=given(sensor.spike, spike),
        spike_window=SPIKE_WINDOW if sensor.spike is None else inf,
        max_age=max_age or inf,
        max_age_given=sensor.max_age is not None or "max_age" in site.estimation.model_fields_set,
        frozen_after=frozen_after or inf,
        frozen_after_given=sensor.frozen_after is not None or "frozen_after" in site.estimation.model_fields_set,
        frozen_by_time=sensor.frozen_after is not None or (sensor.quantity == "level" and network is None),
        step=step if sensor.noise is None else _STEP_SDS * sensor.noise * sensor.unit_size,
        empty=empty,
        full=full,
    )


def _capacity(diameters: Floats) -> float:
    return float(_FASTEST_WATER * pi * (diameters**2).sum() / 4)


def _throughput(network: Network) -> float:
    """m3/s with every customer at their peak and every pump at the end of its curve."""
    peaks = np.array([np.abs(pattern).max() for pattern in network.patterns])
    pumped = sum(pump.curve_flows.max(initial=pump.water_power / 100) for pump in network.pumps)
    return float((abs(network.base_demands) @ peaks).sum() + pumped)
