"""The closed loop over one part of a record. Parts do not depend on each other, so they can run anywhere."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from adapters.plant.recorded_plant import RecordedPlant
from domain.errors import InputError
from domain.problem import End
from domain.series import Steps
from hydraulics.project import HydraulicsError
from service.control.loop.assembly import assemble
from service.control.loop.lock_step import run_in_lock_step
from service.control.planning.cycle_timing import TimeBudget
from service.control.records.alarms import EventsOnly
from service.control.workers.executor import InlineExecutor
from service.studies.outcome import Outcome
from service.studies.simulation.event_loop import run_blocking
from service.studies.simulation.in_process_plant import InProcessPlant
from service.studies.simulation.run import apply_study_options
from service.studies.simulation.run_log import RunLog
from service.studies.study import Study

_SCAN_EVERY = 60.0  # s
_FULLEST_END = 0.85  # of a tank's range; the loop keeps a margin under the brim, so it cannot be asked for more


@dataclass(frozen=True, eq=False)
class BacktestPart:
    """The loop is given `study.installation`, `past` and the levels to end at. All else is the plant's."""

    study: Study  # its `network` is the plant, and its `today` is the recorded operation
    demand: Mapping[str, Steps]  # factors on the plant's demand, by zone
    past: Mapping[str, Steps]  # factors on the loop's model, from before the part
    links: Sequence[str]  # whose flows are recorded
    time_limit: float | None


def run_part(part: BacktestPart, show: Callable[[float], None] = lambda share: None) -> Outcome:
    """`show` is called with the share of the part that is done. Raises `InputError`."""
    study, records = part.study, EventsOnly()
    problem, installation, network = study.problem, study.installation, study.network
    assert study.today
    start, site, levels = problem.start, installation.site, problem.state.tank_levels
    ends = {
        tank.id: min(level, tank.min_level + _FULLEST_END * (tank.max_level - tank.min_level))
        for tank, level in zip(network.tanks, study.today.tank_levels[-1].tolist(), strict=True)
    }
    try:
        plant = RecordedPlant(
            network, start, levels, part.demand, installation.clock, problem.actuators, site.sensors, part.links
        )
        connection = InProcessPlant(plant, site)
        loop = assemble(installation, connection, records, InlineExecutor)
        apply_study_options(loop, study, {})
        loop.observer.history = dict(part.past)
        loop.planner.finish = replace(problem, end=End("levels", ends))  # where the next part begins
        run_log, budget = RunLog(loop.hmi), TimeBudget(seconds=part.time_limit)
        with (
            loop.hmi.subscription(run_log.record_change),
            loop.hmi.subscription(lambda _: show((loop.hmi.now - start) / problem.horizon)),
        ):
            run_blocking(
                lambda advance_to: run_in_lock_step(
                    loop, advance_to, start + problem.horizon, _SCAN_EVERY, budget, keep_accounts=False
                ),
                connection.advance_to,
            )
    except HydraulicsError as error:
        raise InputError(f"{network.name} cannot be simulated: {error}") from None
    return run_log.outcome(study, plant, records.events)
