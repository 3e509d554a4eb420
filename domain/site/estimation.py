"""The `[estimation]` and `[forecast]` sections, and the checks that a sensor may set."""

from datetime import date
from pathlib import Path
from typing import Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from domain.site.section import Duration, Section
from domain.units import unit_name


class SensorChecks(Section):
    valid_min: float | None = None
    """A reading below this, in `unit`, is rejected. The default comes from the network file."""
    valid_max: float | None = None
    """A reading above this, in `unit`, is rejected. The default comes from the network file."""
    max_change_per_min: PositiveFloat | None = None
    """The fastest true change, in `unit` a minute. By default only a level has one: what its pipes could carry."""
    spike: PositiveFloat | None = None
    """A jump of more than this, in `unit`, is used only once the next reading confirms it."""
    max_age: Duration | None = None
    """For this sensor, in place of the one under [estimation]. 0 turns the check off."""
    frozen_after: Duration | None = None
    """Reject a value that stays the same for this long, whatever the model expects. 0 turns the check off."""
    noise: PositiveFloat | None = None
    """The standard deviation of its error, in `unit`. By default it is learned from the readings."""
    report_interval: Duration | None = None
    """How often its outstation reports it. By default this is learned. 0 says that every poll is fresh."""

    @model_validator(mode="after")
    def _range_is_in_order(self) -> Self:
        if self.valid_min is not None and self.valid_max is not None and self.valid_min >= self.valid_max:
            raise ValueError(f"`valid_min` ({self.valid_min:g}) must be below `valid_max` ({self.valid_max:g})")
        return self


class EstimationSection(Section):
    """The reading checks and the state estimator."""

    max_age: Duration = 900.0
    """A reading with an older time stamp is stale, unless it has a reason to be steady. 0 turns the check off.
    Left out, it grows to fit a tag that reports slowly."""
    frozen_after: Duration = 3600.0
    """A value that stays the same for this long, while it should be moving, is frozen. 0 turns the check off.
    Left out, it grows to fit a tag that reports slowly."""
    report_interval: Duration | None = None
    """How often outstations report, for each sensor that does not say. By default this is learned, tag by tag."""
    demand_error_percent: float = Field(20.0, gt=0, le=200)
    """How far a zone's demand typically lies from the model's. More follows changes sooner, and noise too."""
    gap_percent: float = Field(10.0, gt=0)
    """The least rise in a zone's use, as a percentage of its mean, that is reported as a possible leak."""
    gap_after: Duration = 43200.0
    """The longest time over which evidence of a leak is gathered, from 2 h to 24 h. A clear change is reported
    sooner. A zone whose demand no sensor tells is reported after this long."""
    learning: bool = True
    """Whether the service fits pump curves, tank areas, head loss and demand shapes to its readings, and plans on
    them. With false it plans on the network file as drawn."""


class ForecastSection(Section):
    """The demand forecast. It learns from the service's own estimates, and from `history` if that is given."""

    history: Path | None = None
    """A CSV or xlsx file of past demand, relative to this file: a column of times, and one for each zone."""
    columns: dict[str, str] = Field({})
    """Which column of `history` holds which zone's demand, such as { "T1" = "DMA 1" }. Any node names its zone."""
    unit: str = "L/s"
    """Of the flows in `history`."""
    date_format: str | None = None
    """Of the times in `history`, such as "%d/%m/%Y %H:%M", where day and month cannot be told apart."""
    country: str | None = None
    """Whose public holidays count as Sundays, such as "IT" or "DE-BY", or "none". The time zone gives the default."""
    holidays: tuple[date, ...] = ()
    """Further days that count as Sundays."""

    @field_validator("unit")
    @classmethod
    def _is_a_flow_unit(cls, unit: str) -> str:
        return unit_name("flow", unit)

    @model_validator(mode="after")
    def _history_has_columns(self) -> Self:
        if (self.history is None) != (not self.columns):
            raise ValueError('`history` and `columns` go together, such as columns = { "T1" = "DMA 1" }')
        return self
