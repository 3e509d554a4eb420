"""Putting a loop together for an installation."""

from collections.abc import Callable
from functools import partial
from typing import Any

from hydraulics.replay import Replay
from service.control.dispatch.dispatcher import Dispatcher
from service.control.loop.cycle import ControlLoop
from service.control.monitoring.scada_monitor import PlantLink, ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.planning.bookkeeper import Bookkeeper
from service.control.planning.cycle_timing import CycleTiming
from service.control.planning.fallback_chain import FallbackChain
from service.control.planning.learner import Learner, ModelUser
from service.control.planning.observer import StateObserver
from service.control.planning.planner import Planner
from service.control.plant.stations import plc_stations
from service.control.plant.topology import SupplyTopology
from service.control.records.alarms import Alarms, Records
from service.control.records.baseline_file import history_baseline
from service.control.safety.supervisor import SafetySupervisor
from service.control.workers.calibration_worker import CalibrationWorker, learned_model_worker, learned_solver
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
    background: Callable[[Callable[[], Any]], Executor[Any]] | None = None,
) -> ControlLoop:
    """`executor` hosts the solver and the model worker. `today` is the network's own operation over a study.

    `background` hosts the calibration worker, where that is not to be `executor`'s too.
    """
    site = installation.site
    # Where a plug-and-play site names a network, that is only the plant to practise on.
    network = None if site.control.method == "plug-and-play" else installation.network
    keep_orders, keep_ledgers = (partial(records.remember, key) for key in ("orders", "ledgers"))
    hmi = OperatorInterface(site, network, installation.actuators, installation.tariff, keep_orders, keep_ledgers)
    imported = imported_factors(site, network, installation.clock)
    solver = executor(partial(SolverWorker, site, network))
    model_worker = executor(partial(ModelWorker, installation, network, imported, today)) if network else None
    alarms, topology = Alarms(records), SupplyTopology.of(site, network, installation.actuators)
    stations = plc_stations(site, network, [*hmi.actuators], topology)
    monitor = ScadaMonitor(hmi, topology, stations, records, alarms)
    safety = SafetySupervisor(hmi, monitor, topology, stations, model_worker, records, alarms)
    planner = Planner(hmi, monitor, safety, solver, model_worker, records, alarms)
    planner.imported_readings = () if network else past_readings(site)
    file_switched = (*network.switched_links, *network.speed_patterned) if network else ()
    observer, learner = StateObserver(hmi, monitor, model_worker, records, alarms), None
    if network and model_worker and site.estimation.learning:
        fitter = (background or executor)(partial(CalibrationWorker, installation, network))
        users: list[ModelUser] = [
            (model_worker, partial(learned_model_worker, installation, network, imported, today)),
            (solver, partial(learned_solver, site, network)),
            (hmi.what_if_solver, partial(learned_solver, site, network)),
        ]
        learner = Learner(hmi, network, monitor, observer, fitter, users, records, alarms)
    return ControlLoop(
        hmi=hmi,
        link=link,
        monitor=monitor,
        observer=observer,
        planner=planner,
        bookkeeper=Bookkeeper(
            hmi,
            monitor,
            planner.metering,
            safety.shortfall_time,
            model_worker,
            records,
            history_baseline(site, network),
        ),
        fallback=FallbackChain(model_worker, topology, frozenset(hmi.actuators.keys() & file_switched)),
        dispatcher=Dispatcher(hmi, link, monitor, safety, topology, stations, records, alarms),
        timing=CycleTiming(site.control),
        records=records,
        alarms=alarms,
        learner=learner,
    )
