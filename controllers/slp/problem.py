"""One problem made ready for the search: its time slots, and the cost and faults of any schedule."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controllers.evaluation.billing import pump_prices, source_prices
from controllers.evaluation.violations import EMPTY_LEVEL, LEVEL_TOLERANCE
from controllers.slp.path_constraints import GRACE, PathConstraints
from controllers.slp.schedule import SHUT, Schedule
from controllers.slp.simulator_cache import SimulatorCache
from controllers.slp.storage import StorageStates
from controllers.verification import judge
from domain.actuator import Setting, is_running
from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY, HOUR
from domain.plan import Plan
from domain.problem import Problem
from domain.state import State
from hydraulics.network import LinkKind
from hydraulics.replay import Replay
from hydraulics.simulator import VERIFY_STEP

METHOD = "slp"
AT_TOP = 0.001  # m; a tank this near its top is full
_SAME_SETTING = 1e-3  # of its span
_DUTY_FAULTS = ("starts", "run-time", "rest-time", "travel", "hold")
# Token costs, as shares of the day's, so that nothing runs or switches for no gain at all.
_IDLING = 1e-4
_SWITCHING = 2e-5
_SWITCHING_LIVE = 4e-4


@dataclass(frozen=True, eq=False)
class Penalties:
    """What a metre past a limit costs, for each store and each group of gauges."""

    stores: Floats
    groups: Floats

    def times(self, stores: np.ndarray | float, groups: np.ndarray | float) -> "Penalties":
        return Penalties(self.stores * stores, self.groups * groups)


class SchedulingProblem:
    def __init__(self, problem: Problem, bench: SimulatorCache) -> None:
        self.problem, self.bench = problem, bench
        self.network = network = bench.network
        self.actuators, self.horizon = problem.actuators, problem.horizon
        self.links = [actuator.link for actuator in problem.actuators]
        self.is_pump = np.array([network.kind_of(link) == LinkKind.PUMP for link in self.links], bool)
        steep = {pump.id for pump in network.pumps if pump.steep}
        self._steep = np.array([link in steep for link in self.links], bool)
        self._runout_flows, self._duty_power = np.reshape([pump.runout for pump in network.pumps], (-1, 2)).T
        self.adjustable = [k for k, one in enumerate(self.actuators) if one.kind != "on-off" and one.high > one.low]
        self.repeats = not problem.closed_loop and problem.horizon <= DAY

        self.hours = self._hours()
        self.edges = self._edges()
        self.prices = (
            pump_prices(network, problem.prices, problem.start + self.edges.astype(float)) / HOUR
        )  # per kW and second
        self.source_prices = source_prices(network, problem.prices)
        self.stores = StorageStates(network, problem, self.prices * HOUR)
        self.gauges = PathConstraints(network, problem)
        self.drift = np.zeros(self.stores.count)  # of the final stores, from a coarse step to the verifying one
        self._set_scale(float(self.stores.worth @ self.stores.ranges) or 1.0)

    def rescale(self, trial: "Trial") -> None:
        """Size the token costs and the penalties to what this network spends, at its mean prices."""
        durations = trial.replay.durations
        energy = durations @ trial.replay.pump_power @ np.abs(self.prices).mean(axis=0)
        spent = energy + np.abs(trial.water_costs) @ durations + self.problem.prices.peak * trial.peak
        self._set_scale(max(float(spent), 0.02 * self.scale))

    def _set_scale(self, day_cost: float) -> None:
        self.scale = day_cost
        self.idling_cost = _IDLING * day_cost / DAY / max(self.is_pump.sum(), 1)
        share = _SWITCHING_LIVE if self.problem.closed_loop else _SWITCHING
        self.switching_cost = share * day_cost * 3 / max(len(self.actuators), 3)
        worth = self.stores.worth
        groups = np.full(len(self.gauges.group_starts), 0.02 * day_cost)
        self.penalties = Penalties(1.5 * worth + 0.5 * worth.mean() if len(worth) else worth, groups)

    @property
    def starts_alone(self) -> Bools:
        """The pumps that must not start in the same second as anything else."""
        return self._steep & self.bench.has_stumbled

    def state(self, schedule: Schedule) -> State:
        levels = zip(self.network.tanks, schedule.start_levels.tolist(), strict=True)
        return replace(self.problem.state, tank_levels={tank.id: level for tank, level in levels})

    def run(self, schedule: Schedule, step: int) -> "Trial":
        began, setpoints = time.monotonic(), schedule.setpoints(self.actuators, self.problem.start)
        replay = (self.bench.true if step == VERIFY_STEP else self.bench.bottomless).replay(
            self.state(schedule),
            setpoints,
            self.horizon,
            self.problem.forecast.mean,
            step=step,
            stops=() if step == VERIFY_STEP else self._last_looks(schedule),
            links=self.gauges.links,
            keep_pressures=True,
            max_steps=self.horizon // step + 2 * len(setpoints) + self.horizon // 10,
        )
        if step == VERIFY_STEP:
            self.bench.learn_from(replay)
        trial = Trial(self, schedule, replay, step, time.monotonic() - began)
        self.bench.has_stumbled |= trial.stumbles
        return trial

    def slot(self, seconds: Ints | int) -> Ints:
        return np.searchsorted(self.edges[1:-1], seconds, "right")

    def factors(self, second: int) -> Floats | None:
        mean, when = self.problem.forecast.mean, self.problem.start + second
        return (
            np.array([mean[zone].at(when) if zone in mean else 1 for zone in self.network.zones.names])
            if mean
            else None
        )

    def charged_power(self, power: Floats, flows: Floats) -> Floats:
        """EPANET lets a pump run off the end of its curve for nothing, as round an open bypass. Real ones do not."""
        return np.where(flows > self._runout_flows, np.maximum(power, self._duty_power), power)

    def water_cost(self, source_flows: Floats, leakage: Floats | float) -> Floats:
        """Per second. Sources run along the first axis."""
        return self.source_prices @ source_flows + self.problem.prices.lost_water * leakage

    def was_running(self, actuator: int) -> bool | None:
        """Whether it ran just before the plan, where that matters and is known."""
        setting = self.problem.state.settings.get(self.links[actuator])
        return is_running(setting) if self.problem.closed_loop and setting is not None else None

    def holds(self, actuator: int) -> list[tuple[int, int, Setting]]:
        """The seconds between which it is held, and at what."""
        start, spans = self.problem.start, []
        for hold in self.problem.limits.holds:
            first, last = (round(min(max(when - start, 0), self.horizon)) for when in (hold.start, hold.end))
            if hold.link == self.links[actuator] and first < last:
                spans.append((first, last, hold.setting))
        return spans

    def _last_looks(self, schedule: Schedule) -> list[int]:
        """Just before demand or a pump changes: pressures are at their extremes there, between coarse steps."""
        ends = np.concatenate(
            [self.hours, *(track.seconds for track, pump in zip(schedule.tracks, self.is_pump, strict=True) if pump)]
        )
        return ((ends - 1) // VERIFY_STEP * VERIFY_STEP).tolist()

    def _hours(self) -> Ints:
        """Times between which demand stays about the same."""
        step = self.network.pattern_step
        offset = self.problem.state.model_second + self.network.pattern_start
        steps = [step] if HOUR / 2 <= step <= HOUR else [HOUR, max(step, HOUR)]
        return np.unique(np.concatenate([[0, self.horizon], *(np.arange(-offset % s, self.horizon, s) for s in steps)]))

    def _edges(self) -> Ints:
        """The hours, cut wherever a price or a hold changes."""
        start, prices = self.problem.start, self.problem.prices
        cuts: list[np.ndarray] = [self.hours]
        cuts += [np.array(hold[:2]) for k in range(len(self.links)) for hold in self.holds(k)]
        cuts += [prices.of(pump.id).changes(start, start + self.horizon) - start for pump in self.network.pumps]
        return np.unique(np.round(np.concatenate(cuts)).astype(np.int64))


class Trial:
    """A schedule, replayed. Faults are in metres: the worst in each slot, for each store or group of gauges."""

    def __init__(
        self, task: SchedulingProblem, schedule: Schedule, replay: Replay, step: int, run_seconds: float
    ) -> None:
        self.task, self.schedule, self.step, self.run_seconds = task, schedule, step, run_seconds
        stores = task.stores
        self.margins = task.gauges.of_replay(replay)
        self.replay = replay = replace(replay, pressures=None)
        self.seconds = replay.seconds
        self.stores, self.rates = stores.of_replay(replay)
        self.water_costs = task.water_cost(np.maximum(replay.source_flows, 0).T, replay.leakage)
        self.deficits = task.gauges.deficits(self.margins)
        self.stumbles = bool(np.isin(self.seconds[:-1][replay.unbalanced], schedule.change_seconds()[1:]).any())

        firsts = self.step_at(task.edges[:-1])
        lowest = np.minimum.reduceat(self.stores[1:], firsts)
        highest = np.maximum.reduceat(self.stores[1:], firsts)
        # A tank that runs dry today may do so again, for no longer. Its floor holds only where it is not dry now.
        may_empty = stores.tolerated_empty > 0
        self.dry = may_empty & (self.stores[:-1] <= stores.bottoms + EMPTY_LEVEL)  # by step
        self.floors = np.where(may_empty & (lowest < stores.floors), -np.inf, stores.floors)  # by slot
        self.drain_rates = np.maximum(-self.rates.min(axis=0, where=may_empty, initial=0) / 2, stores.ranges / DAY)
        too_long = replay.durations @ self.dry - np.minimum(stores.tolerated_empty, task.horizon)
        # It is judged to the second, so at the verifying step the least excess must count.
        least = LEVEL_TOLERANCE * (step == VERIFY_STEP) * (too_long > 0)
        self.dry_gaps = np.where(may_empty, too_long * self.drain_rates + least, 0)
        self.under = np.maximum(self.floors - lowest, 0)
        self.under[0] += np.maximum(self.dry_gaps, 0)
        self.over = np.maximum(highest - stores.ceilings, 0) * ~stores.overflows
        final = self.stores[-1] + task.drift * (step > VERIFY_STEP)
        self.end_gaps = stores.end_targets + stores.periodic @ self.stores[0] - stores.end_rows @ final
        self.slot_deficits = np.maximum.reduceat(self.deficits, firsts)

        prices = task.problem.prices
        self.power = task.charged_power(replay.pump_power, replay.pump_flows)
        energy = pump_prices(task.network, prices, replay.times) * self.power
        self.cost_rates = energy.sum(axis=1) / HOUR + self.water_costs
        self.peak = float(replay.pump_power.sum(axis=1).max())

    @property
    def cost(self) -> float:
        """The bill, with the worth of the water left and the token costs."""
        task, replay, stores, prices = self.task, self.replay, self.task.stores, self.task.problem.prices
        return float(
            (self.cost_rates + task.idling_cost * replay.pump_running.sum(axis=1)) @ replay.durations
            + prices.peak * max(self.peak - prices.peak_paid_kw, 0)
            + stores.end_prices @ np.maximum(self.end_gaps, 0)
            - stores.end_values @ (self.stores[-1] - self.stores[0])
            + task.switching_cost * self._switch_count
        )

    @cached_property
    def plan(self) -> Plan:
        """It is verified only where the trial ran at the verifying step."""
        task = self.task
        problem = replace(task.problem, state=task.state(self.schedule))
        return judge(task.network, problem, self.schedule.setpoints(task.actuators, problem.start), self.replay, METHOD)

    def merit(self, penalties: Penalties) -> float:
        lasting = self.replay.durations @ self.deficits / HOUR
        return self.cost + float(
            penalties.stores @ ((self.under + self.over).sum(axis=0) + self._end_faults)
            + penalties.groups @ (self.slot_deficits.sum(axis=0) + lasting)
        )

    def broken(self) -> tuple[np.ndarray, np.ndarray]:
        """Which stores, and which groups of gauges, are past their limits by more than is tolerated."""
        return self.store_faults > LEVEL_TOLERANCE / 2, self.slot_deficits.max(axis=0) > GRACE

    @property
    def duty_faults(self) -> set[str]:
        """The links whose own settings break a limit. Only a new pattern mends that."""
        return {fault.where for fault in self.plan.violations if fault.kind in _DUTY_FAULTS}

    @property
    def keeps_limits(self) -> bool:
        return not any(part.any() for part in self.broken())

    def may_keep(self, actuator: int) -> bool:
        """Whether a setting that is in force can stand for the rest of the hour, so that it does not follow noise."""
        problem, one = self.task.problem, self.task.actuators[actuator]
        present = problem.state.settings.get(one.link, "")
        if not problem.previous or isinstance(present, str):
            return False
        if abs(self.schedule.tracks[actuator].values[0] - present) > _SAME_SETTING * (one.high - one.low):
            return False
        soon = slice(int(self.task.slot(HOUR)) + 1)
        off_course = (self.under + self.over)[soon].max(initial=0) > LEVEL_TOLERANCE / 2
        return not off_course and self.slot_deficits[soon].max() <= GRACE

    def step_at(self, seconds: Ints | int) -> Ints:
        return np.searchsorted(self.seconds[1:-1], seconds, "right")

    def stores_at(self, seconds: Ints) -> Floats:
        return self._between_steps(self.stores, seconds)

    def levels_at(self, seconds: Ints | int) -> Floats:
        return self._between_steps(self.replay.tank_levels, seconds)

    def brimming(self, second: int) -> Bools:
        """Which tanks are full about now. One with a separate outlet keeps dipping for a step and filling again."""
        first, now, last = self.step_at(np.array([second - self.step, second, second + self.step]))
        at_top = self.replay.tank_levels[first : last + 1] >= self.task.stores.full - AT_TOP
        return at_top[: now - first + 1].any(axis=0) & at_top[now - first :].any(axis=0)

    def file_settings(self, second: int) -> dict[str, Setting]:
        """What the file's controls have the links that are not actuators at."""
        when = self.replay.start + second
        return {point.link: point.setting for point in self.replay.file_setpoints if point.time <= when}

    @cached_property
    def store_faults(self) -> Floats:
        return np.maximum((self.under + self.over).max(axis=0), self._end_faults)

    @cached_property
    def _end_faults(self) -> Floats:
        return np.maximum(self.end_gaps, 0) * (self.task.stores.end_prices == 0)

    def _between_steps(self, values: Floats, seconds: Ints | int) -> Floats:
        steps = self.step_at(seconds)
        share = np.asarray((seconds - self.seconds[steps]) / self.replay.durations[steps])[..., None]
        return values[steps] * (1 - share) + values[steps + 1] * share

    @cached_property
    def _switch_count(self) -> int:
        count = 0
        for k, track in enumerate(self.schedule.tracks):
            running = track.values != SHUT
            count += int(np.count_nonzero(np.diff(running))) + (self.task.was_running(k) == (not running[0]))
        return count
