"""`watermaster.forecast`."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import date, timedelta, tzinfo
from typing import TYPE_CHECKING

from domain.errors import InputError
from watermaster._input_files import InputFiles, is_series, zone_of
from watermaster._keywords import as_list, path, time_in
from watermaster._process import process_settings
from watermaster._table_results import ForecastResult

if TYPE_CHECKING:
    import pandas as pd

    from watermaster._types import FilePath


def forecast(
    history: FilePath | pd.Series,
    *,
    column: str | None = None,
    timezone: str | tzinfo | None = None,
    hours: float | timedelta = 24,
    country: str | None = None,
    holiday: str | date | Iterable[str | date] | None = None,
    date_format: str | None = None,
) -> ForecastResult:
    """Forecast demand from its history, with an 80% band, from the row after the last.

    Parameters
    ----------
    history : path or pandas.Series
        A CSV or xlsx file with a column of times and one of demand, or a series on a time index. NaN is a gap.
    column : str
        The column to forecast. A file needs it, and a series does not.
    timezone : str or ZoneInfo
        Of the district's clocks, such as "Europe/Rome". It is needed unless the series' index has a named zone.
    hours : float or timedelta
        How far to forecast, up to 744 hours.
    country : str, optional
        Whose public holidays count, such as "IT", "DE-BY" or "none". The default is the time zone's country.
    holiday : date or str, or several, optional
        Further days that count as Sundays.
    date_format : str, optional
        Such as "%d/%m/%Y %H:%M", where the file is ambiguous.

    Returns
    -------
    ForecastResult

    Raises
    ------
    InputError
        For bad input. The message names the cause.
    """
    with process_settings(), InputFiles() as files:
        from service.site.demand_history import forecast_history

        if is_series(history):
            column, timezone = "demand", timezone or zone_of(history)
            file = files.history(history, column)
        else:
            file = path("history", history, " or a pandas Series")
        if column is None:
            raise InputError(f"give `column`: the header of the column of {file.name} to forecast")
        if timezone is None:
            raise InputError('give `timezone`: that of the district\'s clocks, such as "Europe/Rome"')
        days = [f"{day:%Y-%m-%d}" if isinstance(day, date) else str(day) for day in as_list(holiday)]
        ahead = time_in(timedelta(hours=1), "hours", hours)
        return ForecastResult(forecast_history(file, str(column), str(timezone), ahead, country, days, date_format))
