"""`watermaster forecast`."""

from pathlib import Path
from typing import Annotated

import typer

import watermaster


def command(
    history: Annotated[Path, typer.Argument(help="A CSV or xlsx file with a column of times and one of demand.")],
    column: Annotated[str, typer.Option(metavar="NAME", help="The column, or the tag, to forecast.")],
    timezone: Annotated[str, typer.Option(metavar="TZ", help="Of the district's clocks, such as Europe/Rome.")],
    hours: Annotated[float, typer.Option(help="How far to forecast, up to 744.")] = 24,
    country: Annotated[
        str | None,
        typer.Option(metavar="CODE", help="Whose public holidays: IT, DE-BY, none. [default: the time zone's]"),
    ] = None,
    holiday: Annotated[
        list[str] | None, typer.Option(metavar="YYYY-MM-DD", help="A further day that counts as a Sunday. Repeatable.")
    ] = None,
    date_format: Annotated[
        str | None, typer.Option(metavar="FORMAT", help='Such as "%d/%m/%Y %H:%M", where the file is ambiguous.')
    ] = None,
) -> None:
    """Forecast demand from its history, with an 80% band.

    Writes time,mean,low,high to standard output, from the row after the last, in the history's own step and unit.
    """
    result = watermaster.forecast(
        history,
        column=column,
        timezone=timezone,
        hours=hours,
        country=country,
        holiday=holiday,
        date_format=date_format,
    )
    for note in result.notes:
        typer.echo(note, err=True)
    typer.echo(result.to_csv(), nl=False)
