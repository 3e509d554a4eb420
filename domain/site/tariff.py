"""The `[tariff]` section."""

from collections.abc import Collection
from datetime import date
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from domain.clock import DAY, HOUR
from domain.meter import BlockRate, DemandRate, MeterTerms
from domain.site.calendar import WindowSection
from domain.site.section import Duration, Id, Section, Timezone
from domain.site.tags import PowerTagSection
from domain.tariff import Rate
from domain.window import Window


class RateSection(WindowSection):
    """A price for some hours, days or months, in local time. Where rates overlap, the last one holds."""

    price: float
    """Per kWh."""

    def to_rate(self) -> Rate:
        window = self.to_window()
        return Rate(self.price, window.start, window.end, window.days, window.months)


class PriceFileSection(Section):
    """How to read a price file, where the file itself leaves doubt."""

    unit: Literal["kWh", "MWh"] | None = None
    """What the file's prices are per. The default is what its header or market says, or else kWh if that is likely."""
    area: str | None = None
    """The bidding area or pricing node, such as "DK1" or "HB_NORTH", in a file that holds several."""
    column: str | None = None
    """The header of the price column, or a part of it such as "EUR", in a file that has several."""
    timezone: Timezone | None = None
    """Of the file's times. The default is what its header says, or else the site's."""
    date_format: str | None = None
    """Such as "DD/MM/YYYY", where day and month cannot be told apart."""
    surcharge: float = 0.0
    """Added to each of the file's prices, per kWh: network fees and taxes."""


class EnergySection(PriceFileSection):
    """The price of energy: a file, or a flat price with rates that replace it at times."""

    file: Path | None = None
    """A daily `time,price` table, a dated one, a market's export, or a whole tariff: a workbook's or URDB's."""
    sheet: Id | None = None
    """Which tariff, in a file with several: a workbook's sheet, or a URDB rate's label."""
    price: float | None = None
    """Per kWh, whenever none of `rates` holds."""
    rates: tuple[RateSection, ...] = ()
    """Weekday, weekend and seasonal rates."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and (self.rates or self.price is not None):
            raise ValueError("give either `file`, or `price` and `rates`")
        if not self.file and (idle := [key for key in (*PriceFileSection.model_fields, "sheet") if getattr(self, key)]):
            raise ValueError(f"`{idle[0]}` says how to read a price file, and none is named")
        return self


class _ChargeSection(WindowSection):
    also: tuple[WindowSection, ...] = ()
    """Further hours that count together with these, such as an evening with a morning."""

    def to_windows(self) -> tuple[Window, ...]:
        return tuple(section.to_window() for section in (self, *self.also))


class DemandChargeSection(_ChargeSection):
    """A charge on a billing month's highest mean power within some hours. A meter's charges add up."""

    price: float
    """Per kW and month. It may be negative with `above_kw`, for a tier that is cheaper than the one below."""
    above_kw: NonNegativeFloat = 0.0
    """Only power above this is charged for."""
    earlier_peak_kw: NonNegativeFloat = 0.0
    """For a ratchet: the highest peak of the months before any that Watermaster has seen."""

    @model_validator(mode="after")
    def _no_reward(self) -> Self:
        if self.price < 0 and not self.above_kw:
            raise ValueError("`price` may be negative only for a tier, which has `above_kw`")
        return self


class BlockSection(_ChargeSection):
    """A block rate: another price for the energy that a billing month takes beyond some amount. Blocks add up."""

    above_kwh: PositiveFloat
    """The kWh of a billing month, within the block's hours, after which it begins."""
    surcharge: float
    """Added to the price of each further kWh. It is negative where that is cheaper."""


class PowerFileSection(Section):
    """A table of mean power in kW: one day that repeats, or dated, with a like day for any that it lacks."""

    file: Path
    """CSV or xlsx, with a time and a value in each row."""
    column: str | None = None
    """The header of the column, or a part of it, in a file that has several."""
    timezone: Timezone | None = None
    """Of the file's times. The default is what its header says, or else the site's."""
    date_format: str | None = None
    """Such as "DD/MM/YYYY", where day and month cannot be told apart."""


