"""Setting the demo up, running it, and telling the user what happens."""

import asyncio
import logging
import math
import shutil
import socket
import tempfile
import time
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from adapters.database.store import Store
from adapters.plant.server import PlantServer
from adapters.plant.simulation import HALF_SECOND, Plant
from domain.actuator import is_running
from domain.errors import InputError
from domain.events import Event
from service.console.link import signed_in_link
from service.control.loop.lock_step import run_in_lock_step
from service.control.operators.interface import Change, OperatorInterface
from service.control.planning.cycle_timing import LONG_DEADLINE, TimeBudget
from service.demo.saving import SavingMeter
from service.runtime.serving import Service, open_service, run_until_stopped
from service.site.installation import Installation, open_installation
from service.studies.options import StudyOptions
from service.studies.output import prepare_folder, write_outcome
from service.studies.simulation.run import apply_study_options
from service.studies.simulation.run_log import RunLog
from service.studies.storage import tank_links
from service.studies.study import Study, open_study
from service.studies.verdict import caveat, verdict

_SCAN_EVERY = 300.0  # s, in lock-step
_USUAL_PORT = 8000


def run_demo(hours: float | None, speed: str, port: int | None, out: Path | None) -> int:
    """Run the service against a simulated Net3.

    Parameters
    ----------
    hours : float or None
        How long to run, in the plant's time. With None it runs until it is stopped.
    speed : str
        A multiple of real time, or "max" for lock-step.
    port : int or None
        The API's port. With None it is 8000, or a free one if that is taken.
    out : Path or None
        The folder for the report and the other results. It needs `hours`.

    Returns
    -------
    int
        The exit status: 1 if a run that reached its end broke a limit, and otherwise 0.
    """
    speed_factor = _parse_speed(speed)
    if out and hours is None:
        raise InputError("--out needs --hours, so that the run has an end to report on")
    logging.getLogger().addHandler(logging.NullHandler())  # events are told as lines of the demo's own
    logging.getLogger("service").addHandler(logging.StreamHandler())
    with tempfile.TemporaryDirectory(prefix="watermaster-demo-", ignore_cleanup_errors=True) as folder:
        site_file = _copy_site_files(Path(folder))
        options = StudyOptions(site_file, hours=hours, start=f"{datetime.now(UTC):%Y-%m-%d}")
        study = None if hours is None else open_study(options, "demo")
        installation = study.installation if study else open_installation(site_file)
        if out:
            prepare_folder(out)
        store = Store.open(installation.site.database, site_file, f"sqlite:///{folder}/demo.db")
        try:
            demo = _Demo(_on_free_port(installation), study, store, speed_factor)
            run_until_stopped(demo.run(_free_port(_USUAL_PORT) if port is None else port))
        finally:
            store.close()
    if study is None or demo.run_log is None or demo.plant.time < demo.end - HALF_SECOND:
        return 0
    outcome = demo.run_log.outcome(study, demo.plant, demo.events)
    print("\n".join(verdict(outcome)))
    if out:
        write_outcome(outcome, out)
        print(f"Written to {out}: see report.html.")
    return 1 if outcome.run.violations else 0


class _Demo:
    def __init__(self, installation: Installation, study: Study | None, store: Store, speed: float) -> None:
        network, clock = installation.network, installation.clock
        assert network
        self._installation, self._study, self._store, self._speed = installation, study, store, speed
        start, links = clock.run_start(time.time()), tank_links(network)
        self.plant = Plant(network, start, installation.actuators, installation.site.sensors, clock=clock, links=links)
        self.end = start + study.problem.horizon if study else math.inf
        self._meter = SavingMeter(self.plant, installation.tariff, installation.limits, endless=study is None)
        self._cycles = 0
        self.events: list[Event] = []
        self.run_log: RunLog | None = None

    async def run(self, port: int) -> None:
        site, study, store = self._installation.site, self._study, self._store
        assert site.scada
        server = PlantServer(site, self.plant)
        async with server, open_service(self._installation, store, port, study.today if study else None) as service:
            hmi = service.loop.hmi
            token = await asyncio.to_thread(store.tokens.create, "demo", "admin", "demo")
            print(f"Console: {signed_in_link(service.address, token)}")
            print(f"API:     {service.address}/api/v1/status")
            print(f"Plant:   {site.scada.endpoint}, EPANET's Net3. Energy costs 1.0 from 07:00 to 21:00, else 0.2.")
            print("Ctrl-C stops everything.", flush=True)
            store.listeners.append(self._print_event)
            if study:
                apply_study_options(service.loop, study, self.plant.settings())
                self.run_log = RunLog(hmi)
            await service.scada.ready()
            with hmi.subscription(lambda change: self._on_change(hmi, change)):
                await self._control(service, server)

    async def _control(self, service: Service, server: PlantServer) -> None:
        if self._speed == math.inf:
            await run_in_lock_step(service.loop, server.advance_to, self.end, _SCAN_EVERY, TimeBudget())
            return
        for worker in service.workers:  # the town's clock starts once the service is ready for it
            await worker.call(LONG_DEADLINE, bool)
        async with asyncio.TaskGroup() as tasks:
            control = tasks.create_task(service.real_time.run())
            await server.run(self._speed, self.end)
            control.cancel()

    def _on_change(self, hmi: OperatorInterface, change: Change) -> None:
        if self.run_log:
            self.run_log.record_change(change)
        if hmi.live.cycles != self._cycles:
            self._cycles = hmi.live.cycles
            print(self._line(hmi), flush=True)

    def _line(self, hmi: OperatorInterface) -> str:
        plant, saving = self.plant, self._meter.saving_percent()
        levels = " ".join(f"{level:5.2f}" for level in plant.tank_levels().values())
        states = []
        for link, setting in plant.settings().items():
            noun, on, off = ("pump", "on ", "off") if hmi.is_pump(link) else ("bypass", "open", "shut")
            states.append(f"{noun} {link} {on if is_running(setting) else off}")
        settings = "  ".join(states)
        price = float(hmi.tariff.prices(plant.time, plant.time + 1).energy.at(plant.time))
        saved = "     -" if saving is None else f"{saving:5.1f}%{caveat(len(self._meter.broken), 0)}"
        return f"{_clock(plant.time)}  levels {levels} m  {settings}  price {price:.2f}  saving so far {saved}"

    def _print_event(self, event: Event) -> None:
        if self._study:
            self.events.append(event)
        if event.severity != "info" or event.kind == "ladder":
            print(f"{_clock(self.plant.time)}  {event.message}", flush=True)


def _parse_speed(speed: str) -> float:
    try:
        if speed.strip().lower() == "max":
            return math.inf
        if 0 < float(speed) < math.inf:
            return float(speed)
    except ValueError:
        pass
    raise InputError(f'--speed must be a number above 0, or "max", not "{speed}"')


def _copy_site_files(folder: Path) -> Path:
    shutil.copy(Path(__file__).with_name("Net3.inp"), folder)
    return Path(shutil.copy(Path(__file__).with_name("site.toml"), folder))


def _on_free_port(installation: Installation) -> Installation:
    site = installation.site
    assert site.scada
    scada = site.scada.model_copy(update={"endpoint": f"opc.tcp://127.0.0.1:{_free_port(0)}"})
    return replace(installation, site=site.model_copy(update={"scada": scada}))


def _free_port(wanted: int) -> int:
    try:
        with socket.create_server(("127.0.0.1", wanted)) as listener:
            return listener.getsockname()[1]
    except OSError:
        if not wanted:
            raise
        return _free_port(0)


def _clock(moment: float) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%a %H:%M}"
