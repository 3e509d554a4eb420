"""A published tariff, and how its prices by month, weekday and time of day become rates and charges."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from domain.arrays import Bools, Floats
from domain.meter import BlockRate, DemandRate
from domain.tariff import Rate
from domain.window import Window

SLOTS_AN_HOUR = 4
GRID = (12, 7, 24 * SLOTS_AN_HOUR)  # months from January, weekdays from Monday, and quarter hours from midnight
_DECIMALS = 10  # beyond which two prices differ only by rounding

# By the amount from which it holds, each tier's prices: shape `GRID`, and NaN where the tier below carries on.
Tiers = Mapping[float, Floats]


@dataclass(frozen=True)
class PublishedTariff:
    """A supplier's whole tariff for one meter."""

    title: str
    rates: tuple[Rate, ...]
    block_rates: tuple[BlockRate, ...]
    demand_rates: tuple[DemandRate, ...]
    left_out: tuple[str, ...] = ()  # the parts that are not modelled, in words
    currency: str = ""
    interval: int | None = None  # s
    ratchet: float = 0.0
    ratchet_months: int | None = None

    @property
    def description(self) -> str:
        counts = (len(self.demand_rates), "demand charges"), (len(self.block_rates), "block rates")
        parts = "".join(f", {words} ({count})" for count, words in counts if count)
        rest = f"; not modelled: {', '.join(self.left_out)}" if self.left_out else ""
        return f"{self.title}: rates per kWh{parts}, in local time{rest}"


def energy_rates(tiers: Tiers) -> tuple[tuple[Rate, ...], tuple[BlockRate, ...]]:
    """The first tier's prices, which are 0 where none is given, and a block for each step from one tier to the next."""
    rates, blocks = [Rate(0.0)], []
    for above, price, windows in _steps(tiers):
        if above:
            blocks.append(BlockRate(above, price, windows))
        else:
            rates += [Rate(price, each.start, each.end, each.days, each.months) for each in windows]
    return tuple(rates), tuple(blocks)


def demand_rates(periods: Sequence[Tiers]) -> tuple[DemandRate, ...]:
    """Each period has a peak of its own.

    Where a period has several prices in one month, its lowest is charged on all of its hours, and each further step
    on the hours that reach it. That is exact if the peak falls in the dearest hours, and otherwise a little too much.
    """
    rates = []
    for tiers in periods:
        if has_several_prices(tiers):
            prices = np.nan_to_num(tiers[0.0])
            for lower, price in pairwise([0.0, *np.unique(prices[prices > 0]).tolist()]):
                rates.append(DemandRate(round(price - lower, _DECIMALS), _windows(prices >= price)))
        else:
            rates += [DemandRate(price, windows, above) for above, price, windows in _steps(tiers)]
    return tuple(rates)


def has_several_prices(tiers: Tiers) -> bool:
    """Whether a period with no tiers has more than one price in some month."""
    return [*tiers] == [0.0] and any(len(np.unique(month[month > 0])) > 1 for month in tiers[0.0])


def _steps(tiers: Tiers) -> Iterator[tuple[float, float, tuple[Window, ...]]]:
    """From which amount, by how much and at which times the price changes."""
    below = np.zeros(GRID)
    for above in sorted(tiers):
        prices = np.where(np.isnan(tiers[above]), below, tiers[above])
        change, below = np.round(prices - below, _DECIMALS), prices
        for price in np.unique(change[change != 0]).tolist():
            yield above, price, _windows(change == price)


def _windows(holds: Bools) -> tuple[Window, ...]:
    """A few windows that together cover just the true cells of a grid."""
    days: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    for month, day in np.argwhere(holds.any(axis=2)).tolist():
        edges = np.flatnonzero(np.diff(holds[month, day], prepend=False, append=False)) * (60 // SLOTS_AN_HOUR)
        for start, end in edges.reshape(-1, 2).tolist():
            days[start, end % 1440, month + 1].append(day + 1)
    months: dict[tuple[int, int, tuple[int, ...]], list[int]] = defaultdict(list)
    for (start, end, month), weekdays in days.items():
        months[start, end, tuple(weekdays)].append(month)
    return tuple(Window(*hours, tuple(numbers)) for hours, numbers in months.items())
