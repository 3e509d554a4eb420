"""What level rules and the flow methods need to know of a network, found once for each set of actuators."""

from functools import cached_property

import numpy as np

from controllers.evaluation.violations import level_limits, pressure_limits
from controllers.scheduling.tank_stations import TankStation, demand_seconds, find_stations, half_full
from domain.actuator import Setting, is_running
from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY
from domain.limits import Hold, Limits
from domain.problem import Problem
from domain.state import State
from hydraulics.feedback_replay import FeedbackSimulator
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.sensitivity import Jacobian

_MAX_FLOOR_STOPPED = 0.5  # of a tank's range; a customer who needs more gets it from a running pump
_MAX_FLOOR_RUNNING = 0.9
_FULL_MARGIN = 0.03  # of a tank's range, from its top
_MOSTLY_FULL = 0.3  # of the time
_MIN_HEAD_SENSITIVITY = 0.5  # m of head per m of level, above which a node's pressure follows the tanks


class StationModel:
    """A network's stations, and the tank levels that its pressure limits need.

    Parameters
    ----------
    network : Network
        The network to analyse.
    problem : Problem
        Gives the actuators, and the holds that decide the order in which pumps come on.
    """

    def __init__(self, network: Network, problem: Problem) -> None:
        self.network = network
        self.simulator = FeedbackSimulator(network, problem.actuators)
        self.stations = find_stations(self.simulator, _holds(problem))
        self._key = _key(problem)

    @classmethod
    def of(cls, network: Network, problem: Problem, last: "StationModel | None") -> "StationModel":
        """`last`, if it still fits the problem."""
        return last if last and last._key == _key(problem) else cls(network, problem)

    @cached_property
    def tank_stations(self) -> tuple[TankStation, ...]:
        return tuple(station for station in self.stations if station.tank is not None)

    @cached_property
    def served_tanks(self) -> list[tuple[TankStation, int]]:
        """Each of `tank_stations`, with the number of its tank."""
        return [(station, station.tank) for station in self.stations if station.tank is not None]

    @cached_property
    def min_settings(self) -> dict[str, Setting]:
        """Every station at the lowest stage that it may use."""
        return {link: s for station in self.stations for link, s in station.stages[station.min_stage].settings.items()}

    @cached_property
    def mostly_full(self) -> Bools:
        """Which tanks have no station, and stand full for much of the time under the file's own controls."""
        tanks = self.network.tanks
        unserved = ~np.isin(np.arange(len(tanks)), [tank for _, tank in self.served_tanks])
        if not unserved.any():
            return unserved
        try:
            baseline = self.simulator.replay(State(0.0), [], 2 * DAY, step=300)
        except HydraulicsError:
            return np.zeros(len(tanks), bool)
        full_levels = [tank.max_level - _FULL_MARGIN * (tank.max_level - tank.min_level) for tank in tanks]
        is_full = baseline.tank_levels[1:] >= full_levels
        seconds_full = baseline.durations @ is_full
        return unserved & (seconds_full > _MOSTLY_FULL * baseline.seconds[-1])

    def level_range(self, limits: Limits) -> tuple[Floats, Floats]:
        """Find each tank's level limits, with the lower one raised to the level that its customers' pressure needs.

        That level is extrapolated linearly from snapshots at peak demand with the tanks half full.

        Parameters
        ----------
        limits : Limits
            The limits on levels and pressures.

        Returns
        -------
        low, high : ndarray, shape (tanks,)
            Levels in m.
        """
        low, high = level_limits(self.network, limits)
        min_pressures = pressure_limits(self.network, limits)[0]
        needs = np.full((2, len(low)), -np.inf)
        for need, (nodes, tanks, pressures, slopes) in zip(needs, self._peak_pressures, strict=True):
            levels = half_full(self.network)[tanks] + (min_pressures[nodes] - pressures) / slopes
            np.maximum.at(need, tanks, np.where(levels < high[tanks], levels, -np.inf))
        stopped = np.minimum(needs[0], low + _MAX_FLOOR_STOPPED * (high - low))
        running = np.minimum(needs[1], low + _MAX_FLOOR_RUNNING * (high - low))
        return np.max([low, stopped, running], axis=0), high

    @cached_property
    def _peak_pressures(self) -> list[tuple[Ints, Ints, Floats, Floats]]:
        """The nodes whose pressure follows a tank, that tank, their pressure at peak demand and its slope.

        First with the pumps stopped, then with them all running.
        """
        network, jacobian, peak = self.network, Jacobian(self.network), demand_seconds(self.network)[1]
        running = {link: s for station in self.stations for link, s in station.stages[-1].settings.items()}
        found = []
        for settings in (self.min_settings, running):
            snapshot = self.simulator.snapshot(peak, half_full(network), settings)
            slopes = jacobian.at(snapshot).heads if network.tanks else np.zeros((len(network.node_ids), 1))
            nodes = np.flatnonzero(slopes.sum(axis=1) > _MIN_HEAD_SENSITIVITY)
            found.append((nodes, slopes[nodes].argmax(axis=1), snapshot.pressures[nodes], slopes[nodes].sum(axis=1)))
        return found


def _holds(problem: Problem) -> list[Hold]:
    end = problem.start + problem.horizon
    return [hold for hold in problem.limits.holds if hold.start < end and hold.end > problem.start]


def _key(problem: Problem) -> object:
    return problem.actuators, {hold.link: is_running(hold.setting) for hold in _holds(problem)}
