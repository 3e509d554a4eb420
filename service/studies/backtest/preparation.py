"""From a site and a history to the recorded operation, and the parts for the closed loop to run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import inf
from pathlib import Path

from controllers.evaluation.baseline import allowance, end_rule
from controllers.protocol import refuse_rules
from controllers.scheduling.actuator_choice import choose_actuators
from domain.errors import InputError
from domain.problem import Problem
from domain.site.savings import SavingsSection
from domain.state import State
from domain.text import listed
from estimation.calibration.network_text import calibrated_network
from hydraulics.consumers import allow_shortfall
from hydraulics.joined_replay import join_replays
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import Replay
from service.site.installation import Installation
from service.site.recorded_history import RecordedHistory
from service.studies.backtest.demand import past_demand, recovered_demand
from service.studies.backtest.part import BacktestPart
from service.studies.backtest.period import day_edges, part_slices, rows_to_fit, tested_period
from service.studies.backtest.recorded_operation import RecordedDay, recorded_days
from service.studies.calibration.run import calibrate_history
from service.studies.flags import flagged_actuators
from service.studies.options import StudyOptions
from service.studies.storage import tank_links
from service.studies.study import Study


@dataclass(frozen=True)
class BacktestRequest:
    site: Path
    history: Path
    since: str | None = None
    until: str | None = None
    date_format: str | None = None
    time_limit: float | None = None


@dataclass(frozen=True, eq=False)
class PreparedBacktest:
    study: Study  # the whole period, on the calibrated model, with the recorded operation as `today`
    days: list[RecordedDay]
    parts: list[BacktestPart]
    unseen: list[str]  # the pumps of which no reading shows when they ran
    ungauged: list[str]  # tanks


def files_read(request: BacktestRequest, history: RecordedHistory) -> tuple[Path, ...]:
    site = history.installation.site
    files = [request.site, request.history, site.network, site.tariff.file]
    files += [own.file for own in site.tariff.pumps.values()]
    files += [part.file for meter in site.tariff.meters for part in (meter, meter.load, meter.solar) if part]
    return tuple(file.absolute() for file in files if file)


def prepare_backtest(
    request: BacktestRequest, history: RecordedHistory, show: Callable[[float], None] = lambda share: None
) -> PreparedBacktest:
    """Calibrate, recover the demand and bill the record. `show` is told the share that is done. Raises `InputError`."""
    installation, drawn, site = history.installation, history.network, history.installation.site
    if request.time_limit is not None and not 0 < request.time_limit < inf:
        raise InputError(f"--time-limit must be a number of seconds above 0, not {request.time_limit:g}")
    refuse_rules(site.control.method, installation.limits)
    start, end = tested_period(history.record, request.since, request.until, site.timezone)
    if (start, end) in installation.tariff.gaps(start, end):
        raise InputError(f"the site has no prices for the recorded period. {' '.join(installation.price_notes)}")
    history = replace(history, record=rows_to_fit(history.record, start, end))
    seen = {switch.link for switch in history.switches}
    unseen = [pump.id for pump in drawn.pumps if pump.id not in seen]
    if len(unseen) == len(drawn.pumps):
        raise InputError(f"{request.history.name} does not show when any pump ran: it needs a status, flow or power")
    fitted = calibrate_history(history, show)
    plant = fitted.network
    # The fitted demand shapes have seen the whole record, so the loop must do without them.
    model = calibrated_network(drawn, replace(fitted.calibration, demands={}))
    known = _known_to_loop(installation, model, request.site)
    demand = recovered_demand(fitted.network, history.record, fitted.suspects)
    edges = day_edges(start, end, site.timezone)
    links = [*dict.fromkeys([*known.limits.flow_links, *tank_links(plant)])]
    try:
        days = recorded_days(fitted, demand, edges, links)
    except HydraulicsError as error:
        raise InputError(f"the recorded operation cannot be simulated in {drawn.name}: {error}") from None
    recorded = [joined([day.measured for day in days[own]]) for own in part_slices(len(days))]
    parts = [
        BacktestPart(
            _study(known, plant, run),
            demand,
            past_demand(demand, plant, model, known.clock, run.start),
            links,
            request.time_limit,
        )
        for run in recorded
    ]
    notes = (
        *installation.input_notes,
        *filter(None, [installation.tariff.stand_in(start, end)]),
        *history.notes,
        *(f"{tag} is not believed: {why}." for tag, why in fitted.suspects.items()),
        f"Links to command: {listed((each.link for each in known.actuators), 30)}.",
    )
    study = replace(_study(known, plant, joined(recorded)), notes=notes, files=files_read(request, history))
    ungauged = [tank.id for k, tank in enumerate(drawn.tanks) if not history.record.gauged[:, k].any()]
    return PreparedBacktest(study, days, parts, unseen, ungauged)


def joined(replays: Sequence[Replay]) -> Replay:
    return reduce(join_replays, replays)


def _known_to_loop(installation: Installation, model: Network, site_file: Path) -> Installation:
    site, actuators = installation.site, installation.actuators
    if not site.actuators:
        every = flagged_actuators(model, actuators, StudyOptions(site_file))
        actuators = tuple(choose_actuators(model, site.tariff.water_price > 0, every))
    # The site's own demand history may cover the period. The loop is given the record's past in its place.
    forecast = site.forecast.model_copy(update={"history": None})
    site = site.model_copy(update={"forecast": forecast, "savings": SavingsSection()})
    return replace(installation, site=site, network=model, actuators=actuators)


def _study(known: Installation, plant: Network, recorded: Replay) -> Study:
    """The span of `recorded`, judged against it."""
    site, start, seconds = known.site, recorded.start, int(recorded.seconds[-1])
    prices = known.tariff.prices(start, start + seconds)
    levels = dict(zip((tank.id for tank in plant.tanks), recorded.tank_levels[0].tolist(), strict=True))
    limits = replace(known.limits, allowance=allowance(plant, recorded, known.limits.min_pressure))
    problem = Problem(
        state=State(start, known.clock.model_second(start), levels),
        prices=prices,
        actuators=known.actuators,
        limits=allow_shortfall(limits, plant, site.equitable.consumers),
        horizon=seconds,
        period=round(site.control.period),
        end=end_rule(plant, recorded, prices, "priced"),
        timezone=site.timezone,
    )
    return Study("backtest", known, plant, problem, "priced", recorded, None, (), ())
