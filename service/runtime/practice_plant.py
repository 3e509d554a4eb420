"""A site's network as a simulated plant, for the service to practise on."""

import asyncio
import math
import sys
import time
from pathlib import Path

from adapters.plant.outstations import Telemetry
from adapters.plant.server import PlantServer
from adapters.plant.simulation import Plant
from domain.clock import HOUR, iso
from domain.errors import InputError
from hydraulics.project import HydraulicsError
from service.runtime.serving import run_until_stopped
from service.site.installation import open_installation
from service.site.plant_network import open_plant_network
from service.studies.telemetry_flags import telemetry_in_words

_CHECK_INTERVAL = 0.2  # real seconds between looks at who is in charge
_INSTANT = Telemetry()


def serve_plant(
    path: Path,
    speed: float,
    watchdog: float,
    certificate: Path | None,
    private_key: Path | None,
    telemetry: Telemetry = _INSTANT,
    real: Path | None = None,
) -> None:
    """Serve a site's network as a simulated plant, until interrupted or terminated.

    Parameters
    ----------
    path : Path
        The site file.
    speed : float
        A multiple of real time.
    watchdog : float
        The real seconds without a heartbeat after which the PLC takes over.
    certificate, private_key : Path or None
        The server's own, for a site that sets `security`.
    real : Path or None
        A network file to serve in place of the site's model.
    """
    for flag, value in (("--speed", speed), ("--watchdog", watchdog)):
        if not 0 < value < math.inf:
            raise InputError(f"{flag} must be above 0")
    if bool(certificate) != bool(private_key):
        raise InputError("--certificate goes with --private-key")
    installation = open_installation(path)
    site, network, clock = installation.site, installation.network, installation.clock
    if network is None or site.scada is None:
        raise InputError(f"{path} needs a `network` to simulate, and a [scada] `endpoint` to serve it at")
    if real:
        network = open_plant_network(real, site, network)
    if speed != 1 and not site.scada.clock:
        print("warning: the site has no [scada] `clock` tag, so the service cannot follow --speed", file=sys.stderr)
    start = float(round(time.time())) if speed == 1 else clock.run_start(time.time())
    identity = (certificate, private_key) if certificate and private_key else None
    greeting = f"Serving {network.name} at {site.scada.endpoint}, at {speed:g} times real time. Ctrl-C stops it."
    if words := telemetry_in_words(telemetry):
        greeting += f"\nTelemetry, in the plant's time: {words}."
    try:
        plant = Plant(network, start, installation.actuators, site.sensors, clock=clock)
        run_until_stopped(_serve(PlantServer(site, plant, watchdog, identity, telemetry), speed, greeting))
    except HydraulicsError as error:
        sys.exit(f"error: {error}")


async def _serve(server: PlantServer, speed: float, greeting: str) -> None:
    async with server:
        print(greeting, flush=True)
        await asyncio.gather(server.run(speed), _print_progress(server))


async def _print_progress(server: PlantServer) -> None:
    """A line for each change of hands, and for each hour of the plant's, but no more than one a real second."""
    plant, in_charge, hour, printed = server.plant, None, None, 0.0
    while True:
        if server.plc.in_charge != in_charge or (plant.time // HOUR != hour and time.monotonic() - printed >= 1):
            in_charge, hour, printed = server.plc.in_charge, plant.time // HOUR, time.monotonic()
            levels = "  ".join(f"{tank} {level:.2f} m" for tank, level in plant.tank_levels().items())
            who = "PLC rules" if in_charge else "service  "
            print(f"{iso(plant.time, plant.clock.timezone)}  {who}  {levels}", flush=True)
            plant.forget()
        await asyncio.sleep(_CHECK_INTERVAL)
