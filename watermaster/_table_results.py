"""The results of `sweep` and `forecast`, which are each one table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from service.site.demand_history import HistoryForecast
    from service.studies.sweep.table import Row

_SWEEP_FIGURES = (
    "cost", "baseline_cost", "saving_percent", "violations", "lowest_tank_percent", "fallback_hours", "solve_seconds",
)  # fmt: skip
_ROWS_SHOWN = 60


class SweepResult:
    """The runs of a sweep. Only `sweep` makes these."""

    def __init__(self, rows: Sequence[Row], notes: Sequence[str]) -> None:
        self._rows, self._notes = rows, notes

    @property
    def table(self) -> pd.DataFrame:
        """A row for each run, with the columns of `study.csv`. One that did not finish has an `error`, and NaNs."""
        import pandas as pd

        return pd.DataFrame([asdict(row) for row in self._rows]).astype(dict.fromkeys(_SWEEP_FIGURES, float))

    @property
    def limits_met(self) -> bool:
        """Whether every run finished and met all its limits, but for any in the table's `waived`."""
        return not any(row.error or row.violations for row in self._rows)

    @property
    def notes(self) -> list[str]:
        """How the inputs were read, and what was assumed."""
        return list(self._notes)

    def __repr__(self) -> str:
        return f"<SweepResult\n{self.table}>"

    def _repr_html_(self) -> str:
        return self.table.to_html(max_rows=_ROWS_SHOWN)


class ForecastResult:
    """A demand forecast, in the history's own step and unit. Only `forecast` makes these."""

    def __init__(self, forecast: HistoryForecast) -> None:
        self._forecast = forecast

    @property
    def table(self) -> pd.DataFrame:
        """The `mean`, and the 80% band from `low` to `high`, on an index `time` in the district's time zone."""
        import pandas as pd

        forecast = self._forecast
        columns = {"mean": forecast.mean, "low": forecast.low, "high": forecast.high}
        return pd.DataFrame(columns, time_index(forecast.times, forecast.timezone), copy=True)

    @property
    def notes(self) -> list[str]:
        """How the history was read, and what limits the forecast."""
        return list(self._forecast.notes)

    def to_csv(self) -> str:
        """The text that `watermaster forecast` prints."""
        return self._forecast.to_csv()

    def __repr__(self) -> str:
        return "\n".join(["<ForecastResult", *self.notes, f"{self.table}>"])

    def _repr_html_(self) -> str:
        return self.table.to_html(max_rows=_ROWS_SHOWN)


def time_index(times: Iterable[float], timezone: str) -> pd.DatetimeIndex:
    """From seconds since 1970, UTC."""
    import pandas as pd

    return pd.to_datetime([round(time) for time in times], unit="s", utc=True).tz_convert(timezone).rename("time")
