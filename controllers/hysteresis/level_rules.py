"""Each station starts at one level of its tank, and stops at another."""

from dataclasses import replace

import numpy as np

from controllers.evaluation.ranking import rank_key
from controllers.protocol import Progress
from controllers.scheduling.station_model import StationModel
from controllers.scheduling.supervised_replay import StagePolicy, end_levels, supervised_replay, working_range
from controllers.scheduling.tank_stations import TankStation
from controllers.verification import replay_problem, verify
from domain.actuator import CLOSED, OPEN, Setpoint, is_running
from domain.arrays import Floats
from domain.plan import Plan
from domain.problem import Problem
from domain.site.hysteresis import HysteresisSection
from hydraulics.network import Network
from hydraulics.project import HydraulicsError

# On and off, as shares of the usable range (Korotaj and Vašak 2025, section 5.4).
_CHEAP, _DEAR = (0.5, 1.0), (0.0, 0.5)
_STAGGER = 0.3  # of a band, over which a station's pumps come on one after another
_TRIES = 3
_REFILL = 0.5  # of a station's best rate, on which the rules count to reach a level by the end
_HARMS = ("low-level", "low-pressure", "cut-off", "supply")


class LevelRules:
    def __init__(self, network: Network, settings: HysteresisSection) -> None:
        self._network, self._settings = network, settings
        self._survey: StationModel | None = None

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        survey = self._survey = StationModel.of(self._network, problem, self._survey)
        low, high = working_range(survey, problem)
        floors, plans = low, []
        for _ in range(_TRIES):
            rules = [self._rule(problem, station, tank, floors, high) for station, tank in survey.served_tanks]
            plans.append(supervised_replay(survey, problem, rules, "hysteresis", refill=_REFILL)[0])
            if not (lifts := _lifts(survey, problem, plans[-1])).any():
                break
            floors = np.minimum(floors + lifts, (floors + high) / 2)
        best = min(plans, key=rank_key)
        if any(violation.kind in _HARMS for violation in best.violations):
            best = _file_controls(survey, problem) or best
        tanks = {station.name: self._network.tanks[tank].id for station, tank in survey.served_tanks}
        return replace(best, details={"tank_of_station": tanks})

    def _rule(self, problem: Problem, station: TankStation, tank: int, floors: Floats, tops: Floats) -> StagePolicy:
        count = len(station.unit_stages) - 1
        floor, span = float(floors[tank]), max(float(tops[tank] - floors[tank]), 1e-6)
        plain = self._settings.on_percent / 100, self._settings.off_percent / 100
        prices = problem.prices.of(station.units[0].lead)
        start, end = problem.start, problem.start + problem.horizon
        aware = self._settings.price_aware and len(prices.changes(start - problem.horizon, end)) > 0
        mean = float(prices.means([start, end])[0])
        cheap = (prices.at(np.arange(start, end + 60, 60)) < mean * (1 - 1e-9 * np.sign(mean))).tolist()

        def rule(time: float, levels: list[float], position: float) -> float:
            on, off = (_CHEAP if cheap[int(time - start) // 60] else _DEAR) if aware and any(cheap) else plain
            fill = (levels[tank] - floor) / span
            if not station.fills:
                fill = on + off - fill
            spread = _STAGGER * (off - on) / max(count - 1, 1)
            running = 0
            for rank, stage in enumerate(station.unit_stages[1:]):
                running += fill < off - rank * spread if position >= stage else fill <= on + (count - 1 - rank) * spread
            return station.unit_stages[running]

        return rule


def _lifts(survey: StationModel, problem: Problem, plan: Plan) -> Floats:
    """How much sooner to start each tank's pumps, since a tank goes on falling where demand outruns them."""
    low, high = survey.level_range(problem.limits)
    if not plan.violations or not len(low):
        return np.zeros(len(low))
    levels = np.array([*plan.trace.tank_levels.values()])
    dips = np.minimum(low + 0.01 * (high - low), levels[:, 0]) - levels.min(axis=1)
    dips = np.maximum(dips, end_levels(survey.network, problem) - levels[:, -1] - 0.01)
    lifts = (dips > 0) * (dips + 0.1 * (high - low))
    # A tank with no pumps of its own lives off the others.
    unserved = np.delete(dips, [tank for _, tank in survey.served_tanks])
    return np.maximum(lifts, 0.3 * (high - low)) if (unserved > 0).any() else lifts


def _file_controls(survey: StationModel, problem: Problem) -> Plan | None:
    """What the file's own controls would do, if that keeps every limit."""
    links = {actuator.link for actuator in problem.actuators}
    if any(actuator.kind != "on-off" for actuator in problem.actuators):
        return None
    own = {link: setting for link, setting in survey.network.initial_settings.items() if link in links}
    fixed = {link: setting for link, setting in own.items() if link not in survey.network.switched_links}
    state = replace(problem.state, settings={**problem.state.settings, **fixed})
    try:
        replay = replay_problem(survey.simulator, replace(problem, state=state), [])
        moves = [point for point in replay.file_setpoints if point.link in links]
        moved = {point.link for point in moves}
        moves += [Setpoint(problem.start, link, setting) for link, setting in own.items() if link not in moved]
        moves = [replace(point, setting=OPEN if is_running(point.setting) else CLOSED) for point in moves]
        plan = verify(survey.simulator, problem, moves, "hysteresis")
    except HydraulicsError:
        return None
    note = "Level rules could not keep the limits, so this plan follows the network file's own controls."
    return None if plan.violations else replace(plan, notes=(note,))
