"""Carrying out a wish for each station in EPANET, and overruling it where a limit would be broken."""

from collections.abc import Callable, Iterable, Sequence
from math import ceil, inf

import numpy as np

from controllers.evaluation.violations import pressure_limits
from controllers.scheduling.stages import settings_at
from controllers.scheduling.start_limits import StartLimits
from controllers.scheduling.station_model import StationModel
from controllers.scheduling.tank_stations import PumpUnit, TankStation
from controllers.verification import judge
from domain.actuator import CLOSED, OPEN, Actuator, Setting, is_running
from domain.arrays import Floats
from domain.clock import HOUR
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import LinkKind, Network
from hydraulics.simulator import VERIFY_STEP

# From the time, each tank's level and the stage that a station is in: the stage that it should be in.
StagePolicy = Callable[[float, list[float], float], float]

# Shares of a tank's range.
_LOW_MARGIN = 0.04  # pumps are called this far above the lower limit
_HIGH_MARGIN = 0.01  # and stopped this far under the upper one
_LAST_RESORT = 0.01  # from here down, they start whatever their limits
_LOW_RECOVERY, _HIGH_RECOVERY = 0.12, 0.03  # how far the level must come back before the wish rules again

_LEEWAY = 1.5  # on a level's rate at mean demand
_PRESSURE_SPELL = HOUR  # for which a pump that was called for pressure stays on


def supervised_replay(
    survey: StationModel,
    problem: Problem,
    wishes: Sequence[StagePolicy],
    method: str,
    refill: float,
    times: Iterable[float] = (),
) -> tuple[Plan, int]:
    """The verified plan, and how often a wish was overruled.

    There is a wish for each of `survey.tank_stations`. They are asked every minute, and at `times`. A tank that
    must reach a level by the end is filled from when `refill` times its station's best rate would just get it there.
    """
    pilot = _Safeguard(survey, problem, wishes, refill)
    times = [*times, *(time for hold in problem.limits.holds for time in (hold.start, hold.end))]
    setpoints, replay = survey.simulator.steer(
        problem.state, pilot, problem.horizon, problem.forecast.mean, times, problem.limits.flow_links
    )
    # A plan names every actuator, so it repeats what the file's controls did with those that belong to no station.
    left = {actuator.link for actuator in problem.actuators} - {*pilot.settings}
    setpoints += [point for point in replay.file_setpoints if point.link in left]
    return judge(survey.network, problem, setpoints, replay, method), sum(guard.calls for guard in pilot.guards)


def working_range(survey: StationModel, problem: Problem) -> tuple[Floats, Floats]:
    """The levels between which a wish is left alone."""
    low, high = survey.level_range(problem.limits)
    return low + 1.5 * _LOW_MARGIN * (high - low), high - 2 * _HIGH_MARGIN * (high - low)


def end_levels(network: Network, problem: Problem) -> Floats:
    """The least level at which each tank may end; minus infinity where there is none."""
    if problem.end.rule == "periodic":
        return network.tank_levels(problem.state.tank_levels)
    return np.array([problem.end.levels.get(tank.id, -inf) for tank in network.tanks])


class _Switch:
    """One unit's starts and stops so far."""

    def __init__(self, unit: PumpUnit, problem: Problem, network: Network) -> None:
        self.lead = unit.lead
        self.links = tuple(unit.on)
        self.duty = StartLimits.of(problem, [self.lead] if network.kind_of(self.lead) == LinkKind.PUMP else [])
        self.starts, self.since = [*self.duty.past_starts], self.duty.switched_at
        self.running = problem.closed_loop and is_running(problem.state.settings.get(self.lead, CLOSED))

    def note(self, time: float, running: bool) -> None:
        if running != self.running:
            self.running, self.since = running, time
            self.starts += [time] * running


