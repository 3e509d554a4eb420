"""What operators send."""

from pydantic import Field

from domain.site.control import Mode
from domain.site.limits import LimitsSection
from domain.site.tariff import PriceFileSection
from service.api.models.fields import Moment, Name, Order, Setting


class ModeOrder(Order):
    mode: Mode


class OverrideOrder(Order):
    link: Name
    setting: Setting
    """A number is in SI units. A pump that is "open" runs."""
    until: Moment


class MaintenanceOrder(Order):
    link: Name
    start: Moment | None = None
    """The default is now."""
    end: Moment


class ResetOrder(Order):
    station: Name


class WhatIfOrder(Order):
    pumps_out: list[Name] = Field(default_factory=list, max_length=1000)
    demand_factor: float = Field(1.0, gt=0, le=10)
    limits: LimitsSection | None = None
    """Only the keys that are given change."""
    prices: str | None = None
    """The text of a price file."""
    price_options: PriceFileSection = PriceFileSection()
