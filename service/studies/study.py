"""A study: a site or a bare network, the options, and today's operation to measure against."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from controllers.evaluation.baseline import EndOption, allowance, end_rule, why_unusable
from controllers.evaluation.water_age_checks import with_age_violations
from controllers.protocol import refuse_rules
from controllers.scheduling.actuator_choice import choose_actuators
from controllers.verification import judge, replay_problem
from domain.actuator import Actuator
from domain.clock import DAY, HOUR
from domain.errors import InputError
from domain.plan import Plan
from domain.problem import End, Problem
from domain.site import Site
from domain.site.limits import LimitsSection
from domain.state import State
from domain.tariff import DatedPrices
from domain.text import listed
from hydraulics.consumers import allow_shortfall
from hydraulics.inp_file import open_network
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import Replay
from hydraulics.simulator import Simulator
from service.site.installation import Installation, install, open_site
from service.site.model_free import model_free_site
from service.studies.consumer_shares import consumer_summary
from service.studies.flags import flagged_actuators, flagged_holds, site_with_flags, with_travel
from service.studies.options import StudyOptions
from service.studies.outcome import Command, Outcome
from service.studies.rule_results import all_checks, rule_results
from service.studies.start import study_start
from service.studies.storage import tank_links

MAX_HOURS = {"plan": 14 * 24, "simulate": 366 * 24, "demo": 366 * 24}


@dataclass(frozen=True)
class Study:
    command: Command
    installation: Installation  # its clock runs from the study's start, and its limits hold today's allowance
    network: Network
    problem: Problem  # the whole run as one open-loop plan: its start, length, prices, limits and end rule
    end_option: EndOption
    today: Replay | None  # None where EPANET cannot solve it
    no_baseline: str | None  # why no saving can be claimed, if so
    notes: tuple[str, ...]
    files: tuple[Path, ...]  # all that was read, which the output must not replace
    plant: Network | None = None  # what a simulation runs against, where that is not `network`

    def outcome(self, run: Plan, solve_seconds: float, replay: Replay | None = None) -> Outcome:
        problem, site = self.problem, self.installation.site
        today = None if self.no_baseline else self.today
        # Today's own switching is not held to the limits on starts and travel, which bind commanded links only.
        as_today = replace(problem, actuators=(), limits=replace(problem.limits, holds=()))
        baseline = judge(self.network, as_today, today.file_setpoints, today, "today") if today else None
        checks, usual = [], []
        if problem.limits.rules and replay:
            as_run = replace(problem, closed_loop=self.command != "plan")
            checks = all_checks(self.network, as_run, run, replay, commanded=True)
            usual = all_checks(self.network, as_run, baseline, today, commanded=False) if baseline and today else []
            run = with_age_violations(run, [check for check in checks if check.kind == "water-age"], site.timezone)
        return Outcome(
            command=self.command,
            name=site.name,
            timezone=site.timezone,
            network=self.network,
            actuators=problem.actuators,
            limits=problem.limits,
            prices=problem.prices,
            end_option=self.end_option,
            end=problem.end,
            run=run,
            today=baseline,
            solve_seconds=solve_seconds,
            no_baseline=self.no_baseline,
            replay=replay,
            today_replay=today,
            notes=self.notes,
            inputs={"Files": listed(dict.fromkeys(path.name for path in self.files))},
            extra=consumer_summary(self.network, site.equitable.consumers, replay, self.today) if replay else {},
            files=self.files,
            rules=rule_results(problem, checks, usual) if replay else (),
        )


def open_study(options: StudyOptions, command: Command) -> Study:
    """Read everything and replay today's operation. Raises `InputError`."""
    site, network = _site(options)
    seconds = _seconds(options, site, command)
    installation, notes = _with_start_time(install(site, network), options, seconds)
    start = cast(float, installation.clock.origin)
    actuators = flagged_actuators(network, installation.actuators, options)
    if not site.actuators:
        actuators = list(choose_actuators(network, site.tariff.water_price > 0, actuators))
    limits = installation.limits
    refuse_rules(site.control.method, limits)
    if limits.water_ages and seconds < DAY:
        raise InputError("limits.water_age is checked over whole days, so --hours must be 24 or more")
    problem = Problem(
        state=State(start),
        prices=installation.tariff.prices(start, start + seconds),
        actuators=with_travel(network, actuators, options),
        limits=replace(limits, holds=limits.holds + flagged_holds(network, options, start)),
        horizon=seconds,
        period=round(site.control.period),
        timezone=installation.site.timezone,
    )
    if stray := {hold.link for hold in limits.holds} - {actuator.link for actuator in actuators}:
        raise InputError(f"limits.holds: {listed(stray)} is not a link that plans command: list it under [[actuators]]")
    notes.append(f"Links to command: {_describe_links(problem.actuators)}.")
    today, no_baseline = _replay_baseline(network, problem)
    option = cast(EndOption, str(options.end or ("start" if command == "plan" else "priced")))
    if option == "periodic" and command != "plan":
        raise InputError("--end periodic chooses the starting levels, so it is for `plan` only")
    if no_baseline:
        instead = f", and --end start is used in place of {option}" if option in ("baseline", "priced") else ""
        notes.append(f"There is no usable baseline: {no_baseline}. No saving is claimed{instead}.")
        option = "start" if instead else option
    problem = _with_end_rule(problem, site, network, today, option)
    files = (options.target, site.network, site.tariff.file, *(own.file for own in site.tariff.pumps.values()))
    # With the network as its file has it: a study runs the timers once, as EPANET does.
    installation = replace(installation, network=network, actuators=problem.actuators, limits=problem.limits)
    files += tuple(part.file for meter in site.tariff.meters for part in (meter, meter.load, meter.solar) if part)
    read = tuple(file.absolute() for file in files if file)
    return Study(command, installation, network, problem, option, today, no_baseline, tuple(notes), read)


