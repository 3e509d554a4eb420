"""An electricity meter: the terms of its contract, and what they come to over one run."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from domain.clock import DAY, HOUR
from domain.local_time import wall_times
from domain.series import Steps
from domain.window import Window, in_force

MONTH = 730 * HOUR  # a run pays its share of a month of this length


@dataclass(frozen=True)
class DemandRate:
    """A price for each kW of a billing month's highest mean power within some hours."""

    price: float
    windows: tuple[Window, ...] = (Window(),)
    above_kw: float = 0.0  # only power above this is charged for
    earlier_peak_kw: float = 0.0  # the highest of the months before any that Watermaster has seen, for a ratchet

    @property
    def months(self) -> set[int]:
        return {month for window in self.windows for month in window.months}

    def __str__(self) -> str:
        return " and ".join(map(str, self.windows)) + (f", above {self.above_kw:g} kW" if self.above_kw else "")


@dataclass(frozen=True)
class BlockRate:
    """What is added to the price of each kWh that a billing month takes beyond `above_kwh`, within some hours."""

    above_kwh: float
    surcharge: float
    windows: tuple[Window, ...] = (Window(),)


@dataclass(frozen=True)
class DemandCharge:
    """A `DemandRate` in one billing month. A run costs `price * max(peak - paid_kw, 0)`, where the ratchet allows."""

    rate: DemandRate
    number: int  # the rate's place among its meter's
    start: float  # of the billing month
    end: float
    during: Steps  # 1 within the rate's hours, and otherwise 0
    price: float | None = None  # per kW; None for the rate's price times the run's share of a month
    paid_kw: float = 0.0  # already billed, or expected anyway, so that only power above it costs more

    def price_over(self, start: float, end: float) -> float:
        """Per kW, for a run between these instants."""
        return self.rate.price * _share(self, start, end) if self.price is None else self.price


@dataclass(frozen=True)
class BlockCharge:
    """A `BlockRate` in one billing month."""

    rate: BlockRate
    number: int
    start: float
    end: float
    during: Steps
    # The month's kWh in the rate's hours outside this run: so far, and expected after it. With None, the run stands
    # for the whole month, and the block shrinks to its share.
    other_kwh: float | None = None

    def free_kwh(self, start: float, end: float) -> float:
        """What a run between these instants may take before the surcharge begins."""
        if self.other_kwh is None:
            return self.rate.above_kwh * _share(self, start, end)
        return max(self.rate.above_kwh - self.other_kwh, 0.0)


@dataclass(frozen=True)
class MeterTerms:
    """The parts of a meter's contract other than the price of a kWh."""

    name: str
    pumps: tuple[str, ...]
    demand_rates: tuple[DemandRate, ...] = ()
    block_rates: tuple[BlockRate, ...] = ()
    interval: int = 900  # s, over which power is averaged
    billing_day: int = 1  # of the month; a billing month begins at its local midnight
    ratchet: float = 0.0  # the least share of the earlier months' highest peak that is billed
    ratchet_months: int = 11
    export_price: float = 0.0  # per kWh sent to the grid
    holidays: Collection[int] = ()  # days since 1970, which count as Sundays

    def billing_months(self, start: float, end: float, timezone: str) -> list[tuple[float, float]]:
        """The first instant of each billing month that the span touches, and that of the next."""
        zone = ZoneInfo(timezone)
        first, last = (datetime.fromtimestamp(time, zone) for time in (start, end))
        numbers = range(first.year * 12 + first.month - 2, last.year * 12 + last.month + 1)
        edges = [datetime(n // 12, n % 12 + 1, self.billing_day, tzinfo=zone).timestamp() for n in numbers]
        return [(since, until) for since, until in pairwise(edges) if until > start and since < max(end, start + 1)]

    def in_season(self, rate: DemandRate, month_start: float) -> bool:
        """Whether the rate holds in either calendar month of a billing month. It is not billed otherwise."""
        first = datetime.fromtimestamp(month_start + (15 - self.billing_day) * DAY, UTC).month  # in any time zone
        return first in rate.months or (self.billing_day > 1 and first % 12 + 1 in rate.months)

    def seasons_of(self, rate: DemandRate) -> list[DemandRate]:
        """The rate, and those for the same days and hours in other months. A ratchet looks back on them all."""
        return [
            rate,
            *(each for each in self.demand_rates if _week(each) == _week(rate) and not each.months & rate.months),
        ]

    def over(self, start: float, end: float, timezone: str, other_kw: Steps | None = None) -> "Meter":
        """The meter for runs between `start` and `end`."""
        months = self.billing_months(start, end, timezone)
        rates: tuple[DemandRate | BlockRate, ...] = (*self.demand_rates, *self.block_rates)
        # The interval under way began before `start`, and counts if it began within a rate's hours.
        during = {
            windows: in_force(windows, start - self.interval, end, timezone, tuple(self.holidays))
            for windows in {rate.windows for rate in rates}
        }
        return Meter(
            self,
            tuple(
                DemandCharge(rate, number, *month, during[rate.windows])
                for month in months
                for number, rate in enumerate(self.demand_rates)
            ),
            tuple(
                BlockCharge(rate, number, *month, during[rate.windows])
                for month in months
                for number, rate in enumerate(self.block_rates)
            ),
            other_kw,
            round(start - wall_times(np.array([start], float), timezone)[0]) % self.interval,
        )


@dataclass(frozen=True)
class Meter:
    """A meter over a run. Its pumps' price of a kWh is in `Prices.of`."""

    terms: MeterTerms
    demand_charges: tuple[DemandCharge, ...] = ()  # by billing month, and then in the order of the rates
    block_charges: tuple[BlockCharge, ...] = ()
    other_kw: Steps | None = None  # the other load behind it, less its solar generation
    origin: int = 0  # an instant at which an averaging interval begins
    drawn_kwh: float | None = None  # in the interval under way, before the run; None: at the rate of the rest of it

    @property
    def name(self) -> str:
        return self.terms.name


def _week(rate: DemandRate) -> set[tuple[int, int, int]]:
    return {(day, window.start, window.end) for window in rate.windows for day in window.days}


def _share(charge: DemandCharge | BlockCharge, start: float, end: float) -> float:
    return max(min(end, charge.end) - max(start, charge.start), 0.0) / MONTH
