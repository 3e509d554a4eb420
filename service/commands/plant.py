"""`watermaster plant`"""

from pathlib import Path
from typing import Annotated

import typer

from service.studies.telemetry_flags import CommandDelay, Deadband, Loss, ReportInterval, Restamp, parse_telemetry


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    speed: Annotated[float, typer.Option(metavar="X", help="Times real time. Above 1 needs a clock tag.")] = 1.0,
    watchdog: Annotated[
        float, typer.Option(metavar="SECONDS", help="Real time without a heartbeat before the PLC takes over.")
    ] = 5.0,
    certificate: Annotated[Path | None, typer.Option(help="The server's own, for a site that sets `security`.")] = None,
    private_key: Annotated[Path | None, typer.Option(help="The key of --certificate.")] = None,
    plant: Annotated[
        Path | None, typer.Option(metavar="REAL.inp", help="Serve this network in place of the site's model.")
    ] = None,
    telemetry: ReportInterval = None,
    command_delay: CommandDelay = None,
    restamp: Restamp = False,
    deadband: Deadband = 0.0,
    loss: Loss = 0.0,
    seed: Annotated[int, typer.Option(metavar="N", help="For the moments of reports, and for what is lost.")] = 0,
) -> None:
    """Serve the site's network as an OPC UA plant at the site's endpoint."""
    from service.runtime.practice_plant import serve_plant

    outstations = parse_telemetry(telemetry, command_delay, restamp, deadband, loss, seed)
    serve_plant(site, speed, watchdog, certificate, private_key, outstations, plant)
