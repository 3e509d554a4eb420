"""The `[limits]` section."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from typing import Literal, Self, TypeVar

from pydantic import Field, NonNegativeFloat, model_validator

from domain.limits import Hold, Limits
from domain.local_time import instant
from domain.rules import Rule
from domain.site.rules import (
    InterlockSection,
    LevelWindowSection,
    PowerCapSection,
    ProductionSection,
    StartGapSection,
    TurnoverSection,
    VolumeSection,
    WaterAgeSection,
)
from domain.site.section import Duration, Id, Section
from domain.units import unit_size

FAR_FUTURE = 4102444800.0  # the year 2100; JSON and databases have no infinity
RULE_KEYS = ("power", "volume", "level", "production", "turnover", "water_age", "interlock", "start_gap")

_Rule = TypeVar("_Rule", bound=Rule)


class HoldSection(Section):
    """A pump or valve that plans must leave alone, such as one that is out of service."""

    link: Id
    """One of the actuators."""
    setting: Literal["open", "closed"] = "closed"
    """How it is left."""
    start: datetime | None = None
    """From when, in the site's time zone unless an offset is given. The default is always."""
    end: datetime | None = None
    """Until when. The default is for ever."""

    def to_hold(self, timezone: str) -> Hold:
        start = instant(self.start, timezone) if self.start else 0.0
        return Hold(self.link, self.setting, start, instant(self.end, timezone) if self.end else FAR_FUTURE)

    def is_backwards(self, timezone: str) -> bool:
        return bool(self.start and self.end and instant(self.start, timezone) >= instant(self.end, timezone))

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        """Where only one of the times has an offset, their order turns on the site's zone, which is not known here."""
        alike = self.start and self.end and bool(self.start.tzinfo) == bool(self.end.tzinfo)
        if alike and self.is_backwards("UTC"):
            raise ValueError("`end` must come after `start`")
        return self


class LimitsSection(Section):
    """What every plan must keep to."""

    min_pressure_m: float = 0.0
    """At every junction with demand. One that today's operation leaves lower must only be no worse off."""
    max_pressure_m: float | None = None
    """At every junction with demand."""
    min_pressure_at_m: dict[str, float] = Field(default_factory=dict)
    """By node, in place of `min_pressure_m`."""
    max_pressure_at_m: dict[str, float] = Field(default_factory=dict)
    """By node, in place of `max_pressure_m`."""
    tank_reserve_percent: float = Field(10.0, ge=0, lt=100)
    """The share of each tank's range that is kept above its minimum level."""
    min_level_m: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """By tank, above its floor, in place of the reserve."""
    max_level_m: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """By tank, above its floor."""
    min_flow_lps: dict[str, float] = Field(default_factory=dict)
    """By link, in L/s, while it is not closed."""
    max_flow_lps: dict[str, float] = Field(default_factory=dict)
    """By link, in L/s."""
    max_starts_per_day: int | None = Field(None, ge=0)
    """For each commanded pump. In closed loop, over any 24 hours."""
    min_run: Duration = 0.0
    """The shortest run of a commanded pump."""
    min_rest: Duration = 0.0
    """The shortest stop of a commanded pump."""
    holds: tuple[HoldSection, ...] = ()
    """Pumps and valves that plans must leave alone."""
    power: tuple[PowerCapSection, ...] = ()
    """Caps on the power of sets of pumps."""
    volume: tuple[VolumeSection, ...] = ()
    """Daily volumes and yearly licences."""
    level: tuple[LevelWindowSection, ...] = ()
    """Levels by time of day, day or month."""
    production: tuple[ProductionSection, ...] = ()
    """Works whose flow must be steady."""
    turnover: tuple[TurnoverSection, ...] = ()
    """Tanks whose water must be exchanged."""
    water_age: tuple[WaterAgeSection, ...] = ()
    """The greatest age of the water."""
    interlock: tuple[InterlockSection, ...] = ()
    """Pumps that may not run together."""
    start_gap: tuple[StartGapSection, ...] = ()
    """Pumps whose starts must lie some time apart."""

    def to_limits(self, timezone: str) -> Limits:
        litre, names = unit_size("flow", "L/s"), Counter[str]()

        def named_apart(rules: Iterable[_Rule]) -> tuple[_Rule, ...]:
            found = []
            for rule in rules:
                names[rule.name] += 1
                found.append(rule if names[rule.name] == 1 else replace(rule, name=f"{rule.name} ({names[rule.name]})"))
            return tuple(found)

        return Limits(
            min_pressure=self.min_pressure_m,
            max_pressure=self.max_pressure_m,
            min_pressure_at=self.min_pressure_at_m,
            max_pressure_at=self.max_pressure_at_m,
            tank_reserve=self.tank_reserve_percent / 100,
            min_level=self.min_level_m,
            max_level=self.max_level_m,
            min_flow={link: flow * litre for link, flow in self.min_flow_lps.items()},
            max_flow={link: flow * litre for link, flow in self.max_flow_lps.items()},
            max_starts_per_day=self.max_starts_per_day,
            min_run=self.min_run,
            min_rest=self.min_rest,
            holds=tuple(hold.to_hold(timezone) for hold in self.holds),
            power_caps=named_apart(rule.to_rule() for rule in self.power),
            volumes=named_apart(rule.to_rule() for rule in self.volume),
            level_windows=named_apart(rule.to_rule() for rule in self.level),
            production=named_apart(rule.to_rule() for rule in self.production),
            turnovers=named_apart(rule for section in self.turnover for rule in section.to_rules()),
            water_ages=named_apart(rule.to_rule() for rule in self.water_age),
            interlocks=named_apart(rule.to_rule() for rule in self.interlock),
            start_gaps=named_apart(rule.to_rule() for rule in self.start_gap),
        )

    @model_validator(mode="after")
    def _leave_room(self) -> Self:
        if self.max_pressure_m is not None and self.max_pressure_m <= self.min_pressure_m:
            raise ValueError("the maximum pressure must be above the minimum")
        for what, lows, highs in (
            ("pressure", self.min_pressure_at_m, self.max_pressure_at_m),
            ("level", self.min_level_m, self.max_level_m),
            ("flow", self.min_flow_lps, self.max_flow_lps),
        ):
            for name in lows.keys() & highs.keys():
                if lows[name] > highs[name]:
                    raise ValueError(f"the minimum {what} of {name} is above its maximum")
        return self
