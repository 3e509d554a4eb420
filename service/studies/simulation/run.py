"""One simulation, from its scenario to its outcome."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from pydantic import ValidationError

from adapters.plant.simulation import Plant
from controllers.evaluation.baseline import allowance, end_rule, why_unusable
from domain.actuator import Setting, is_running
from domain.clock import DAY, HOUR
from domain.errors import InputError
from domain.site.control import ControlSection
from domain.site.tags import SensorSection
from domain.text import counted
from hydraulics.consumers import allow_shortfall
from hydraulics.disturbances import Disturbances
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import Replay
from service.control.loop.assembly import assemble
from service.control.loop.cycle import ControlLoop
from service.control.loop.lock_step import run_in_lock_step
from service.control.operators.orders import HoldOrder
from service.control.planning.cycle_timing import TimeBudget
from service.control.records.alarms import EventsOnly
from service.control.workers.executor import InlineExecutor
from service.site.plant_network import open_plant_network
from service.studies.outcome import Outcome
from service.studies.output import prepare_folder, write_outcome
from service.studies.simulation.event_loop import run_blocking
from service.studies.simulation.in_process_plant import InProcessPlant
from service.studies.simulation.run_log import RunLog
from service.studies.simulation.scenario import Scenario
from service.studies.storage import tank_links
from service.studies.study import Study, open_study
from service.studies.telemetry_flags import telemetry_in_words
from service.studies.terminal import Terminal

_SCAN_EVERY = 60.0  # s


def simulate(scenario: Scenario) -> Outcome:
    """Raises `InputError`."""
    return run_study(prepare(scenario), scenario)


def run_simulation(scenario: Scenario, folder: Path | None, terminal: Terminal) -> Outcome:
    """Simulate with a progress bar, and write the files if there is a folder."""
    study = prepare(scenario)
    if folder:
        prepare_folder(folder, study.files)
    for note in study.notes:
        terminal.say(note)
    with terminal.progress() as progress:
        task = progress.add_task("Simulating", total=1.0)
        outcome = run_study(study, scenario, lambda share: progress.update(task, completed=share))
    if folder:
        write_outcome(outcome, folder)
    terminal.conclude(outcome, folder)
    return outcome


def prepare(scenario: Scenario) -> Study:
    """The study, with sensors to read and a period to plan by."""
    study = open_study(scenario.options, "simulate")
    site, notes = study.installation.site, list(study.notes)
    sensors = site.sensors or _default_sensors(study.network)
    if not site.sensors:
        notes.append("Sensors: each tank's level, and each pump's flow and status.")
    site = site.model_copy(update={"sensors": sensors, "control": _control(site.control, scenario)})
    if scenario.plant:
        real = open_plant_network(scenario.plant, site, study.network)
        study = replace(study, plant=real, files=(*study.files, scenario.plant.absolute()))
        notes.append(f"The plant is {real.name}, for today's operation too. The loop knows only {study.network.name}.")
    scenario.disturbances.check(study.plant or study.network)
    if words := _in_words(scenario.disturbances):
        notes.append(f"The plant differs from the network file, for today's operation too: {words}.")
    if words := telemetry_in_words(scenario.telemetry):
        notes.append(f"Telemetry: {words}. Today's operation runs in the PLCs, and does not depend on it.")
    return replace(study, installation=replace(study.installation, site=site), notes=tuple(notes))


def run_study(study: Study, scenario: Scenario, show: Callable[[float], None] = lambda share: None) -> Outcome:
    """It starts no process and writes no file. `show` is called with the share of the run that is done."""
    problem, records, site = study.problem, EventsOnly(), study.installation.site
    start, end = problem.start, problem.start + problem.horizon
    links = [*dict.fromkeys([*problem.limits.flow_links, *tank_links(study.plant or study.network)])]
    telemetry = replace(scenario.telemetry, seed=scenario.disturbances.seed)
    real = study.plant or study.network
    try:
        plant = Plant(real, start, problem.actuators, site.sensors, scenario.disturbances, links=links)
        connection = InProcessPlant(plant, site, telemetry)
        loop = assemble(study.installation, connection, records, InlineExecutor, study.today)
        apply_study_options(loop, study, plant.settings())
        if problem.end.rule == "levels" or (problem.end.price and loop.hmi.network):
            loop.planner.finish = problem
        run_log, hmi = RunLog(loop.hmi), loop.hmi
        budget = TimeBudget(seconds=scenario.options.time_limit)
        with (
            hmi.subscription(run_log.record_change),
            hmi.subscription(lambda _: show((hmi.now - start) / problem.horizon)),
        ):
            run_blocking(
                lambda advance_to: run_in_lock_step(loop, advance_to, end, _SCAN_EVERY, budget, keep_accounts=False),
                connection.advance_to,
            )
        if study.plant:
            study = _measured_on_plant(replace(study, network=real), plant.twin())
        elif _in_words(scenario.disturbances) and study.today:
            twin = plant.twin()
            twin.advance_to(end)
            study = _measured_against(study, twin.replay())
    except HydraulicsError as error:
        raise InputError(f"{real.name} cannot be simulated: {error}") from None
    return run_log.outcome(study, plant, records.events, telemetry)


def apply_study_options(loop: ControlLoop, study: Study, first_settings: dict[str, Setting]) -> None:
    """Tell the loop what the study's options ask for, beyond its site."""
    problem, hmi = study.problem, loop.hmi
    holds = (HoldOrder(str(number), "maintenance", hold) for number, hold in enumerate(problem.limits.holds))
    hmi.orders = replace(hmi.orders, mode="automatic", holds=tuple(holds))
    if problem.horizon <= DAY:  # a single day counts as if it were repeated, so a pump that runs at first has started
        loop.monitor.duty.starts = {link: [problem.start] for link, s in first_settings.items() if is_running(s)}


