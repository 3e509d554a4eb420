"""`watermaster calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

import watermaster
from service.studies.options import option


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file, with its sensors.")],
    history: Annotated[Path, typer.Argument(metavar="HISTORY", help="A historian's export, as CSV or xlsx.")],
    out: Annotated[Path, option("DIR", "Where to write calibrated.inp and the report.")],
    date_format: Annotated[str | None, option("FORMAT", "Such as DD/MM/YYYY, where the file leaves doubt.")] = None,
) -> None:
    """Fit the site's network to a history: pump curves, tank areas, head loss and demand."""
    watermaster.calibrate(site, history, date_format=date_format, out=out, verbose=True)