class MeterSection(EnergySection):
    """Pumps that are billed together. With no `file`, `price` or `rates`, their energy has the site's price."""

    name: str = Field(min_length=1)
    """Shown with its peaks."""
    pumps: tuple[Id, ...] = Field(min_length=1)
    """The pumps behind it."""
    demand_charges: tuple[DemandChargeSection, ...] = ()
    """Charges on its highest mean power in a billing month."""
    demand_interval: Annotated[Duration, Field(ge=60, le=HOUR)] = 900.0
    """The time over which power is averaged for a demand charge."""
    billing_day: int = Field(1, ge=1, le=28)
    """The day of the month on which a billing month begins."""
    ratchet_percent: float = Field(0.0, ge=0, le=100)
    """Each demand charge is billed on at least this share of its highest peak in the `ratchet_months` before."""
    ratchet_months: int = Field(11, ge=1, le=36)
    """How many billing months the ratchet looks back."""
    blocks: tuple[BlockSection, ...] = ()
    """Block rates."""
    load: PowerFileSection | None = None
    """Whatever else draws power behind this meter."""
    solar: PowerFileSection | None = None
    """What is generated behind this meter."""
    export_price: float = 0.0
    """Paid for each kWh of `solar` that is not used behind the meter."""
    import_tag: PowerTagSection | None = None
    """For `serve`: the power that the meter takes from the grid, negative while it exports."""
    load_tag: PowerTagSection | None = None
    """For `serve`: the power of whatever else draws behind this meter."""
    solar_tag: PowerTagSection | None = None
    """For `serve`: the power that is generated behind this meter."""

    @property
    def tags(self) -> dict[str, PowerTagSection]:
        """By what each measures."""
        given = {"import": self.import_tag, "load": self.load_tag, "solar": self.solar_tag}
        return {what: tag for what, tag in given.items() if tag}

    def to_terms(self, holidays: Collection[int] = ()) -> MeterTerms:
        charges = self.demand_charges
        return MeterTerms(
            name=self.name,
            pumps=self.pumps,
            demand_rates=tuple(DemandRate(c.price, c.to_windows(), c.above_kw, c.earlier_peak_kw) for c in charges),
            block_rates=tuple(BlockRate(block.above_kwh, block.surcharge, block.to_windows()) for block in self.blocks),
            interval=round(self.demand_interval),
            billing_day=self.billing_day,
            ratchet=self.ratchet_percent / 100,
            ratchet_months=self.ratchet_months,
            export_price=self.export_price,
            holidays=holidays,
        )

    @model_validator(mode="after")
    def _every_key_acts(self) -> Self:
        if self.demand_interval % 60 or DAY % self.demand_interval:
            raise ValueError('`demand_interval` must be whole minutes that divide a day, such as "15 min"')
        if self.export_price and not (self.solar or self.solar_tag or self.import_tag):
            raise ValueError("`export_price` is paid for `solar`, and none is named")
        if not self.ratchet_percent and any(charge.earlier_peak_kw for charge in self.demand_charges):
            raise ValueError("`earlier_peak_kw` is for a ratchet: give `ratchet_percent` too")
        return self


class TariffSection(EnergySection):
    """What a run pays for. With no `file`, `price` or `rates`, energy has the network file's own prices."""

    pumps: dict[str, EnergySection] = Field(default_factory=dict)
    """Pumps on a tariff of their own, by id."""
    water_price: NonNegativeFloat = 0.0
    """Per m3 lost through emitters and leaks."""
    source_prices: dict[str, float] = Field(default_factory=dict)
    """Per m3 drawn, by reservoir."""
    peak_price: NonNegativeFloat | Literal["network"] = 0.0
    """Per kW of the highest total power in a run, or "network" for the network file's own demand charge."""
    peak_paid_kw: NonNegativeFloat = 0.0
    """The peak that is billed anyway, so that only power above it costs more."""
    meters: tuple[MeterSection, ...] = ()
    """Pumps that are billed together, with their demand charges."""
    holidays: tuple[date, ...] = ()
    """Public holidays, on which rates, demand charges and blocks are those of a Sunday."""
    currency: str = Field("", max_length=8)
    """Such as "USD". It is shown with costs, and nothing is converted."""