def _measured_on_plant(study: Study, twin: Plant) -> Study:
    """Whether there is a baseline is the plant's affair too, whatever the model's own controls do."""
    try:
        twin.advance_to(study.problem.start + study.problem.horizon)
    except HydraulicsError as error:
        return replace(study, today=None, no_baseline=f"under the plant's own operation, {error}")
    today = twin.replay()
    return _measured_against(replace(study, no_baseline=why_unusable(study.network, today)), today)


def _measured_against(study: Study, today: Replay) -> Study:
    """The loop knows only the model. Its result is judged beside today's operation of the same disturbed plant."""
    problem, network = study.problem, study.network
    found = allowance(network, today, problem.limits.min_pressure, strict=study.end_option == "start")
    consumers = study.installation.site.equitable.consumers
    limits = allow_shortfall(replace(problem.limits, allowance=found), network, consumers)
    end = end_rule(network, today, problem.prices, study.end_option)
    return replace(study, today=today, problem=replace(problem, limits=limits, end=end))


def _default_sensors(network: Network) -> tuple[SensorSection, ...]:
    sensors = [SensorSection(tag=f"{tank.id} level", node=tank.id, quantity="level") for tank in network.tanks]
    for pump in network.pumps:
        sensors.append(SensorSection(tag=f"{pump.id} flow", link=pump.id, quantity="flow"))
        sensors.append(SensorSection(tag=f"{pump.id} status", link=pump.id, quantity="status"))
    return tuple(sensors)


def _control(own: ControlSection, scenario: Scenario) -> ControlSection:
    usual = {} if scenario.options.target.suffix.lower() == ".toml" else {"period": HOUR}
    given = {key: value for key in ("period", "horizon") if (value := getattr(scenario, key)) is not None}
    try:
        return ControlSection.model_validate({**own.model_dump(), **usual, **given})
    except ValidationError as error:
        fault = error.errors()[0]
        flag = f"--{fault['loc'][0]}" if fault["loc"] else "--period and --horizon"
        raise InputError(f"{flag}: {fault['msg'].removeprefix('Value error, ')}") from None


def _in_words(disturbances: Disturbances) -> str:
    shares = ("demand_error", "demand_bias", "sensor_noise", "roughness_error", "pump_wear")
    words = [f"{name.replace('_', ' ')} {share:.1%}" for name in shares if (share := getattr(disturbances, name))]
    words += [counted(len(disturbances.incidents), "incident")] if disturbances.incidents else []
    return ", ".join([*words, f"seed {disturbances.seed}"]) if words else ""
