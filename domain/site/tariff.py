"""The `[tariff]` section."""

import re
from datetime import time
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, WithJsonSchema, model_validator

from domain.site.section import Section, Timezone
from domain.tariff import Rate

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_GROUPS = {"weekday": "mon-fri", "weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}


def _members(value: object, names: tuple[str, ...], example: str) -> tuple[int, ...]:
    """Numbers from 1, out of names, numbers and ranges of either. A range may wrap: "nov-mar"."""

    def number(word: str) -> int:
        for index, name in enumerate(names, 1):
            if word == str(index) or (len(word) >= 3 and name.startswith(word)):
                return index
        raise ValueError(f'cannot read "{word}": write, for example, {example}')

    found: set[int] = set()
    for part in ",".join(map(str, value if isinstance(value, list | tuple) else [value])).lower().split(","):
        first, _, last = _GROUPS.get(part.strip(), part).partition("-")
        low, high = number(first.strip()), number((last or first).strip())
        found.update((low - 1 + k) % len(names) + 1 for k in range((high - low) % len(names) + 1))
    return tuple(sorted(found))


def _time_of_day(value: object) -> time:
    if isinstance(value, time):
        return value
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)(:00)?", str(value).strip())
    if not match or int(match[1]) * 60 + int(match[2]) > 24 * 60:
        raise ValueError(f'"{value}" is not a time of day: write one such as "07:00"')
    return time(int(match[1]) % 24, int(match[2]))


_NAMES = WithJsonSchema({"type": ["string", "integer", "array"], "items": {"type": ["string", "integer"]}})
_Days = Annotated[tuple[int, ...], BeforeValidator(lambda v: _members(v, _DAYS, '"weekend" or "mon-fri"')), _NAMES]
_Months = Annotated[tuple[int, ...], BeforeValidator(lambda v: _members(v, _MONTHS, '"nov-mar" or [6, 7]')), _NAMES]
_TimeOfDay = Annotated[time, BeforeValidator(_time_of_day), WithJsonSchema({"type": "string", "examples": ["07:00"]})]


class RateSection(Section):
    """A price for some hours, days or months, in local time. Where rates overlap, the last one holds."""

    price: float
    """Per kWh."""
    start: _TimeOfDay = time(0)
    """The time of day at which it begins."""
    end: _TimeOfDay = time(0)
    """The time of day at which it ends, which may be past midnight."""
    days: _Days = tuple(range(1, 8))
    """"weekdays", "weekend", or names and ranges such as "mon-thu, sat". They are calendar days."""
    months: _Months = tuple(range(1, 13))
    """Names, numbers and ranges, such as "nov-mar" or [6, 7, 8]."""

    def to_rate(self) -> Rate:
        start, end = (moment.hour * 60 + moment.minute for moment in (self.start, self.end))
        return Rate(self.price, start, end, self.days, self.months)


class PriceFileSection(Section):
    """How to read a price file, where the file itself leaves doubt."""

    unit: Literal["kWh", "MWh"] | None = None
    """What the file's prices are per. The default is what its header says, or else kWh."""
    area: str | None = None
    """The bidding area, such as "DK1" or "PT", in a file that holds several."""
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
    """A daily `time,price` table, a dated one, or an export from ENTSO-E, Energinet or OMIE. CSV or xlsx."""
    price: float | None = None
    """Per kWh, whenever none of `rates` holds."""
    rates: tuple[RateSection, ...] = ()
    """Weekday, weekend and seasonal rates."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and (self.rates or self.price is not None):
            raise ValueError("give either `file`, or `price` and `rates`")
        if not self.file and (idle := [key for key in PriceFileSection.model_fields if getattr(self, key)]):
            raise ValueError(f"`{idle[0]}` says how to read a price file, and none is named")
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
