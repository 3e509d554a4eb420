"""The accounts, as the API gives them."""

from datetime import date, timedelta

from domain.clock import HOUR
from service.api.models.savings import BaselineView, PeriodView, SavingsView, StatementView
from service.control.operators.interface import OperatorInterface
from service.control.records.accounts import day_start, month_of
from service.control.records.fitted_baseline import LEAST_DAYS
from service.control.records.tally import Tally


def savings_view(hmi: OperatorInterface) -> SavingsView:
    accounts = hmi.accounts
    return SavingsView(
        currency=hmi.tariff.currency,
        since=accounts.since,
        baseline=_baseline(hmi),
        total=_period(hmi, "total", accounts.total, None),
        months=[_period(hmi, month, tally, _dates(month)) for month, tally in accounts.months.items()],
    )


def statement_view(hmi: OperatorInterface, month: str) -> StatementView:
    """A day on which the service was stopped has a row too, with its unrecorded hours."""
    kept = hmi.accounts.days_of(month)
    days = [_period(hmi, day.isoformat(), kept.get(day, Tally()), [day]) for day in _dates(month)]
    return StatementView(
        site=hmi.site.name,
        timezone=hmi.site.timezone,
        currency=hmi.tariff.currency,
        baseline=_baseline(hmi),
        total=_period(hmi, month, hmi.accounts.months.get(month, Tally()), _dates(month)),
        days=[day for day in days if day.recorded_hours or day.unrecorded_hours],
    )


def _dates(month: str) -> list[date]:
    first = date.fromisoformat(f"{month}-01")
    return [day for day in (first + timedelta(days) for days in range(31)) if month_of(day) == month]


def _period(hmi: OperatorInterface, name: str, tally: Tally, dates: list[date] | None) -> PeriodView:
    zone, estimation = hmi.site.timezone, hmi.live.estimation
    end = estimation.state.time if estimation else hmi.now
    start = hmi.accounts.since or end
    if dates:
        start, end = max(start, day_start(dates[0], zone)), min(end, day_start(dates[-1] + timedelta(1), zone))
    return PeriodView(
        period=name,
        recorded_hours=tally.seconds / HOUR,
        unrecorded_hours=round(max(end - start - tally.seconds, 0.0) / HOUR, 2),
        shadow_hours=tally.shadow_seconds / HOUR,
        demand_m3=tally.demand_m3,
        energy_kwh=tally.energy_kwh,
        metered_kwh=tally.metered_kwh,
        cost=tally.cost,
        demand_charges=tally.demand_charges,
        baseline_cost=tally.baseline_cost if tally.baselines else None,
        stored_water_value=tally.stored_value,
        saving=tally.saving,
        saving_percent=tally.saving_percent,
        baselines=list(tally.baselines),
        under_limit_hours=tally.under_limit_seconds / HOUR,
        warnings=list(hmi.accounts.warnings_on(tally)),
    )


def _baseline(hmi: OperatorInterface) -> BaselineView:
    accounts, fitted = hmi.accounts, hmi.accounts.fitted
    more = f"{LEAST_DAYS} whole days in shadow mode give a fitted one, and {accounts.shadow_days} have been recorded."
    if fitted:
        source = "from your history" if fitted.kind == "history" else "in shadow mode"
        words = (
            f"The baseline is fitted to {len(fitted.days)} days of your own operation {source}, {fitted.days[0]} to "
            f"{fitted.days[-1]}, and is adjusted for demand and prices. It predicts a day's energy within "
            f"{fitted.cv_rmse:.1%}."
        )
    elif accounts.baseline:
        words = (
            f"The baseline is a simulation of the network file's own controls, and is only as true as they are. {more}"
        )
    elif hmi.network:
        words = f"There is no baseline yet. {more}"
    else:
        words = "There is no baseline, because that needs a network model."
    return BaselineView(
        kind=accounts.baseline,
        description=words,
        days=len(fitted.days) if fitted else 0,
        first_day=fitted.days[0] if fitted else None,
        last_day=fitted.days[-1] if fitted else None,
        kwh_per_day=fitted.kwh_per_day if fitted else None,
        kwh_per_m3=fitted.kwh_per_m3 if fitted else None,
        cv_rmse_percent=100 * fitted.cv_rmse if fitted else None,
    )
