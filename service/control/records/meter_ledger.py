"""What one electricity meter has recorded in each billing month: its energy, and its peak under each demand charge."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from domain.clock import DAY, HOUR
from domain.meter import BlockCharge, BlockRate, DemandCharge, DemandRate, Meter, MeterTerms
from domain.prices import Prices
from domain.series import Steps
from hydraulics.network import Network
from hydraulics.replay import Replay

_MONTHS_KEPT = 40  # more than the longest ratchet
_MEAN_MONTH = 365.25 / 12 * DAY


@dataclass
class BillingMonth:
    """Its tables are keyed by `hours_of` a rate, so that they outlast a change of prices or of their order."""

    start: float
    end: float
    seconds: float = 0.0  # that have been recorded
    kwh: float = 0.0
    block_kwh: dict[str, float] = field(default_factory=dict)
    peaks: dict[str, float] = field(default_factory=dict)  # kW
    peak_times: dict[str, float] = field(default_factory=dict)
    needed: dict[str, list[float]] = field(default_factory=dict)  # kW that days of this month needed on their own
    tried_days_left: int | None = None  # when the last of those was asked for

    @property
    def recorded_share(self) -> float:
        return min(self.seconds / (self.end - self.start), 1.0)


@dataclass
class MeterLedger:
    months: list[BillingMonth] = field(default_factory=list)  # in the order in which they were opened
    until: float = 0.0  # the end of the last span that was added
    open_kwh: float = 0.0  # drawn by then in the averaging interval under way

    @classmethod
    def from_json(cls, kept: Mapping[str, Any]) -> Self:
        return cls([BillingMonth(**month) for month in kept["months"]], kept["until"], kept["open_kwh"])

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def find(self, start: float, end: float) -> BillingMonth:
        """That month's record, or an empty one that is not kept."""
        return next((month for month in self.months if month.start == start), None) or BillingMonth(start, end)

    def open(self, start: float, end: float) -> BillingMonth:
        """That month's record, to write in."""
        month = self.find(start, end)
        if not any(month is other for other in self.months):
            self.months = [*self.months, month][-_MONTHS_KEPT:]
        return month

    def add(self, meter: Meter, months: Sequence[tuple[float, float]], power: Steps, start: float, end: float) -> None:
        """Record the power that was drawn between two instants.

        An averaging interval that is only partly known counts with the energy that is known, so that no peak is
        taken as paid for which the supplier has not seen.

        Parameters
        ----------
        meter : Meter
            Its charges, valid from `start` to `end`.
        months : sequence of (float, float)
            The billing months that the span touches.
        power : Steps
            In kW. Export counts as 0.
        """
        interval = meter.terms.interval
        first = start - (start - meter.origin) % interval
        begins = np.arange(first, end, interval)
        edges = np.clip(np.append(begins, end), start, end)
        kwh = Steps(power.times, np.maximum(power.values, 0.0)).means(edges) * np.diff(edges) / HOUR
        whole = kwh.copy()
        if first < self.until <= start + 0.5:  # otherwise there was a gap, or the clock has gone back
            whole[0] += self.open_kwh
        self.until, self.open_kwh = end, float(whole[-1])
        for since, until in months:
            month, inside = self.open(since, until), (begins >= since) & (begins < until)
            month.seconds += float(np.diff(edges) @ inside)
            month.kwh += float(kwh @ inside)
            for hours, during in {hours_of(block.rate): block.during for block in meter.block_charges}.items():
                month.block_kwh[hours] = month.block_kwh.get(hours, 0.0) + float(kwh @ (inside * during.at(begins)))
            for hours, during in {hours_of(charge.rate): charge.during for charge in meter.demand_charges}.items():
                means = whole * HOUR / interval * inside * during.at(begins)
                if means.max() > month.peaks.get(hours, 0.0):
                    month.peaks[hours], month.peak_times[hours] = float(means.max()), float(begins[means.argmax()])

    def billed_kw(self, terms: MeterTerms, rate: DemandRate, start: float, end: float) -> float:
        """The month's peak so far, or what the ratchet raises it to."""
        peak = self.find(start, end).peaks.get(hours_of(rate), 0.0)
        if not terms.ratchet or not terms.in_season(rate, start):
            return peak
        seasons, since = terms.seasons_of(rate), start - (terms.ratchet_months + 0.5) * _MEAN_MONTH
        months = [month for month in self.months if since < month.start < start]
        earlier = [month.peaks.get(hours_of(each), 0.0) for month in months for each in seasons]
        if not any(month.start < since + _MEAN_MONTH for month in self.months):
            earlier += [each.earlier_peak_kw for each in seasons]
        return max(peak, terms.ratchet * max(earlier, default=0.0))

    def month_cost(self, terms: MeterTerms, rate: DemandRate, start: float, end: float) -> float:
        """What the whole month's charge comes to, if no higher peak is set."""
        return rate.price * max(self.billed_kw(terms, rate, start, end) - rate.above_kw, 0.0)


