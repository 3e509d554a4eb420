"""The safeguard of one station: it follows a policy, and overrules it where a limit would be broken."""

from collections.abc import Callable
from math import ceil, inf

import numpy as np

from controllers.scheduling.stages import settings_at
from controllers.scheduling.start_limits import StartLimits
from controllers.scheduling.station_model import StationModel
from controllers.scheduling.tank_stations import PumpUnit, TankStation
from domain.actuator import CLOSED, is_running
from domain.arrays import Floats
from domain.clock import HOUR
from domain.problem import Problem
from hydraulics.network import LinkKind, Network
from hydraulics.simulator import VERIFY_STEP

# From the time, each tank's level and the stage that a station is in: the stage that it should be in.
StagePolicy = Callable[[float, list[float], float], float]

# Shares of a tank's range.
_LOW_MARGIN = 0.04  # pumps are called this far above the lower limit
_HIGH_MARGIN = 0.01  # and stopped this far under the upper one
_EMERGENCY_MARGIN = 0.01  # from here down, they start whatever their limits
_LOW_RECOVERY, _HIGH_RECOVERY = 0.12, 0.03  # how far the level must come back before the policy applies again

_SLOWEST_REFILL = 12 * HOUR  # in which a station is taken to fill its tank's range, however weak it seems
_RATE_SAFETY_FACTOR = 1.5  # on a level's rate at mean demand
_PRESSURE_OVERRIDE_TIME = HOUR  # for which a pump that was called for pressure stays on


def working_range(station_model: StationModel, problem: Problem) -> tuple[Floats, Floats]:
    """The levels in m, as (low, high) by tank, between which the safeguard leaves a policy alone."""
    low, high = station_model.level_range(problem.limits)
    return low + 1.5 * _LOW_MARGIN * (high - low), high - 2 * _HIGH_MARGIN * (high - low)


def end_levels(network: Network, problem: Problem) -> Floats:
    """The least level at which each tank may end; minus infinity where there is none."""
    if problem.end.rule == "periodic":
        return network.tank_levels(problem.state.tank_levels)
    return np.array([problem.end.levels.get(tank.id, -inf) for tank in network.tanks])


class _SwitchHistory:
    """One unit's starts and stops so far."""

    def __init__(self, unit: PumpUnit, problem: Problem, network: Network) -> None:
        self.lead = unit.lead
        self.links = tuple(unit.on)
        self.start_limits = StartLimits.of(problem, [self.lead] if network.kind_of(self.lead) == LinkKind.PUMP else [])
        self.starts, self.since = [*self.start_limits.past_starts], self.start_limits.switched_at
        self.running = problem.closed_loop and is_running(problem.state.settings.get(self.lead, CLOSED))

    def record(self, time: float, running: bool) -> None:
        if running != self.running:
            self.running, self.since = running, time
            if running:
                self.starts.append(time)


