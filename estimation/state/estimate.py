"""The state estimate, and the filter's own state between estimates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from domain.actuator import Setting
from domain.arrays import Floats
from domain.events import Event
from domain.readings import Reading
from domain.state import State
from estimation.sensor_fit import SensorFit
from estimation.state.link_feedback import ObservedSetting
from estimation.state.past_trajectory import PastTrajectory
from estimation.state.scan import UsedReadings
from estimation.state.sensor_weights import ResidualStatistics


@dataclass(frozen=True, eq=False)
class FilterState:
    """What one estimate hands to the next."""

    unknowns: Floats  # each tank's level, each zone's factor, each pump's lost speed
    covariance: Floats
    sensors: ResidualStatistics
    usual_factors: Floats  # by zone, over about a week
    used: UsedReadings
    trajectory: PastTrajectory | None = None  # kept while readings come late
    observations: Mapping[str, ObservedSetting] = field(default_factory=dict)  # each link's last
    discrepancies_since: Mapping[tuple[str, str], float] = field(default_factory=dict)  # by event kind and subject
    discrepancies_raised: frozenset[tuple[str, str]] = frozenset()


@dataclass(frozen=True, eq=False)
class Estimate:
    """`state` has every tank's level, every zone's factor and the links' settings, but not the pumps' starts."""

    state: State
    since: float  # the time of the estimate that this one builds on, or else its own
    level_sd: Mapping[str, float] = field(default_factory=dict)  # m, by tank
    factor_sd: Mapping[str, float] = field(default_factory=dict)  # by zone
    zone_demands: Mapping[str, float] = field(default_factory=dict)  # m3/s
    # m3/s since the last estimate, with what left each zone's tanks unexplained: a leak in a corner fits no factor
    zone_uses: Mapping[str, float] = field(default_factory=dict)
    # For each zone with several tanks: what its factor lacked of that use. Gauges near one tank can mislead the factor.
    factor_offsets: Mapping[str, float] = field(default_factory=dict)
    head_shortfalls: Mapping[str, float] = field(default_factory=dict)  # by pump, as a share of its curve's head
    sensors: Mapping[str, SensorFit] = field(default_factory=dict)  # by tag
    pressures: Floats = field(default_factory=lambda: np.zeros(0))  # m, by node in the network's order
    unobservable_tanks: tuple[str, ...] = ()  # their levels in `state` are guesses
    unobservable_zones: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    memory: FilterState | None = None
    level_rates: Mapping[str, float] = field(default_factory=dict)  # m/s, by tank, as modelled now
    # What a plan's model gives at these levels and settings: with the demand as predicted, and with no wear.
    predicted_pressures: Floats = field(default_factory=lambda: np.zeros(0))
    predicted_readings: Mapping[str, float] = field(default_factory=dict)  # by tag, where the node has a source

    @classmethod
    def as_read(cls, time: float, readings: Iterable[Reading], settings: Mapping[str, Setting]) -> Self:
        """For a site with no model: each tank's level is its last usable reading, and the rest are unobservable."""
        gauges = [reading for reading in readings if reading.quantity == "level"]
        levels = {reading.element: reading.value for reading in gauges if reading.fault is None}
        unknown = tuple(dict.fromkeys(reading.element for reading in gauges if reading.element not in levels))
        return cls(State(time, tank_levels=levels, settings=dict(settings)), time, unobservable_tanks=unknown)
