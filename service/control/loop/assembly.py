"""Putting a loop together for an installation."""

from collections.abc import Callable
from functools import partial
from typing import Any

from hydraulics.replay import Replay
from service.control.loop.cycle import ControlLoop
from service.control.monitoring.scada_monitor import PlantLink
from service.control.operators.interface import OperatorInterface
from service.control.records.alarms import Records
from service.control.workers.executor import Executor
from service.control.workers.model_worker import ModelWorker
from service.control.workers.solver_worker import SolverWorker
from service.site.demand_history import imported_factors
from service.site.installation import Installation
from service.site.past_readings import past_readings


def assemble(
    installation: Installation,
    link: PlantLink,
    records: Records,
    executor: Callable[[Callable[[], Any]], Executor[Any]],
    today: Replay | None = None,
) -> ControlLoop:
    """`workplace` hosts the solver and the analyst. `today` is the network's own operation over a study."""
    site = installation.site
    # Where a plug-and-play site names a network, that is only the plant to practise on.
    network = None if site.control.method == "plug-and-play" else installation.network
    hmi = OperatorInterface(
        site, network, installation.actuators, installation.tariff, partial(records.remember, "orders")
    )
    imported = imported_factors(site, network, installation.clock)
    solver = executor(partial(SolverWorker, site, network))
    model_worker = executor(partial(ModelWorker, installation, network, imported, today)) if network else None
    loop = ControlLoop(hmi, link, records, solver, model_worker)
    loop.planner.past = () if network else past_readings(site)
    return loop
