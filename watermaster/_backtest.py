"""`watermaster.backtest`, and its result."""

from __future__ import annotations

from typing import TYPE_CHECKING

from watermaster._keywords import number, path, text, whole_number
from watermaster._process import process_settings
from watermaster._run_result import RunResult

if TYPE_CHECKING:
    from datetime import date

    import pandas as pd

    from watermaster._types import FilePath


class BacktestResult(RunResult):
    """A `RunResult` whose baseline is the recorded operation. Only `backtest` makes these."""

    @property
    def saving_range_percent(self) -> tuple[float, float] | None:
        """The lowest and the highest saving that the model's errors allow. None where no saving is claimed."""
        found = self._outcome.extra["backtest"]["saving_range_percent"]
        return found and (float(found[0]), float(found[1]))

    @property
    def days(self) -> pd.DataFrame:
        """A row for each day, as under `backtest.days` in `summary.json`. A declined day's saving is NaN."""
        import pandas as pd

        table = pd.DataFrame(self._outcome.extra["backtest"]["days"]).drop(columns="end")
        starts = pd.DatetimeIndex(pd.to_datetime(table.pop("start"), utc=True)).tz_convert(self._outcome.timezone)
        return table.set_index(starts).astype({name: float for name in table.columns if name != "no_saving"})


def backtest(
    site: FilePath,
    history: FilePath,
    *,
    from_: str | date | None = None,
    to: str | date | None = None,
    date_format: str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: FilePath | None = None,
    verbose: bool = False,
) -> BacktestResult:
    """Bill what the pumps really did, and run the closed loop on the demand that really occurred.

    Parameters
    ----------
    site : path
        A .toml site file, with the sensors, the limits and the prices of the period.
    history : path
        A historian's export, as for `calibrate`.
    from_, to : str, date or datetime, optional
        The period, in the site's time zone. A date means its first midnight. By default it is the whole record.
    date_format : str, optional
        Such as "DD/MM/YYYY", where the history leaves doubt.
    time_limit : float, optional
        The most seconds to spend on one plan.
    workers : int, optional
        Local processes for a period of over a week. By default there is one a core.
    scheduler : str, optional
        The address of a Dask cluster to use instead.
    out : path, optional
        A folder for the files that `simulate` writes. By default nothing is written.
    verbose : bool
        Whether to print what the command prints.

    Returns
    -------
    BacktestResult

    Raises
    ------
    InputError
        For bad input. The message names the cause.
    """
    with process_settings():
        from service.studies.backtest.preparation import BacktestRequest
        from service.studies.backtest.run import run_backtest
        from service.studies.terminal import Terminal

        seconds = None if time_limit is None else number("time_limit", time_limit)
        request = BacktestRequest(
            path("site", site), path("history", history), text(from_), text(to), date_format, seconds
        )
        folder = None if out is None else path("out", out)
        count = None if workers is None else whole_number("workers", workers, least=1)
        return BacktestResult(run_backtest(request, folder, count, scheduler, Terminal(verbose)))