def hours_of(rate: DemandRate | BlockRate) -> str:
    """Such as "Mon-Fri 12:00 to 21:00"."""
    return " and ".join(map(str, rate.windows))


def total(series: Sequence[Steps]) -> Steps:
    times = np.unique(np.concatenate([np.zeros(1), *(steps.times for steps in series)]))
    return Steps(times, sum((steps.at(times) for steps in series), np.zeros(len(times))))


def pump_power(network: Network, replay: Replay) -> dict[str, Steps]:
    """In kW, by pump."""
    return {pump.id: Steps(replay.times[:-1], replay.pump_power[:, k]) for k, pump in enumerate(network.pumps)}


def accrue_monthly_charges(
    kept: Mapping[str, Any], network: Network, replay: Replay, prices: Prices
) -> tuple[dict[str, Any], float, float]:
    """Carry some meters' ledgers on through a replay, and price what that adds to their demand charges and blocks.

    A month's charge accrues with the share of the month that has been recorded, so a new peak also raises the price of
    the days before it. A block grows with that share. A whole month therefore comes to what the supplier bills.

    Parameters
    ----------
    kept : mapping
        Each ledger as JSON, by meter. It is empty at first.

    Returns
    -------
    dict
        The ledgers after the replay, as JSON.
    float, float
        The demand charges and the blocks' surcharges that have accrued.
    """
    pumps, after, costs = pump_power(network, replay), {}, np.zeros(2)
    start, end = replay.times[[0, -1]].tolist()
    for meter in prices.meters:
        charges: tuple[DemandCharge | BlockCharge, ...] = (*meter.demand_charges, *meter.block_charges)
        if not (months := sorted({(charge.start, charge.end) for charge in charges if charge.start < end})):
            continue
        ledger = MeterLedger.from_json(kept[meter.name]) if meter.name in kept else MeterLedger()
        power = total([*(pumps[pump] for pump in meter.terms.pumps), *filter(None, [meter.other_kw])])
        costs -= _accrued(ledger, meter.terms, months)
        ledger.add(meter, months, power, start, end)
        costs += _accrued(ledger, meter.terms, months)
        after[meter.name] = ledger.to_json()
    return after, float(costs[0]), float(costs[1])


def _accrued(ledger: MeterLedger, terms: MeterTerms, months: Sequence[tuple[float, float]]) -> tuple[float, float]:
    demand = blocks = 0.0
    for month in (ledger.find(*span) for span in months):
        for rate in terms.demand_rates:
            demand += ledger.month_cost(terms, rate, month.start, month.end) * month.recorded_share
        for block in terms.block_rates:
            beyond = month.block_kwh.get(hours_of(block), 0.0) - block.above_kwh * month.recorded_share
            blocks += block.surcharge * max(beyond, 0.0)
    return demand, blocks