class _Guard:
    """One station. While a tank or a pressure calls for it, `at_least` or `at_most` binds the wish."""

    def __init__(
        self, station: TankStation, wish: StagePolicy | None, survey: StationModel, problem: Problem, refill: float
    ) -> None:
        network = survey.network
        self.station, self.wish, self.top = station, wish, len(station.stages) - 1
        self.switches = [_Switch(unit, problem, network) for unit in station.units]
        self.settings = dict(station.stages[0].settings)
        for unit, switch in zip(station.units, self.switches, strict=True):
            self.settings.update(unit.on if switch.running else {})
        self.position: float = station.stage_of(self.settings)
        self.at_least, self.at_most, self.calls = 0, self.top, 0
        self.for_pressure = 0, self.top, -inf  # the least and greatest stage, and until when
        self.urgent = False

        low, high = survey.level_range(problem.limits)
        self.low, self.high, self.span = low.tolist(), high.tolist(), np.maximum(high - low, 1e-6).tolist()
        own = [] if station.tank is None else [station.tank]
        others = {other.tank for other in survey.stations if other.fills}
        self.fed = [*own, *(tank for tank in station.fed if tank not in others)] if station.fills and own else []
        self.drawn = station.drawn if own else []
        self.capped = [tank for tank in self.fed if tank in own or high[tank] < network.tanks[tank].max_level]
        areas = np.array([tank.area(level) for tank, level in zip(network.tanks, high, strict=True)])
        self.rates = (station.inflows / areas).tolist()  # m/s, by stage and tank
        self.falls = (-station.peak_inflows / areas).clip(0).tolist()
        self.refills = (refill * np.maximum(self.rates[-1], (high - low) / (12 * HOUR)) + 1e-12).tolist()
        self.targets, self.end = end_levels(network, problem).tolist(), problem.start + problem.horizon

    def decide(self, time: float, levels: list[float], rises: list[float]) -> None:
        if self.wish:
            self.watch(time, levels, rises)
        self.move(time, levels)

    def watch(self, time: float, levels: list[float], rises: list[float]) -> None:
        stage = ceil(self.position)
        spare, falling, room, rising = inf, False, inf, False
        self.urgent = False
        for k in self.fed:
            refill = self.refills[k]
            due = self.targets[k] - refill * (self.end - time)
            floor = max(self.low[k] + _LOW_MARGIN * self.span[k], due)
            share = (levels[k] + VERIFY_STEP * min(rises[k], 0) - floor) / self.span[k]
            if share < spare:
                spare, falling = share, rises[k] <= (refill if floor == due else 0)
            self.urgent |= levels[k] + VERIFY_STEP * rises[k] < self.low[k] + _LAST_RESORT * self.span[k]
        for k in self.capped:
            share = (self.high[k] - levels[k] - VERIFY_STEP * max(rises[k], 0)) / self.span[k] - _HIGH_MARGIN
            if share < room:
                room, rising = share, rises[k] >= 0
        for k in self.drawn:
            share = (levels[k] + VERIFY_STEP * min(rises[k], 0) - self.low[k]) / self.span[k] - 2 * _LAST_RESORT
            if share < room and spare > 0:
                room, rising = share, rises[k] <= 0
        if spare <= 0 and (room > 0 or self.urgent):
            self.calls += not self.at_least
            self.at_least, self.at_most = max(min(stage + falling, self.top), self.at_least), self.top
        elif room <= 0:
            self.calls += self.at_most == self.top and stage > 0
            self.at_least, self.at_most = 0, min(max(stage - rising, 0), self.at_most)
            self.urgent = True
        else:
            self.at_least = self.at_least if spare < _LOW_RECOVERY else 0
            self.at_most = self.at_most if room < _HIGH_RECOVERY else self.top

    def move(self, time: float, levels: list[float]) -> None:
        wished = self.wish(time, levels, self.position) if self.wish else 0
        position = min(max(wished, self.at_least), self.at_most)
        least, most, until = self.for_pressure
        if time < until:
            position = max(min(position, max(most, self.at_least)), min(least, self.at_most))
        self.position = max(position, self.station.least)
        wanted = settings_at(self.station.stages, self.position)
        if wanted == self.settings:
            return
        kept = self.station.stages[self.station.least].settings
        waiting = False
        for switch in sorted(self.switches, key=lambda switch: switch.running):
            run = is_running(wanted[switch.lead])
            if run and not switch.running and not self.urgent and not is_running(kept[switch.lead]):
                allowed = time >= switch.duty.next_start(switch.starts, switch.since, paced=position <= wished)
                allowed = allowed and self.can_last(switch.duty.min_run, levels)
                waiting |= not allowed
            elif switch.running and not run and not self.urgent:
                allowed = not waiting and self.may_stop(switch, time, levels)
            else:
                allowed = True
            if allowed:
                self.settings.update({link: wanted[link] for link in switch.links})

    def can_last(self, seconds: float, levels: list[float]) -> bool:
        """Whether a run of this length would neither overfill a tank nor drain the one that it draws on."""
        moved = [
            level + _LEEWAY * seconds * rate
            for level, rate in zip(levels, self.rates[ceil(self.position)], strict=True)
        ]
        overfills = any(moved[k] > self.high[k] - _HIGH_MARGIN * self.span[k] for k in self.capped)
        drains = any(moved[k] < self.low[k] + _LOW_MARGIN * self.span[k] for k in self.drawn)
        return not seconds or self.at_least > 0 or not (overfills or drains)

    def may_stop(self, switch: _Switch, time: float, levels: list[float]) -> bool:
        """Only after its least run, and if its tanks will last until it may start again."""
        if time < switch.since + switch.duty.min_run:
            return False
        wait = min(switch.duty.next_start(switch.starts, time), self.end) - time
        if not self.fed:
            return wait <= switch.duty.min_rest or bool(self.drawn)
        falls = self.falls[int(self.position)]
        return not wait or all(levels[k] - wait * falls[k] > self.low[k] + _LOW_MARGIN * self.span[k] for k in self.fed)

    def help_pressure(self, time: float, levels: list[float], gain: float) -> bool:
        """Go a stage up if that raises the pressure, or down if that does. False if nothing changes."""
        stage, before = ceil(self.position), self.settings.copy()
        waiting = self.settings != settings_at(self.station.stages, self.position)
        if gain > 0 and (waiting or stage < self.top):
            stage += not waiting
            self.for_pressure, self.at_most = (stage, self.top, time + _PRESSURE_SPELL), max(self.at_most, stage)
        elif gain < 0 and stage > max(self.at_least, self.station.least):
            self.for_pressure = 0, stage - 1, time + _PRESSURE_SPELL
        else:
            return False
        self.urgent = True
        self.calls += 1
        self.move(time, levels)
        return self.settings != before


