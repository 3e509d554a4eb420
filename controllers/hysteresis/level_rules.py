"""Each station starts at one level of its tank, and stops at another."""

from dataclasses import replace

import numpy as np

from controllers.evaluation.ranking import rank_key
from controllers.protocol import Progress
from controllers.scheduling.station_model import StationModel
from controllers.scheduling.station_supervisor import StagePolicy, end_levels, working_range
from controllers.scheduling.supervised_replay import supervised_replay
from controllers.scheduling.tank_stations import TankStation
from controllers.verification import replay_problem, verify
from domain.actuator import CLOSED, OPEN, Setpoint
from domain.arrays import Floats
from domain.plan import Plan
from domain.problem import Problem
from domain.site.hysteresis import HysteresisSection
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.zero_settings import is_open

# On and off, as shares of the usable range (Korotaj and Vašak 2025, section 5.5).
_CHEAP_BAND, _DEAR_BAND = (0.5, 1.0), (0.0, 0.5)
_STAGGER = 0.3  # of a band, over which a station's pumps come on one after another
_MAX_ATTEMPTS = 3
_REFILL = 0.5  # of a station's best rate, on which the rules count to reach a level by the end
_LOW_MARGIN = 0.01  # of a tank's range above its lower limit, under which it counts as having fallen short
_END_TOLERANCE = 0.01  # m
_EXTRA_INCREASE = 0.1  # of a tank's range, by which its band is raised beyond its shortfall
_UNSERVED_INCREASE = 0.3  # of each tank's range, by which all bands rise when a tank with no station falls short
_SUPPLY_VIOLATIONS = ("low-level", "low-pressure", "cut-off", "supply")


class LevelRules:
    """Hysteresis (on/off) control of each station on the level of its tank.

    These rules need a network model, to find each station's tank and to replay the plan in EPANET. The level rules of
    `controllers.plug_and_play.exploration` need none, and run one station from its measured level.

    Parameters
    ----------
    network : Network
        The network to plan.
    settings : HysteresisSection
        The on and off levels, and whether they follow the price.
    """

    def __init__(self, network: Network, settings: HysteresisSection) -> None:
        self._network, self._settings = network, settings
        self._station_model: StationModel | None = None

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        """Replay the rules over the horizon, and again with higher bands where a tank falls short.

        If the best attempt still fails to supply customers, the file's own controls are used, provided that they keep
        every limit.

        Parameters
        ----------
        problem : Problem
            The state, prices and limits.
        progress : Progress, optional
            Not used.

        Returns
        -------
        Plan
            The verified plan. `details["tank_of_station"]` names the tank that each station follows.
        """
        station_model = self._station_model = StationModel.of(self._network, problem, self._station_model)
        low, high = working_range(station_model, problem)
        floors, plans = low, []
        for _ in range(_MAX_ATTEMPTS):
            rules = [self._rule(problem, station, tank, floors, high) for station, tank in station_model.served_tanks]
            plans.append(supervised_replay(station_model, problem, rules, "hysteresis", refill=_REFILL)[0])
            if not (increases := _floor_increases(station_model, problem, plans[-1])).any():
                break
            floors = np.minimum(floors + increases, (floors + high) / 2)
        best = min(plans, key=rank_key)
        if any(violation.kind in _SUPPLY_VIOLATIONS for violation in best.violations):
            best = _file_controls(station_model, problem) or best
        tanks = {station.name: self._network.tanks[tank].id for station, tank in station_model.served_tanks}
        return replace(best, details={"tank_of_station": tanks})

    def _rule(self, problem: Problem, station: TankStation, tank: int, floors: Floats, tops: Floats) -> StagePolicy:
        """The hysteresis law of one station, with its band between `floors[tank]` and `tops[tank]`, in m."""
        count = len(station.unit_stages) - 1
        floor, span = float(floors[tank]), max(float(tops[tank] - floors[tank]), 1e-6)
        fixed_band = self._settings.on_percent / 100, self._settings.off_percent / 100
        prices = problem.prices.of(station.units[0].lead)
        start, end = problem.start, problem.start + problem.horizon
        price_aware = self._settings.price_aware and len(prices.changes(start - problem.horizon, end)) > 0
        mean = float(prices.means([start, end])[0])
        cheap = (prices.at(np.arange(start, end + 60, 60)) < mean * (1 - 1e-9 * np.sign(mean))).tolist()

        def rule(time: float, levels: list[float], position: float) -> float:
            on, off = fixed_band
            if price_aware and any(cheap):
                minute = int(time - start) // 60
                on, off = _CHEAP_BAND if cheap[minute] else _DEAR_BAND
            fill = (levels[tank] - floor) / span
            if not station.fills:
                fill = on + off - fill
            stagger = _STAGGER * (off - on) / max(count - 1, 1)
            running = 0
            for rank, stage in enumerate(station.unit_stages[1:]):
                stop_fill, start_fill = off - rank * stagger, on + (count - 1 - rank) * stagger
                should_run = fill < stop_fill if position >= stage else fill <= start_fill
                if should_run:
                    running += 1
            return station.unit_stages[running]

        return rule


def _floor_increases(station_model: StationModel, problem: Problem, plan: Plan) -> Floats:
    """How far to raise the floor of each tank's band, in m, since a tank goes on falling where demand outruns pumps."""
    low, high = station_model.level_range(problem.limits)
    if not plan.violations or not len(low):
        return np.zeros(len(low))
    levels = np.array([*plan.trace.tank_levels.values()])
    shortfalls = np.minimum(low + _LOW_MARGIN * (high - low), levels[:, 0]) - levels.min(axis=1)
    shortfalls = np.maximum(shortfalls, end_levels(station_model.network, problem) - levels[:, -1] - _END_TOLERANCE)
    increases = np.where(shortfalls > 0, shortfalls + _EXTRA_INCREASE * (high - low), 0.0)
    # A tank with no pumps of its own is supplied from the others.
    unserved = np.delete(shortfalls, [tank for _, tank in station_model.served_tanks])
    return np.maximum(increases, _UNSERVED_INCREASE * (high - low)) if (unserved > 0).any() else increases


def _file_controls(station_model: StationModel, problem: Problem) -> Plan | None:
    """What the file's own controls would do, if that keeps every limit."""
    links = {actuator.link for actuator in problem.actuators}
    if any(actuator.kind != "on-off" for actuator in problem.actuators):
        return None
    file_settings = {link: setting for link, setting in station_model.network.initial_settings.items() if link in links}
    fixed = {
        link: setting for link, setting in file_settings.items() if link not in station_model.network.switched_links
    }
    state = replace(problem.state, settings={**problem.state.settings, **fixed})
    try:
        replay = replay_problem(station_model.simulator, replace(problem, state=state), [])
        moves = [point for point in replay.file_setpoints if point.link in links]
        moved = {point.link for point in moves}
        moves += [
            Setpoint(problem.start, link, setting) for link, setting in file_settings.items() if link not in moved
        ]
        moves = [
            replace(p, setting=OPEN if is_open(station_model.network, p.link, p.setting) else CLOSED) for p in moves
        ]
        plan = verify(station_model.simulator, problem, moves, "hysteresis")
    except HydraulicsError:
        return None
    note = "Level rules could not keep the limits, so this plan follows the network file's own controls."
    return None if plan.violations else replace(plan, notes=(note,))
