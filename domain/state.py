"""The network at one instant."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from domain.actuator import Setting


@dataclass(frozen=True)
class State:
    """Whatever is left out is as the network file has it."""

    time: float
    model_second: int = 0  # see `ModelClock`
    tank_levels: Mapping[str, float] = field(default_factory=dict)  # m above the tank's floor
    settings: Mapping[str, Setting] = field(default_factory=dict)  # by link
    demand_factors: Mapping[str, float] = field(default_factory=dict)  # by zone, on the model's demand
    starts: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # each pump's, in the last 24 hours
    switched_at: Mapping[str, float] = field(default_factory=dict)  # when each pump last started or stopped
    # By the name of an operating rule, what has already counted towards it:
    volumes_today: Mapping[str, float] = field(default_factory=dict)  # m3 since midnight, of a volume or a turnover
    production_changes: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # when, in the last 24 hours
    drawn_kwh: Mapping[str, float] = field(default_factory=dict)  # under a power cap, in the quarter hour under way
