"""One plan, from the options to the files."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn

from controllers.evaluation.ranking import rank_key
from controllers.evaluation.water_age_checks import check_water_ages, oldest_water, with_age_violations
from controllers.protocol import create_controller
from controllers.verification import judge, replay_problem
from domain.actuator import OPEN
from domain.errors import InputError
from domain.plan import Plan
from domain.problem import Effort, Problem
from domain.text import counted
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import Replay
from hydraulics.simulator import Simulator
from service.studies.options import StudyOptions
from service.studies.outcome import Outcome
from service.studies.output import needs_local_loop, prepare_folder, write_outcome
from service.studies.storage import tank_links
from service.studies.study import Study, open_study
from service.studies.terminal import Terminal

_MOST_NODES_TO_REPLAY = 2000  # nodes
_WRITING_SECONDS = 0.3
_LEAST_SEARCH_SECONDS = 0.1
_REOPENING_SHARE = 0.25  # of the time that it took to open the network and replay it
_EXPORT_SHARE = 0.8  # likewise, to replay plan.inp


def run_plan(options: StudyOptions, effort: Effort, folder: Path | None, began: float, terminal: Terminal) -> Outcome:
    """Plan, and write the files if there is a folder. The time limit counts from `began`, by `time.monotonic`."""
    opening = time.monotonic()
    study = open_study(options, "plan")
    opening = time.monotonic() - opening
    if study.installation.site.control.method == "plug-and-play":
        raise InputError("plug-and-play learns for two days before it plans: try it with `watermaster simulate`")
    if folder:
        prepare_folder(folder, study.files)
    for note in study.notes:
        terminal.say(note)
    # plan.inp needs a replay for drives' speeds, and the report is the better for one.
    network, actuators = study.network, study.problem.actuators
    replays = (
        len(network.node_ids) <= _MOST_NODES_TO_REPLAY
        or bool(study.problem.limits.rules)
        or any(needs_local_loop(network, each) for each in actuators)
    )
    solving = time.monotonic()
    if options.time_limit is not None:
        to_finish = _WRITING_SECONDS + opening * (
            (1 if replays else _REOPENING_SHARE) + (_EXPORT_SHARE if folder else 0)
        )
        effort = replace(effort, seconds=max(began + options.time_limit - solving - to_finish, _LEAST_SEARCH_SECONDS))
    problem = replace(study.problem, effort=effort)
    try:
        plan = _search(study, problem, terminal)
        seconds = time.monotonic() - solving
        outcome = study.outcome(plan, seconds, _replay(network, problem, plan) if replays else None)
    except HydraulicsError as error:
        raise InputError(f"{study.network.name} cannot be planned: {error}") from None
    if folder:
        outcome = write_outcome(outcome, folder)
    terminal.conclude(outcome, folder)
    return outcome


def _search(study: Study, problem: Problem, terminal: Terminal) -> Plan:
    """The method's plan or, where Ctrl-C or EPANET stops it, the best so far."""
    best: Plan | None = None
    today = _baseline_plan(study)
    with _status_line(terminal) as show:

        def keep(plan: Plan) -> None:
            nonlocal best
            best = plan
            broken = f", {counted(len(plan.violations), 'limit')} not met" if plan.violations else ""
            show(f"Best so far: cost {plan.bill.cost:,.2f}{broken}. Ctrl-C keeps it.")

        try:
            best = create_controller(study.installation.site, study.network).plan(problem, keep)
        except (KeyboardInterrupt, HydraulicsError) as stop:
            if (best := best or today) is None:
                raise
            why = f" ({stop})" if isinstance(stop, HydraulicsError) else ""
            best = replace(best, notes=(*best.notes, f"The search stopped early{why}: this is the best plan so far."))
    # The other methods are asked for by name, to see what they do.
    if today and best.method == "slp" and rank_key(today) < rank_key(best):
        # Today's operation refutes the search's causes, or its least cost, by keeping the limits for less.
        outdated = best.details and not today.violations
        return replace(today, notes=today.notes if outdated else (*today.notes, *best.notes))
    return best


def _baseline_plan(study: Study) -> Plan | None:
    """The plan that commands nothing, held to all the limits. None where the file's settings are not allowed."""
    network, problem, today = study.network, study.problem, study.today
    if today is None:
        return None
    for actuator in problem.actuators:
        own = network.own_settings(actuator.link)
        numbers = [1.0 if setting == OPEN and actuator.kind == "speed" else setting for setting in own]
        outside = any(isinstance(number, float) and not actuator.low <= number <= actuator.high for number in numbers)
        if needs_local_loop(network, actuator) or (outside and actuator.kind != "on-off"):
            return None
    plan = judge(network, problem, today.file_setpoints, today, "today")
    if any(fault.kind == "hold" for fault in plan.violations):  # it would run a pump that is out of service
        return None
    note = "Nothing better than today's operation was found, so the schedule is empty and the file's controls stay."
    plan = replace(plan, setpoints=(), notes=(note,))
    ages = check_water_ages(network, problem, plan, oldest_water(network, problem, plan))
    return with_age_violations(plan, ages, problem.timezone)


def _replay(network: Network, problem: Problem, plan: Plan) -> Replay:
    if problem.end.rule == "periodic":
        levels = {tank: float(levels[0]) for tank, levels in plan.trace.tank_levels.items()}
        problem = replace(problem, state=replace(problem.state, tank_levels=levels))
    return replay_problem(Simulator(network, problem.actuators), problem, plan.setpoints, also=tank_links(network))


@contextmanager
def _status_line(terminal: Terminal) -> Iterator[Callable[[str], None]]:
    with terminal.progress(SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}")) as progress:
        task = progress.add_task("Planning")
        yield lambda text: progress.update(task, description=text)