class StationSupervisor:
    """Runs one station by its policy, within bounds on the stage that its tanks and the pressures set.

    Parameters
    ----------
    station : TankStation
        The station to run.
    policy : StagePolicy or None
        None for a station with no tank, which runs at its lowest usable stage unless a pressure needs more.
    station_model, problem, refill
        As for `supervised_replay`.
    """

    def __init__(
        self,
        station: TankStation,
        policy: StagePolicy | None,
        station_model: StationModel,
        problem: Problem,
        refill: float,
    ) -> None:
        network = station_model.network
        self.station, self.policy, self.top = station, policy, len(station.stages) - 1
        self.switches = [_SwitchHistory(unit, problem, network) for unit in station.units]
        self.settings = dict(station.stages[0].settings)
        for unit, switch in zip(station.units, self.switches, strict=True):
            self.settings.update(unit.on if switch.running else {})
        self.position: float = station.stage_of(self.settings)
        self.lower_bound, self.upper_bound, self.interventions = 0, self.top, 0
        self.pressure_override = 0, self.top, -inf  # the least and greatest stage, and until when
        self.urgent = False

        low, high = station_model.level_range(problem.limits)
        self.low, self.high, self.span = low.tolist(), high.tolist(), np.maximum(high - low, 1e-6).tolist()
        own = [] if station.tank is None else [station.tank]
        others = {other.tank for other in station_model.stations if other.fills}
        self.fed = [*own, *(tank for tank in station.fed if tank not in others)] if station.fills and own else []
        self.drawn = station.drawn if own else []
        self.capped = [tank for tank in self.fed if tank in own or high[tank] < network.tanks[tank].max_level]
        areas = np.array([tank.area(level) for tank, level in zip(network.tanks, high, strict=True)])
        self.rates = (station.inflows / areas).tolist()  # m/s, by stage and tank
        self.falls = (-station.peak_inflows / areas).clip(0).tolist()
        self.refills = (refill * np.maximum(self.rates[-1], (high - low) / _SLOWEST_REFILL) + 1e-12).tolist()
        self.targets, self.end = end_levels(network, problem).tolist(), problem.start + problem.horizon

    def decide(self, time: float, levels: list[float], rises: list[float]) -> None:
        if self.policy:
            self.update_bounds(time, levels, rises)
        self.apply_policy(time, levels)

    def update_bounds(self, time: float, levels: list[float], rises: list[float]) -> None:
        """Raise the lower bound on the stage for a tank that is too low, or cut the upper bound for one too high.

        A tank that the station draws on also cuts the upper bound when it is too low. The bounds have hysteresis.

        Parameters
        ----------
        time : float
            In s.
        levels, rises : list of float
            Each tank's level in m, and its rate of rise in m/s.
        """
        stage = ceil(self.position)
        low_margin, falling, high_margin, rising = inf, False, inf, False
        self.urgent = False
        for k in self.fed:
            refill = self.refills[k]
            due = self.targets[k] - refill * (self.end - time)
            floor = max(self.low[k] + _LOW_MARGIN * self.span[k], due)
            share = (levels[k] + VERIFY_STEP * min(rises[k], 0) - floor) / self.span[k]
            if share < low_margin:
                low_margin, falling = share, rises[k] <= (refill if floor == due else 0)
            self.urgent |= levels[k] + VERIFY_STEP * rises[k] < self.low[k] + _EMERGENCY_MARGIN * self.span[k]
        for k in self.capped:
            share = (self.high[k] - levels[k] - VERIFY_STEP * max(rises[k], 0)) / self.span[k] - _HIGH_MARGIN
            if share < high_margin:
                high_margin, rising = share, rises[k] >= 0
        for k in self.drawn:
            share = (levels[k] + VERIFY_STEP * min(rises[k], 0) - self.low[k]) / self.span[k] - 2 * _EMERGENCY_MARGIN
            if share < high_margin and low_margin > 0:
                high_margin, rising = share, rises[k] <= 0
        if low_margin <= 0 and (high_margin > 0 or self.urgent):
            if not self.lower_bound:
                self.interventions += 1
            needed = stage + 1 if falling else stage
            self.lower_bound, self.upper_bound = max(min(needed, self.top), self.lower_bound), self.top
        elif high_margin <= 0:
            if self.upper_bound == self.top and stage > 0:
                self.interventions += 1
            allowed = stage - 1 if rising else stage
            self.lower_bound, self.upper_bound = 0, min(max(allowed, 0), self.upper_bound)
            self.urgent = True
        else:
            self.lower_bound = self.lower_bound if low_margin < _LOW_RECOVERY else 0
            self.upper_bound = self.upper_bound if high_margin < _HIGH_RECOVERY else self.top

    def apply_policy(self, time: float, levels: list[float]) -> None:
        """Clip the policy's stage to the bounds, and switch the units whose start, run and rest limits allow it."""
        requested = self.policy(time, levels, self.position) if self.policy else 0
        position = min(max(requested, self.lower_bound), self.upper_bound)
        lowest, highest, until = self.pressure_override
        if time < until:
            position = max(min(position, max(highest, self.lower_bound)), min(lowest, self.upper_bound))
        self.position = max(position, self.station.min_stage)
        wanted = settings_at(self.station.stages, self.position)
        if wanted == self.settings:
            return
        kept = self.station.stages[self.station.min_stage].settings
        waiting = False
        for switch in sorted(self.switches, key=lambda switch: switch.running):
            run = is_running(wanted[switch.lead])
            if run and not switch.running and not self.urgent and not is_running(kept[switch.lead]):
                allowed = time >= switch.start_limits.next_start(
                    switch.starts, switch.since, paced=position <= requested
                )
                allowed = allowed and self.can_complete_run(switch.start_limits.min_run, levels)
                waiting |= not allowed
            elif switch.running and not run and not self.urgent:
                allowed = not waiting and self.may_stop(switch, time, levels)
            else:
                allowed = True
            if allowed:
                self.settings.update({link: wanted[link] for link in switch.links})

    def can_complete_run(self, seconds: float, levels: list[float]) -> bool:
        """Whether a run of this length would neither overfill a tank nor drain the one that it draws on."""
        moved = [
            level + _RATE_SAFETY_FACTOR * seconds * rate
            for level, rate in zip(levels, self.rates[ceil(self.position)], strict=True)
        ]
        overfills = any(moved[k] > self.high[k] - _HIGH_MARGIN * self.span[k] for k in self.capped)
        drains = any(moved[k] < self.low[k] + _LOW_MARGIN * self.span[k] for k in self.drawn)
        return not seconds or self.lower_bound > 0 or not (overfills or drains)

    def may_stop(self, switch: _SwitchHistory, time: float, levels: list[float]) -> bool:
        """Only after its least run, and if its tanks will last until it may start again."""
        if time < switch.since + switch.start_limits.min_run:
            return False
        wait = min(switch.start_limits.next_start(switch.starts, time), self.end) - time
        if not self.fed:
            return wait <= switch.start_limits.min_rest or bool(self.drawn)
        falls = self.falls[int(self.position)]
        return not wait or all(levels[k] - wait * falls[k] > self.low[k] + _LOW_MARGIN * self.span[k] for k in self.fed)

    def correct_pressure(self, time: float, levels: list[float], gain: float) -> bool:
        """Go a stage up if that raises the pressure, or down if that does. False if nothing changes."""
        stage, before = ceil(self.position), self.settings.copy()
        waiting = self.settings != settings_at(self.station.stages, self.position)
        if gain > 0 and (waiting or stage < self.top):
            if not waiting:
                stage += 1
            self.pressure_override, self.upper_bound = (
                (stage, self.top, time + _PRESSURE_OVERRIDE_TIME),
                max(self.upper_bound, stage),
            )
        elif gain < 0 and stage > max(self.lower_bound, self.station.min_stage):
            self.pressure_override = 0, stage - 1, time + _PRESSURE_OVERRIDE_TIME
        else:
            return False
        self.urgent = True
        self.interventions += 1
        self.apply_policy(time, levels)
        return self.settings != before
