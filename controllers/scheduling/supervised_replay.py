"""Simulating a policy for each station in EPANET, under a safeguard that keeps the limits."""

from collections.abc import Iterable, Sequence
from math import ceil, inf

import numpy as np

from controllers.evaluation.violations import pressure_limits
from controllers.scheduling.rule_keeping import RuleKeeper
from controllers.scheduling.station_model import StationModel
from controllers.scheduling.station_supervisor import StagePolicy, StationSupervisor
from controllers.verification import judge
from domain.actuator import CLOSED, OPEN, Actuator, Setting, is_running
from domain.arrays import Floats
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import LinkKind, Network
from hydraulics.zero_settings import is_open

_PRESSURE_TOLERANCE = 0.02  # m under its limit, from which a pressure is corrected
_MIN_PRESSURE_GAIN = 0.02  # m; a station that moves a node's pressure less is not called for it
_STATIONS_TRIED = 3  # for one node, in order of their effect on it


def supervised_replay(
    station_model: StationModel,
    problem: Problem,
    policies: Sequence[StagePolicy],
    method: str,
    refill: float,
    times: Iterable[float] = (),
) -> tuple[Plan, int]:
    """Simulate the stations' policies in EPANET under the safeguard, and record the result as a plan.

    Parameters
    ----------
    station_model : StationModel
        The network and its stations.
    problem : Problem
        The state, forecast and limits.
    policies : sequence of StagePolicy
        One for each of `station_model.tank_stations`. They are asked every minute, and at `times`.
    method : str
        The name that the plan carries.
    refill : float
        A tank that must reach a level by the end is filled from when this multiple of its station's best rate would
        just get it there.
    times : iterable of float
        Further times at which to decide, in s.

    Returns
    -------
    plan : Plan
        The verified plan.
    interventions : int
        How often the safeguard stepped in.
    """
    safeguard = _Safeguard(station_model, problem, policies, refill, keeps_rules=method == "hysteresis")
    times = [*times, *(time for hold in problem.limits.holds for time in (hold.start, hold.end))]
    setpoints, replay = station_model.simulator.replay_with_feedback(
        problem.state, safeguard, problem.horizon, problem.forecast.mean, times, problem.limits.flow_links
    )
    # A plan names every actuator, so it repeats what the file's controls did with those that belong to no station.
    left = {actuator.link for actuator in problem.actuators} - {*safeguard.settings}
    setpoints += [point for point in replay.file_setpoints if point.link in left]
    return judge(station_model.network, problem, setpoints, replay, method), sum(
        supervisor.interventions for supervisor in safeguard.supervisors
    )


class _Safeguard:
    """The feedback law that the simulator runs: every station's supervisor, the fixed valves and the holds."""

    def __init__(
        self,
        station_model: StationModel,
        problem: Problem,
        policies: Sequence[StagePolicy],
        refill: float,
        keeps_rules: bool,
    ) -> None:
        network, by_station = station_model.network, dict(zip(station_model.tank_stations, policies, strict=True))
        self.supervisors = [
            StationSupervisor(station, by_station.get(station), station_model, problem, refill)
            for station in station_model.stations
        ]
        self.holds = problem.limits.holds
        # A method that has planned its flows would lose its promises if its pumps were held back for a peak.
        keeps_rules = keeps_rules and RuleKeeper.is_needed(problem)
        self.rules = RuleKeeper(station_model, problem, self.supervisors) if keeps_rules else None
        self.units = {unit.lead: unit for station in station_model.stations for unit in station.units}
        self.min_pressures = pressure_limits(network, problem.limits)[0]
        self.gains = np.array([station.pressure_gains for station in station_model.stations])
        # Pumps are not called for a node that none of them reaches.
        if self.supervisors:
            out_of_reach = (np.abs(self.gains) < _MIN_PRESSURE_GAIN).all(axis=0)
            self.min_pressures[out_of_reach] = -inf
        else:
            self.min_pressures[:] = -inf
        held, moved = {hold.link for hold in self.holds}, {*network.switched_links} - {*station_model.min_settings}
        self.fixed_settings = {
            actuator.link: _fixed_setting(network, problem, actuator)
            for actuator in problem.actuators
            if actuator.link not in station_model.min_settings and (actuator.link in held or actuator.link not in moved)
        }
        self.time, self.levels = problem.start, network.tank_levels(problem.state.tank_levels).tolist()
        self.tried: set[tuple[int, float]] = set()
        self.collect_settings()

    def decide(self, time: float, tank_levels: Floats) -> None:
        levels, elapsed = tank_levels.tolist(), time - self.time
        rises = [(now - then) / elapsed if elapsed else 0.0 for now, then in zip(levels, self.levels, strict=True)]
        for supervisor in self.supervisors:
            for switch in supervisor.switches if elapsed else ():
                switch.record(self.time, is_running(self.settings[switch.lead]))
            if not elapsed:  # nothing has been seen to move yet
                rises = supervisor.rates[ceil(supervisor.position)]
            supervisor.decide(time, levels, rises)
        self.time, self.levels = time, levels
        self.tried.clear()
        self.collect_settings()

    def reconsider(self, pressures: Floats) -> bool:
        """Move one station to correct the worst shortfall of `pressures` (m, by node). True if a setting changed."""
        shortfalls = self.min_pressures - pressures
        node = shortfalls.argmax()
        if shortfalls[node] <= _PRESSURE_TOLERANCE:
            return False
        strongest_first = np.argsort(-np.abs(self.gains[:, node]))
        for number in strongest_first[:_STATIONS_TRIED].tolist():
            supervisor, gain = self.supervisors[number], float(self.gains[number, node])
            if abs(gain) > _MIN_PRESSURE_GAIN and (number, supervisor.position) not in self.tried:
                self.tried.add((number, supervisor.position))
                if supervisor.correct_pressure(self.time, self.levels, gain):
                    self.collect_settings()
                    return True
        return False

    def collect_settings(self) -> None:
        if self.rules:
            self.rules.restrain(self.time, self.levels)
        self.settings: dict[str, Setting] = self.fixed_settings.copy()
        for supervisor in self.supervisors:
            self.settings.update(supervisor.settings)
        for hold in self.holds:
            if hold.start <= self.time + 0.5 < hold.end and hold.link in self.settings:
                if unit := self.units.get(hold.link):  # a bypass follows its pump
                    self.settings.update(unit.on if is_running(hold.setting) else unit.off)
                self.settings[hold.link] = hold.setting


def _fixed_setting(network: Network, problem: Problem, actuator: Actuator) -> Setting:
    """A valve's setting in the file, which suits any demand, as far as its range and travel reach."""
    own = network.initial_settings.get(actuator.link, OPEN)
    if actuator.kind == "on-off":
        return OPEN if is_open(network, actuator.link, own) else CLOSED
    if actuator.kind == "opening" and is_open(network, actuator.link, own):
        own = (
            own / 100 if network.kind_of(actuator.link) == LinkKind.PCV and not isinstance(own, str) else actuator.high
        )
    if isinstance(own, str):
        return own
    now = problem.state.settings.get(actuator.link, own)
    if actuator.max_travel and not isinstance(now, str):
        own = min(max(own, now - actuator.max_travel), now + actuator.max_travel)
    return min(max(own, actuator.low), actuator.high)