class _Safeguard:
    def __init__(self, survey: StationModel, problem: Problem, wishes: Sequence[StagePolicy], refill: float) -> None:
        network, by_station = survey.network, dict(zip(survey.tank_stations, wishes, strict=True))
        self.guards = [_Guard(station, by_station.get(station), survey, problem, refill) for station in survey.stations]
        self.holds = problem.limits.holds
        self.units = {unit.lead: unit for station in survey.stations for unit in station.units}
        self.least_pressures = pressure_limits(network, problem.limits)[0]
        self.gains = np.array([station.pressure_gains for station in survey.stations])
        # Pumps are not called for a node that none of them reaches.
        self.least_pressures[(np.abs(self.gains) < 0.02).all(axis=0) if self.guards else slice(None)] = -inf
        held, moved = {hold.link for hold in self.holds}, {*network.switched_links} - {*survey.least_settings}
        self.steady = {
            actuator.link: _steady_setting(network, problem, actuator)
            for actuator in problem.actuators
            if actuator.link not in survey.least_settings and (actuator.link in held or actuator.link not in moved)
        }
        self.time, self.levels = problem.start, network.tank_levels(problem.state.tank_levels).tolist()
        self.tried: set[tuple[int, float]] = set()
        self.gather()

    def decide(self, time: float, tank_levels: Floats) -> None:
        levels, elapsed = tank_levels.tolist(), time - self.time
        rises = [(now - then) / elapsed if elapsed else 0.0 for now, then in zip(levels, self.levels, strict=True)]
        for guard in self.guards:
            for switch in guard.switches if elapsed else ():
                switch.note(self.time, is_running(self.settings[switch.lead]))
            if not elapsed:  # nothing has been seen to move yet
                rises = guard.rates[ceil(guard.position)]
            guard.decide(time, levels, rises)
        self.time, self.levels = time, levels
        self.tried.clear()
        self.gather()

    def reconsider(self, pressures: Floats) -> bool:
        shortfalls = self.least_pressures - pressures
        if shortfalls[node := shortfalls.argmax()] <= 0.02:
            return False
        for number in np.argsort(-np.abs(self.gains[:, node]))[:3].tolist():
            guard, gain = self.guards[number], float(self.gains[number, node])
            if abs(gain) > 0.02 and (number, guard.position) not in self.tried:
                self.tried.add((number, guard.position))
                if guard.help_pressure(self.time, self.levels, gain):
                    self.gather()
                    return True
        return False

    def gather(self) -> None:
        self.settings: dict[str, Setting] = self.steady.copy()
        for guard in self.guards:
            self.settings.update(guard.settings)
        for hold in self.holds:
            if hold.start <= self.time + 0.5 < hold.end and hold.link in self.settings:
                if unit := self.units.get(hold.link):  # a bypass follows its pump
                    self.settings.update(unit.on if is_running(hold.setting) else unit.off)
                self.settings[hold.link] = hold.setting


def _steady_setting(network: Network, problem: Problem, actuator: Actuator) -> Setting:
    """A valve's setting in the file, which suits any demand, as far as its range and travel reach."""
    own = network.initial_settings.get(actuator.link, OPEN)
    if actuator.kind == "on-off":
        return OPEN if is_running(own) else CLOSED
    if actuator.kind == "opening" and is_running(own):
        own = (
            own / 100 if network.kind_of(actuator.link) == LinkKind.PCV and not isinstance(own, str) else actuator.high
        )
    if isinstance(own, str):
        return own
    now = problem.state.settings.get(actuator.link, own)
    if actuator.max_travel and not isinstance(now, str):
        own = min(max(own, now - actuator.max_travel), now + actuator.max_travel)
    return min(max(own, actuator.low), actuator.high)
