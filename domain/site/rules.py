"""The rules under `[limits]` that are lists of tables, such as `[[limits.power]]`."""

import math
from typing import Annotated, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from domain.clock import DAY, HOUR
from domain.rules import (
    Interlock,
    LevelWindow,
    PowerCap,
    StartGap,
    SteadyProduction,
    Turnover,
    VolumeRule,
    WaterAgeLimit,
)
from domain.site.calendar import Months, WindowSection
from domain.site.section import Duration, Id, Section
from domain.text import listed
from domain.units import unit_size

_Ids = Annotated[tuple[Id, ...], Field(min_length=1)]
_Percent = Annotated[float, Field(ge=0, le=100)]


class RuleSection(Section):
    name: str | None = Field(None, min_length=1)
    """What messages and reports call it. By default it is named after what it limits."""


class PowerCapSection(RuleSection, WindowSection):
    """A cap on the power of some pumps together, in each quarter hour's mean."""

    pumps: _Ids
    """The pumps that count."""
    max_kw: NonNegativeFloat
    """Their most."""

    def to_rule(self) -> PowerCap:
        name = self.name or f"the power cap on {listed(self.pumps, 4)}"
        return PowerCap(name, self.pumps, self.max_kw, self.to_window())


class VolumeSection(RuleSection):
    """The least and most water through some links and from some reservoirs together."""

    links: tuple[Id, ...] = ()
    """Pumps, valves or pipes. Flow against a link's direction counts as negative."""
    sources: tuple[Id, ...] = ()
    """Reservoirs."""
    min_m3_per_day: NonNegativeFloat = 0.0
    """In each calendar day."""
    max_m3_per_day: NonNegativeFloat | None = None
    """In each calendar day."""
    max_m3_per_year: PositiveFloat | None = None
    """A yearly licence, which is spread over the days of its year."""
    year_starts: Annotated[Months, Field(max_length=1)] = (1,)
    """The month in which the licence's year begins, such as "apr"."""

    def to_rule(self) -> VolumeRule:
        name = self.name or f"the volume rule for {listed((*self.links, *self.sources), 4)}"
        most = math.inf if self.max_m3_per_day is None else self.max_m3_per_day
        yearly = self.max_m3_per_year or math.inf
        return VolumeRule(name, self.links, self.sources, self.min_m3_per_day, most, yearly, self.year_starts[0])

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if not self.links and not self.sources:
            raise ValueError("give `links` or `sources`")
        if not self.min_m3_per_day and self.max_m3_per_day is None and not self.max_m3_per_year:
            raise ValueError("give `min_m3_per_day`, `max_m3_per_day` or `max_m3_per_year`")
        if self.max_m3_per_day is not None and self.min_m3_per_day > self.max_m3_per_day:
            raise ValueError("`min_m3_per_day` is above `max_m3_per_day`")
        if self.max_m3_per_year and 365 * self.min_m3_per_day > self.max_m3_per_year:
            raise ValueError("a year of `min_m3_per_day` is above `max_m3_per_year`")
        return self


class LevelWindowSection(RuleSection, WindowSection):
    """The levels that some tanks must keep at certain times."""

    tanks: _Ids
    """Each of these must keep it."""
    min_percent: _Percent = 0.0
    """Of the range from the tank's minimum level to its maximum."""
    max_percent: _Percent = 100.0
    """Of the same range."""

    def to_rule(self) -> LevelWindow:
        name = self.name or f"the level rule for {listed(self.tanks, 4)}"
        return LevelWindow(name, self.tanks, self.min_percent / 100, self.max_percent / 100, self.to_window())

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if not {"min_percent", "max_percent"} & self.model_fields_set:
            raise ValueError("give `min_percent` or `max_percent`")
        if self.min_percent > self.max_percent:
            raise ValueError("`min_percent` is above `max_percent`")
        return self


class ProductionSection(RuleSection):
    """Steady production: limits on the changes in the total flow of a works."""

    links: _Ids
    """The pumps or valves that set its flow. A change is a start, a stop or a new setting of any of them."""
    max_changes_per_day: int | None = Field(None, ge=0)
    """In closed loop, over any 24 hours."""
    min_time_between_changes: Annotated[Duration, Field(le=DAY)] = 0.0
    """From one change to the next."""
    max_step_lps: PositiveFloat | None = None
    """The most by which one change may move the total flow, in L/s."""

    def to_rule(self) -> SteadyProduction:
        name = self.name or f"steady production at {listed(self.links, 4)}"
        step = (self.max_step_lps or math.inf) * unit_size("flow", "L/s")
        return SteadyProduction(name, self.links, self.max_changes_per_day, self.min_time_between_changes, step)

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if self.max_changes_per_day is None and not self.min_time_between_changes and not self.max_step_lps:
            raise ValueError("give `max_changes_per_day`, `min_time_between_changes` or `max_step_lps`")
        return self


class TurnoverSection(RuleSection):
    """The least water that must flow out of each of some tanks in a calendar day."""

    tanks: _Ids
    """Each of these must keep it."""
    min_percent_per_day: PositiveFloat
    """Of the tank's volume when it is full."""

    def to_rules(self) -> list[Turnover]:
        name = f"{self.name} at" if self.name else "the turnover of"
        return [Turnover(f"{name} {tank}", tank, self.min_percent_per_day / 100) for tank in self.tanks]


class WaterAgeSection(RuleSection):
    """The greatest age of the water, by EPANET's water quality solver."""

    nodes: tuple[Id, ...] = ()
    """Tanks or junctions. The default is every tank."""
    max_age: Annotated[Duration, Field(ge=HOUR, le=60 * DAY)]
    """Such as "5 d"."""

    def to_rule(self) -> WaterAgeLimit:
        name = self.name or f"the water age limit at {listed(self.nodes, 4) or 'the tanks'}"
        return WaterAgeLimit(name, self.nodes, self.max_age)


class InterlockSection(RuleSection):
    """Pumps that may not run together."""

    pumps: tuple[Id, ...] = Field(min_length=2)
    """The pumps that count."""
    max_running: int = Field(1, ge=1)
    """How many of them may run at once."""

    def to_rule(self) -> Interlock:
        return Interlock(self.name or f"the interlock of {listed(self.pumps, 4)}", self.pumps, self.max_running)


class StartGapSection(RuleSection):
    """Pumps, such as those of one station, whose starts must lie some time apart."""

    pumps: _Ids
    """The pumps that count."""
    min_time_between_starts: Annotated[Duration, Field(gt=0, le=DAY)]
    """From a start of any of them to the next."""

    def to_rule(self) -> StartGap:
        name = self.name or f"the time between starts of {listed(self.pumps, 4)}"
        return StartGap(name, self.pumps, self.min_time_between_starts)
