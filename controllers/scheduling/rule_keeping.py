"""What feedback on levels can keep of the operating rules and the month's peaks, with supply coming first."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controllers.evaluation.metering import counts_for, interval_edges, pump_mask
from controllers.evaluation.rule_measures import daily_volumes, level_band
from controllers.scheduling.station_model import StationModel
from controllers.scheduling.station_supervisor import StagePolicy, StationSupervisor
from controllers.scheduling.tank_stations import PumpUnit
from domain.actuator import CLOSED, Setting, is_running
from domain.arrays import Bools, Floats
from domain.clock import DAY
from domain.problem import Problem
from domain.rules import POWER_INTERVAL, VolumeRule
from domain.series import Steps
from domain.window import in_force
from hydraulics.project import HydraulicsError

# Shares of a tank's range.
_WORTH_A_PEAK = 0.25  # under this, its pumps run even if that sets a new peak
_LEVEL_MARGIN, _LEVEL_RECOVERY = 0.02, 0.08  # over a level rule, at which pumps are called and are released

_SAME_PEAK = 1.04  # times a peak; the same pumps draw this much more at other levels
_BRIEF_WAIT = 600  # s for which a start is put off even when its tank is nearly empty


@dataclass
class _PowerLimit:
    pumps: Bools
    during: Steps
    max_kw: float
    other_kw: Steps | None = None
    is_peak: bool = False  # it rises to whatever has had to be drawn


class RuleKeeper:
    """Holds back the pumps that the stations' supervisors would run against a rule, unless their tanks need them.

    An interlock always holds. Least volumes, turnover, water age and the steps of production are not steered for:
    the verifying replay names those that are broken.
    """

    def __init__(self, station_model: StationModel, problem: Problem, supervisors: Sequence[StationSupervisor]) -> None:
        self._model, self._problem, self._supervisors = station_model, problem, supervisors
        limits, state, network = problem.limits, problem.state, station_model.network
        self._power_limits = [*self._caps(), *self._peaks()]
        self._spent = [
            (day.rule.links, day.end)
            for day in daily_volumes(network, problem)
            if isinstance(day.rule, VolumeRule) and day.before >= day.most
        ]
        self._last_start = {
            rule: max((time for pump in rule.pumps for time in state.starts.get(pump, ())), default=-math.inf)
            for rule in limits.start_gaps
        }
        self._changes = {rule: sorted(state.production_changes.get(rule.name, ())) for rule in limits.production}
        self._before: Mapping[str, Setting] = state.settings if problem.closed_loop else {}
        self._time, self._now = problem.start, self._before
        self._powers: dict[frozenset[tuple[str, Setting]], Floats] = {}
        for supervisor in supervisors:
            if limits.level_windows and supervisor.policy and supervisor.station.fills:
                supervisor.policy = self._with_level_rules(supervisor, supervisor.policy)

    @staticmethod
    def is_needed(problem: Problem) -> bool:
        return bool(problem.limits.rules or any(meter.demand_charges for meter in problem.prices.meters))

    def restrain(self, time: float, levels: list[float]) -> None:
        """Change the supervisors' settings where they break a rule. It may be asked again at the same time."""
        if time > self._time:
            self._record()
            self._time = time
        self._hold_production()
        held = {hold.link: hold.setting for hold in self._problem.limits.holds if hold.start <= time + 0.5 < hold.end}
        settings, optional = dict(self._model.min_settings), []
        for supervisor in self._supervisors:
            for unit in supervisor.station.units:
                if is_running(self._model.min_settings[unit.lead]) or unit.lead in held:
                    settings.update({link: held.get(link, supervisor.settings[link]) for link in unit.on})
                elif is_running(supervisor.settings[unit.lead]):
                    optional.append((supervisor, unit))
        optional.sort(key=lambda pair: (not self._needs(pair[0]), self._starts(pair[1].lead), _fill(pair[0], levels)))
        for supervisor, unit in optional:
            tried = settings | {link: supervisor.settings[link] for link in unit.on}
            if self._may_run(supervisor, unit, tried, levels):
                settings = tried
            else:
                supervisor.settings.update(unit.off)
        for limit in (limit for limit in self._power_limits if limit.is_peak and limit.during.at(time)):
            limit.max_kw = max(limit.max_kw, self._drawn(limit, settings, levels))
        self._now = settings

    def _may_run(
        self, supervisor: StationSupervisor, unit: PumpUnit, settings: dict[str, Setting], levels: list[float]
    ) -> bool:
        pump, time, limits = unit.lead, self._time, self._problem.limits

        def running(pumps: tuple[str, ...]) -> list[str]:
            return [each for each in pumps if is_running(settings.get(each, CLOSED))] if pump in pumps else []

        if any(len(running(rule.pumps)) > rule.max_running for rule in limits.interlocks):
            return False
        for rule, last in self._last_start.items():
            too_soon = time - last < rule.min_gap or sum(map(self._starts, running(rule.pumps))) > 1
            can_wait = rule.min_gap <= _BRIEF_WAIT or not supervisor.urgent
            if pump in rule.pumps and self._starts(pump) and too_soon and can_wait:
                return False
        switch = next(switch for switch in supervisor.switches if switch.lead == pump)
        if self._needs(supervisor) or (switch.running and time < switch.since + switch.start_limits.min_run):
            return True
        if any(pump in links and time < until for links, until in self._spent):
            return False
        own = pump_mask(self._model.network, (pump,))
        return not any(
            self._drawn(limit, settings, levels) > limit.max_kw * (_SAME_PEAK if limit.is_peak else 1)
            for limit in self._power_limits
            if limit.pumps @ own and limit.during.at(time)
            if not limit.is_peak or _fill(supervisor, levels) > _WORTH_A_PEAK
        )

    def _hold_production(self) -> None:
        for rule, changes in self._changes.items():
            recent = [time for time in changes if time > self._time - DAY]
            spent = rule.max_changes_per_day is not None and len(recent) >= rule.max_changes_per_day
            if not (spent or (recent and self._time - recent[-1] < rule.min_gap)):
                continue
            for supervisor in (each for each in self._supervisors if not (each.urgent or self._needs(each))):
                for unit in (unit for unit in supervisor.station.units if unit.lead in rule.links):
                    supervisor.settings.update({link: self._before[link] for link in unit.on if link in self._before})

    def _record(self) -> None:
        """Note the starts and the changes of the last decision."""
        for rule in self._last_start:
            if any(is_running(self._now.get(pump, CLOSED)) and self._starts(pump) for pump in rule.pumps):
                self._last_start[rule] = self._time
        for works, changes in self._changes.items():
            if any(
                link in self._now and self._before.get(link, self._now[link]) != self._now[link] for link in works.links
            ):
                changes.append(self._time)
        self._before = self._now

    def _starts(self, pump: str) -> bool:
        """Whether running it now would be a start."""
        return pump in self._before and not is_running(self._before[pump])

    def _needs(self, supervisor: StationSupervisor) -> bool:
        lowest, _, until = supervisor.pressure_override
        return supervisor.lower_bound > 0 or (lowest > 0 and self._time < until)

    def _drawn(self, limit: _PowerLimit, settings: dict[str, Setting], levels: list[float]) -> float:
        """In kW, from one snapshot of each combination of settings."""
        if (key := frozenset(settings.items())) not in self._powers:
            second = self._problem.state.model_second + round(self._time - self._problem.start)
            try:
                self._powers[key] = self._model.simulator.snapshot(second, np.array(levels), settings).pump_power
            except HydraulicsError:
                self._powers[key] = np.zeros(len(limit.pumps))
        return float(self._powers[key] @ limit.pumps + (limit.other_kw.at(self._time) if limit.other_kw else 0))

    def _caps(self) -> Iterator[_PowerLimit]:
        problem = self._problem
        starts = interval_edges(problem.start, problem.start + problem.horizon, POWER_INTERVAL)
        for cap in problem.limits.power_caps:
            during = Steps(starts, cap.covers(starts, problem.timezone).astype(float))
            yield _PowerLimit(pump_mask(self._model.network, cap.pumps), during, cap.max_kw)

    def _peaks(self) -> Iterator[_PowerLimit]:
        """Only a closed loop knows what the month has paid for."""
        problem = self._problem
        for meter in problem.prices.meters if problem.closed_loop else ():
            starts = interval_edges(problem.start, problem.start + problem.horizon, meter.terms.interval, meter.origin)
            pumps = pump_mask(self._model.network, meter.terms.pumps)
            for charge in (charge for charge in meter.demand_charges if charge.rate.price > 0):
                during = Steps(starts, counts_for(charge, starts).astype(float))
                yield _PowerLimit(pumps, during, max(charge.paid_kw, charge.rate.above_kw), meter.other_kw, True)

    def _with_level_rules(self, supervisor: StationSupervisor, policy: StagePolicy) -> StagePolicy:
        """The policy, overruled in time for the station's tank to reach each level that a rule asks of it."""
        problem, k = self._problem, supervisor.station.tank
        assert k is not None
        tank, span, spells = self._model.network.tanks[k], supervisor.span[k], []
        for rule in (rule for rule in problem.limits.level_windows if tank.id in rule.tanks):
            during = in_force((rule.window,), problem.start, problem.start + problem.horizon, problem.timezone)
            times, band = [*during.times.tolist(), math.inf], level_band(rule, tank.min_level, tank.max_level)
            spells += [(times[n], times[n + 1], *band) for n in np.flatnonzero(during.values)]
        rise, fall, called = supervisor.refills[k], max(-supervisor.rates[0][k] / 2, 0), False

        def ruled(time: float, levels: list[float], position: float) -> float:
            nonlocal called
            ahead = [(max(first - time, 0), low, high) for first, last, low, high in spells if time < last]
            floor = max((low - rise * wait for wait, low, _ in ahead), default=-math.inf)
            ceiling = min((high + fall * wait for wait, _, high in ahead), default=math.inf)
            called = levels[k] < floor + span * (_LEVEL_RECOVERY if called else _LEVEL_MARGIN)
            if called:
                return supervisor.top
            too_high = levels[k] > ceiling - span * (_LEVEL_MARGIN if position else _LEVEL_RECOVERY)
            return 0 if too_high else policy(time, levels, position)

        return ruled


def _fill(supervisor: StationSupervisor, levels: list[float]) -> float:
    """The share of its range that the emptiest of a station's tanks holds."""
    return min(((levels[k] - supervisor.low[k]) / supervisor.span[k] for k in supervisor.fed), default=1.0)
