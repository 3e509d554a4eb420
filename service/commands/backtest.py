"""`watermaster backtest`."""

from pathlib import Path
from typing import Annotated

import typer

import watermaster
from service.studies.options import option

_FROM = typer.Option("--from", metavar="T", help="Such as 2026-03-02. Default: the record's start.", show_default=False)


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file, with its sensors, limits and prices.")],
    history: Annotated[Path, typer.Argument(metavar="HISTORY", help="A historian's export, as CSV or xlsx.")],
    out: Annotated[Path, option("DIR", "Where to write what would have been applied, and the report.")],
    from_: Annotated[str | None, _FROM] = None,
    to: Annotated[str | None, option("T", "A date means its first midnight. Default: the record's end.")] = None,
    date_format: Annotated[str | None, option("FORMAT", "Such as DD/MM/YYYY, where the file leaves doubt.")] = None,
    time_limit: Annotated[float | None, option("SECONDS", "The most time to spend on one plan.")] = None,
    workers: Annotated[int | None, option("N", "Local processes, each for a week. Default: one a core.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run the weeks on this Dask cluster instead.")] = None,
) -> None:
    """Find what the closed loop would have saved over a recorded period."""
    result = watermaster.backtest(
        site,
        history,
        from_=from_,
        to=to,
        date_format=date_format,
        time_limit=time_limit,
        workers=workers,
        scheduler=scheduler,
        out=out,
        verbose=True,
    )
    raise typer.Exit(1 if result.violations else 0)