def _site(options: StudyOptions) -> tuple[Site, Network]:
    if options.target.suffix.lower() == ".toml":
        site, network = open_site(options.target, options.network_encoding)
        if network is None:
            raise InputError(f"{options.target} names no network, and a study needs one to stand in for the plant")
    else:
        network = open_network(options.target, options.network_encoding)
        site = Site(name=options.target.stem, network=options.target, limits=LimitsSection(tank_reserve_percent=0))
    site = site_with_flags(site, network, options)
    if site.control.method == "plug-and-play" and not site.actuators:
        site = model_free_site(site, network)
    return site, network


def _seconds(options: StudyOptions, site: Site, command: Command) -> int:
    if options.time_limit is not None and not 0 < options.time_limit < math.inf:
        raise InputError(f"--time-limit must be a number of seconds above 0, not {options.time_limit:g}")
    if options.hours is None:
        return round(site.control.horizon) if command == "plan" else DAY
    if not 1 / 60 <= options.hours <= MAX_HOURS[command]:
        raise InputError(f"--hours must be from a minute to the limit of {MAX_HOURS[command]}, not {options.hours:g}")
    return round(options.hours * HOUR)


def _with_start_time(installation: Installation, options: StudyOptions, seconds: int) -> tuple[Installation, list[str]]:
    """With a clock that runs from the study's start, and what to tell the user about prices and time."""
    site, tariff = installation.site, installation.tariff
    if "timezone" not in site.model_fields_set and isinstance(tariff.energy, DatedPrices):
        site = site.model_copy(update={"timezone": tariff.energy.timezone})
        tariff = replace(tariff, clock=replace(tariff.clock, timezone=site.timezone))
    limits = installation.limits
    windows = [rule.window for rule in limits.power_caps] + [rule.window for rule in limits.level_windows]
    by_date = any(window.depends_on_date for window in windows)
    start, notes = study_start(options.start, seconds, tariff, site.forecast.country, by_date)
    tariff = replace(tariff, clock=replace(tariff.clock, origin=start))
    return replace(installation, site=site, tariff=tariff), [*installation.input_notes, *notes]


def _replay_baseline(network: Network, problem: Problem) -> tuple[Replay | None, str | None]:
    try:
        today = replay_problem(Simulator(network, problem.actuators), problem, (), also=tank_links(network))
    except HydraulicsError as error:
        return None, f"under the file's own operation, {error}"
    return today, why_unusable(network, today)


def _with_end_rule(problem: Problem, site: Site, network: Network, today: Replay | None, option: EndOption) -> Problem:
    """With the end rule, and the shortcomings that it may share with today's operation."""
    limits = problem.limits
    if today:
        end = end_rule(network, today, problem.prices, option)
        limits = replace(
            limits, allowance=allowance(network, today, limits.min_pressure, option in ("start", "periodic"))
        )
    else:
        levels = {tank.id: tank.initial_level for tank in network.tanks}
        end = End("periodic") if option == "periodic" else End("levels", levels)
    return replace(problem, end=end, limits=allow_shortfall(limits, network, site.equitable.consumers))


def _describe_links(actuators: tuple[Actuator, ...]) -> str:
    kinds = dict.fromkeys(actuator.kind for actuator in actuators)
    by_kind = (f"{listed((each.link for each in actuators if each.kind == kind), 30)} ({kind})" for kind in kinds)
    return "; ".join(by_kind) or "none, as the network has no pump and switches no valve"
