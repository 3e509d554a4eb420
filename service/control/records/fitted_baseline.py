"""A baseline that is fitted to the utility's own earlier operation, as in IPMVP's option B."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, time
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field

from domain.arrays import Floats
from domain.clock import DAY, HOUR
from domain.local_time import instant
from domain.prices import Prices
from hydraulics.network import Network
from hydraulics.replay import Replay
from service.control.records.meter_ledger import MeterLedger, accrue_monthly_charges, hours_of

LEAST_DAYS = 7
_DAYS_FOR_INTERCEPT = 14
_WHOLE_DAY = 0.9 * DAY  # recorded, at least
_DAYS_KEPT = 366

BaselineKind = Literal["history", "shadow", "model"]
_Amount = Annotated[float, Field(allow_inf_nan=False, gt=-1e15, lt=1e15)]
_ByHour = Annotated[list[Annotated[_Amount, Field(ge=0)]], Field(min_length=24, max_length=24)]


@dataclass
class EarlierOperation:
    """What a baseline is fitted to. Hours and dates are the site's."""

    days: dict[date, tuple[_Amount, _Amount, _Amount]] = field(default_factory=dict)  # s recorded, m3 produced, kWh
    hour_seconds: _ByHour = field(default_factory=lambda: [0.0] * 24)  # recorded in each hour of the day
    hour_kwh: dict[str, _ByHour] = field(default_factory=dict)  # by pump
    ledgers: dict[str, MeterLedger] = field(default_factory=dict)  # by meter

    def add(self, network: Network, run: Replay, stored_m3: float, prices: Prices, timezone: str) -> None:
        """Take in a run of a day at most, which left `stored_m3` more in the tanks."""
        zone, kwh = ZoneInfo(timezone), run.pump_power * run.durations[:, None] / HOUR
        day = datetime.fromtimestamp(run.times[[0, -1]].mean(), zone).date()
        more = float(run.seconds[-1]), float(run.supplied @ run.durations) + stored_m3, float(kwh.sum())
        seconds, m3, energy = self.days.get(day, (0.0, 0.0, 0.0))
        self.days[day] = seconds + more[0], m3 + more[1], energy + more[2]
        self.days = dict(sorted(self.days.items())[-_DAYS_KEPT:])
        hours = [datetime.fromtimestamp(moment, zone).hour for moment in run.times[:-1].tolist()]
        self.hour_seconds = (np.bincount(hours, run.durations, 24) + self.hour_seconds).tolist()
        for pump, own in zip(network.pumps, np.maximum(kwh, 0).T, strict=True):
            self.hour_kwh[pump.id] = (np.bincount(hours, own, 24) + self.hour_kwh.get(pump.id, 0.0)).tolist()
        kept = {name: ledger.to_json() for name, ledger in self.ledgers.items()}
        after = accrue_monthly_charges(kept, network, run, prices)[0]
        self.ledgers = {name: MeterLedger.from_json(ledger) for name, ledger in after.items()}

    @property
    def whole_days(self) -> list[date]:
        return sorted(day for day, (seconds, _, _) in self.days.items() if seconds >= _WHOLE_DAY)


@dataclass(frozen=True, eq=False)
class FittedBaseline:
    kind: BaselineKind
    days: list[date]  # that it was fitted to
    kwh_per_day: float
    kwh_per_m3: float
    cv_rmse: float  # of a day's kWh, as a share of the mean
    shares: Mapping[str, Floats]  # by pump: its share of all energy in each hour of the day
    peaks: Mapping[tuple[str, str], tuple[float, float]]  # kW in a mean month and at most, by meter and `hours_of`

    def mean_price(self, prices: Prices, day: date, timezone: str) -> float:
        """Per kWh, if the pumps kept their earlier hours on this day. `prices` must cover it."""
        middles = np.array([instant(datetime.combine(day, time(hour)), timezone) for hour in range(24)])
        quarters = middles[:, None] + HOUR * np.array([1, 3, 5, 7]) / 8
        return sum(float(prices.of(pump).at(quarters).mean(axis=1) @ share) for pump, share in self.shares.items())

    def demand_charges(self, prices: Prices, own: Mapping[str, Any], start: float, end: float) -> float:
        """What accrues in a span at a mean month's peaks. For hours never seen, the `own` ledgers' stand in."""
        cost = 0.0
        for meter in prices.meters:
            terms = meter.terms
            ledger = MeterLedger.from_json(own[meter.name]) if meter.name in own else MeterLedger()
            for month in {(each.start, each.end) for each in meter.demand_charges}:
                share = max(min(end, month[1]) - max(start, month[0]), 0.0) / (month[1] - month[0])
                for rate in (rate for rate in terms.demand_rates if terms.in_season(rate, month[0])):
                    if seen := self.peaks.get((meter.name, hours_of(rate))):
                        kw = max(seen[0], terms.ratchet * seen[1])
                    else:
                        kw = ledger.billed_kw(terms, rate, *month)
                    cost += share * rate.price * max(kw - rate.above_kw, 0.0)
        return cost


def fit_baseline(earlier: EarlierOperation, kind: BaselineKind) -> FittedBaseline | None:
    """Regress each whole day's energy on the water that it produced: ``kWh = a * days + b * m3``.

    The intercept is fitted only to two weeks or more, and only where both terms come out positive. The fit's error is
    the CV(RMSE) of ASHRAE Guideline 14.

    Parameters
    ----------
    earlier : EarlierOperation
        The utility's own operation.
    kind : {"history", "shadow"}
        Where that was recorded.

    Returns
    -------
    FittedBaseline or None
        None with under `LEAST_DAYS` whole days, or where no energy was used.
    """
    if len(days := earlier.whole_days) < LEAST_DAYS or min(earlier.hour_seconds) <= 0:
        return None
    seconds, m3, kwh = np.array([earlier.days[day] for day in days]).T
    power = {pump: np.array(own) / earlier.hour_seconds for pump, own in earlier.hour_kwh.items()}
    if min(m3.sum(), kwh.sum(), whole := sum(float(own.sum()) for own in power.values())) <= 0:
        return None
    terms, fitted = np.column_stack([seconds / DAY, m3]), np.array([0.0, kwh.sum() / m3.sum()])
    if len(days) >= _DAYS_FOR_INTERCEPT and ((line := np.linalg.lstsq(terms, kwh, rcond=None)[0]) > 0).all():
        fitted = line
    error = np.sqrt(((kwh - terms @ fitted) ** 2).sum() / (len(days) - np.count_nonzero(fitted))) / kwh.mean()
    peaks = {}
    for name, ledger in earlier.ledgers.items():
        for hours in {hours for month in ledger.months for hours in month.peaks}:
            kw, weights = np.array([(m.peaks[hours], m.seconds + 1) for m in ledger.months if hours in m.peaks]).T
            peaks[name, hours] = float(np.average(kw, weights=weights)), float(kw.max())
    shares = {pump: own / whole for pump, own in power.items()}
    return FittedBaseline(kind, days, float(fitted[0]), float(fitted[1]), float(error), shares, peaks)
