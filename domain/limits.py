"""The operating constraints on a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from domain.actuator import Actuator, Setting
from domain.rules import (
    Interlock,
    LevelWindow,
    PowerCap,
    Rule,
    StartGap,
    SteadyProduction,
    Turnover,
    VolumeRule,
    WaterAgeLimit,
)


@dataclass(frozen=True)
class Hold:
    """An actuator that plans must leave at `setting` from `start` to `end`: an override, maintenance or a fault."""

    link: str
    setting: Setting
    start: float
    end: float


@dataclass(frozen=True)
class Allowance:
    """Shortcomings of today's operation, which a plan may share but not worsen."""

    pressures: Mapping[str, float] = field(default_factory=dict)  # the lowest, where under the general limit
    empty_seconds: Mapping[str, float] = field(default_factory=dict)  # by tank
    cut_off_seconds: float = 0.0
    unbalanced_seconds: float = 0.0
    supplied_share: float = 1.0  # of the full demand; under 1 only where demand depends on pressure


@dataclass(frozen=True)
class Limits:
    min_pressure: float = 0.0  # m, at every junction with demand
    max_pressure: float | None = None
    min_pressure_at: Mapping[str, float] = field(default_factory=dict)  # by node, in place of the general limit
    max_pressure_at: Mapping[str, float] = field(default_factory=dict)
    tank_reserve: float = 0.0  # share of each tank's range that is kept above its minimum level
    min_level: Mapping[str, float] = field(default_factory=dict)  # m, by tank, in place of the reserve
    max_level: Mapping[str, float] = field(default_factory=dict)
    min_flow: Mapping[str, float] = field(default_factory=dict)  # m3/s, by link, while it is not closed
    max_flow: Mapping[str, float] = field(default_factory=dict)
    max_starts_per_day: int | None = None  # for each commanded pump
    min_run: float = 0.0  # s
    min_rest: float = 0.0  # s
    holds: tuple[Hold, ...] = ()
    allowance: Allowance = field(default_factory=Allowance)
    power_caps: tuple[PowerCap, ...] = ()
    volumes: tuple[VolumeRule, ...] = ()
    level_windows: tuple[LevelWindow, ...] = ()
    production: tuple[SteadyProduction, ...] = ()
    turnovers: tuple[Turnover, ...] = ()
    water_ages: tuple[WaterAgeLimit, ...] = ()
    interlocks: tuple[Interlock, ...] = ()
    start_gaps: tuple[StartGap, ...] = ()

    @property
    def rules(self) -> tuple[Rule, ...]:
        """All the operating rules."""
        of_water: list[Rule] = [*self.volumes, *self.level_windows, *self.production, *self.turnovers, *self.water_ages]
        return *self.power_caps, *of_water, *self.interlocks, *self.start_gaps

    @property
    def flow_links(self) -> list[str]:
        """The links with a limit on their flow, which a replay must record."""
        ruled = [rule.links for rule in self.volumes] + [rule.links for rule in self.production]
        return [*dict.fromkeys([*self.min_flow, *self.max_flow, *(link for links in ruled for link in links)])]

    def level_range(self, tank: str, empty: float, full: float) -> tuple[float, float]:
        """The levels to keep between, for a tank that is built for `empty` to `full`."""
        low = self.min_level.get(tank, empty + self.tank_reserve * (full - empty))
        return max(low, empty), min(self.max_level.get(tank, full), full)

    def least_pressure(self, node: str) -> float:
        """In m, at a customer or at a node with a limit of its own."""
        general = min(self.min_pressure, self.allowance.pressures.get(node, self.min_pressure))
        return self.min_pressure_at.get(node, general)

    def starts_for(self, pump: Actuator) -> int | None:
        return self.max_starts_per_day if pump.max_starts_per_day is None else pump.max_starts_per_day

    def run_for(self, pump: Actuator) -> float:
        return self.min_run if pump.min_run is None else pump.min_run

    def rest_for(self, pump: Actuator) -> float:
        return self.min_rest if pump.min_rest is None else pump.min_rest
