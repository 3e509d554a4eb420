from pathlib import Path
from typing import Annotated

import typer


def command(
    hours: Annotated[
        float | None, typer.Option(metavar="H", help="End after this many of the plant's hours. Default: never.")
    ] = None,
    speed: Annotated[
        str, typer.Option(metavar="X", help="Times real time, or max for a plant that waits for each plan.")
    ] = "360",
    port: Annotated[
        int | None, typer.Option(metavar="P", min=0, max=65535, help="Of the console. Default: 8000, if it is free.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write what was applied, and the report. Needs --hours.")
    ] = None,
) -> None:
    """Run the whole service against a simulated town, over real OPC UA."""
    from service.demo.run import run_demo

    raise typer.Exit(run_demo(hours, speed, port, out))
