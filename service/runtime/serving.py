"""The running service: the loop on a real OPC UA link, its workers, its store and its API."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from adapters.database.store import Store
from adapters.opcua.client import ScadaClient
from adapters.price_feed import PriceFeed
from controllers.protocol import create_controller
from domain.errors import InputError
from domain.text import listed
from estimation.forecast.forecaster import Forecaster
from hydraulics.replay import Replay
from service.api.app import create_app
from service.api.server import ApiServer
from service.control.loop.assembly import assemble
from service.control.loop.cycle import ControlLoop
from service.control.loop.real_time import RealTimeRunner
from service.control.monitoring.meter_readings import with_meter_tags
from service.control.operators.price_updates import PriceUpdater
from service.control.workers.executor import ProcessExecutor, WorkerProcess
from service.site.installation import Installation, open_installation

log = logging.getLogger(__name__)

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
_GC_THRESHOLD = 20_000  # more than a large scan makes, so that its readings are gone before they are looked at
# A database thread gives the interpreter up at each row, and waits this many seconds to get it back.
_SWITCH_INTERVAL = 0.0002


@dataclass(frozen=True)
class Service:
    loop: ControlLoop
    real_time: RealTimeRunner  # `run` it, unless the plant is stepped by hand
    scada: ScadaClient
    workers: tuple[ProcessExecutor[Any], ...]  # the solver's, and then the model worker's
    address: str


def serve(
    site_file: Path, host: str | None, port: int | None, database: str | None, spares: list[WorkerProcess]
) -> None:
    """Run the service until it is interrupted or terminated.

    Parameters
    ----------
    host, port, database
        Where they are not None, they replace the site file's API host, API port and database URL.
    spares : list of WorkerProcess
        Processes that are started already, for the workers to use.
    """
    installation = open_installation(site_file)
    site = installation.site
    if site.scada is None:
        raise InputError(f"{site_file} has no [scada] section, which gives the OPC UA server's `endpoint`")
    if not site.actuators:
        raise InputError(f"{site_file} has no [[actuators]], so there is nothing to control")
    # The workers would find these mistakes too, but only once the service was up.
    create_controller(site, None if site.control.method == "plug-and-play" else installation.network)
    Forecaster(site)
    if site.price_feed:
        PriceFeed(site.price_feed, None)
    if host:
        site = site.model_copy(update={"api": site.api.model_copy(update={"host": host})})
    store = Store.open(site.database, site_file, database)
    try:
        run_until_stopped(_serve(replace(installation, site=site), store, port, spares))
    finally:
        store.close()


async def _serve(installation: Installation, store: Store, port: int | None, spares: list[WorkerProcess]) -> None:
    async with open_service(installation, store, port, spares=spares) as service:
        site = installation.site
        for note in installation.input_notes:
            log.info(note)
        if unwatched := [link for link, tag in site.heartbeats.items() if not tag]:
            log.warning("No heartbeat tag covers %s, so no PLC can tell when the service stops.", listed(unwatched))
        print(f"{site.name}: the console is at {service.address}/. Ctrl-C stops the service.", flush=True)
        await service.real_time.run()


@asynccontextmanager
async def open_service(
    installation: Installation,
    store: Store,
    port: int | None,
    today: Replay | None = None,
    spares: Sequence[WorkerProcess] = (),
) -> AsyncIterator[Service]:
    """Start everything but control itself. On leaving, nothing is left running.

    Parameters
    ----------
    port : int or None
        The API's port. With None it is the site file's.
    today : Replay, optional
        In a study, the network's own operation over the same time.
    spares : sequence of WorkerProcess
        Processes that are started already, for the workers to use. Those left over are closed.
    """
    site, workers, waiting = installation.site, list[ProcessExecutor[Any]](), iter(spares)
    later = list[ProcessExecutor[Any]]()
    assert site.scada

    def start_worker(build: Callable[[], Any]) -> ProcessExecutor[Any]:
        workers.append(ProcessExecutor(build, next(waiting, None)))
        return workers[-1]

    def start_when_needed(build: Callable[[], Any]) -> ProcessExecutor[Any]:
        later.append(ProcessExecutor(build))
        return later[-1]

    scada = ScadaClient(with_meter_tags(site), installation.actuators, installation.network, store.record_event)
    loop = assemble(installation, scada, store, start_worker, today, start_when_needed)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(loop.hmi.close)
        for worker in later:
            stack.push_async_callback(worker.close)
        for unused in waiting:
            await ProcessExecutor(object, unused).close()
        for worker in workers:  # they warm up while the rest starts
            stack.push_async_callback(worker.close)
            await worker.start()
        api = ApiServer(create_app(loop.hmi, store), port)
        real_time = RealTimeRunner(loop, store, site.scada.poll)
        await real_time.follow_lease()
        stack.push_async_callback(_stop, asyncio.create_task(api.run()))
        if site.price_feed:
            prices = PriceUpdater(loop.hmi, site.price_feed, store, loop.alarms)
            stack.push_async_callback(_stop, asyncio.create_task(prices.run()))
        await stack.enter_async_context(scada)
        _tune_interpreter_for_latency()
        yield Service(loop, real_time, scada, tuple(workers), api.address)


def _tune_interpreter_for_latency() -> None:
    gc.freeze()  # or each full collection walks every module
    gc.set_threshold(_GC_THRESHOLD)
    sys.setswitchinterval(_SWITCH_INTERVAL)


def run_until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """Ctrl-C, SIGTERM and Windows' Ctrl-Break end it in good order."""

    async def stoppable() -> None:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()

        def stop(*_: object) -> None:
            # A second signal must not cut the clean-up short.
            loop.call_soon_threadsafe(lambda: task.cancelling() or task.cancel())

        with ExitStack() as handlers, suppress(asyncio.CancelledError):
            for number in _STOP_SIGNALS:
                handlers.callback(signal.signal, number, signal.signal(number, stop))
            await task

    asyncio.run(stoppable())


async def _stop(task: asyncio.Task[None]) -> None:
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task
