"""One problem made ready for the search: its time slots, and the cost and violations of any schedule."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controllers.evaluation.billing import pump_prices, source_prices
from controllers.evaluation.violations import EMPTY_LEVEL, LEVEL_TOLERANCE
from controllers.slp.level_windows import LevelWindows
from controllers.slp.path_constraints import MARGIN_TOLERANCE, PathConstraints
from controllers.slp.power_terms import PowerCosts
from controllers.slp.schedule import SHUT, Schedule
from controllers.slp.simulator_cache import SimulatorCache
from controllers.slp.storage import StorageStates
from controllers.verification import judge
from domain.actuator import Setting, is_running
from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY, HOUR
from domain.plan import Plan
from domain.problem import Problem
from domain.rules import Rule
from domain.state import State
from hydraulics.network import LinkKind
from hydraulics.replay import Replay
from hydraulics.simulator import VERIFY_STEP

METHOD = "slp"
FULL_TOLERANCE = 0.001  # m; a tank this near its top is full
_SAME_SETTING = 1e-3  # of its span
_SWITCHING_VIOLATIONS = ("starts", "run-time", "rest-time", "travel", "hold")
_SWITCHING_RULES = ("production", "interlock", "start-gap")
_PRICED_RULES = ("power", "volume", "turnover")
_TICK = 900  # s
_DEARER_WATER = 3  # on the penalties under a demand charge, which the last m3 pays as well as its energy
_BROKEN_RULE = 0.1  # of the day's cost, for each priced rule that is past its tolerance
# Token costs, as shares of the day's, so that nothing runs or switches for no gain at all.
_IDLING = 1e-4
_SWITCHING = 2e-5
_SWITCHING_LIVE = 4e-4
_CHATTER_STEP = 10  # s; the mean step of a run under which it counts as chattering
_MIN_RESCALE = 0.02  # of the former scale
_PATH_PENALTY = 0.02  # of the day's cost, for each metre


@dataclass(frozen=True, eq=False)
class Penalties:
    """What a metre past a limit costs, for each store and each constraint group."""

    stores: Floats
    constraint_groups: Floats

    def times(self, stores: np.ndarray | float, groups: np.ndarray | float) -> "Penalties":
        return Penalties(self.stores * stores, self.constraint_groups * groups)


class SchedulingProblem:
    """A problem made ready for the search. Times are whole seconds from the start of the plan.

    `hours` bound the periods of steady demand, and `edges` the slots, in which prices and holds are steady too.
    `scale` is the day's cost, of which tolerances and token costs are shares. Until it is `thorough`, the search
    trades precision for speed.

    Parameters
    ----------
    problem
        The problem to solve.
    simulators
        The open EPANET models of its network.
    """

    def __init__(self, problem: Problem, simulators: SimulatorCache) -> None:
        self.problem, self.simulators = problem, simulators
        self.network = network = simulators.network
        self.actuators, self.horizon = problem.actuators, problem.horizon
        self.links = [actuator.link for actuator in problem.actuators]
        self.is_pump = np.array([network.kind_of(link) == LinkKind.PUMP for link in self.links], bool)
        steep = {pump.id for pump in network.pumps if pump.steep}
        self._steep = np.array([link in steep for link in self.links], bool)
        self._runout_flows, self._duty_power = np.reshape([pump.runout for pump in network.pumps], (-1, 2)).T
        self.adjustable = [k for k, one in enumerate(self.actuators) if one.kind != "on-off" and one.high > one.low]
        self.repeats = not problem.closed_loop and problem.horizon <= DAY

        self.allows_chatter = self.thorough = False
        self._factors: dict[int, Floats] = {}

        self.hours = self._hours()
        self.power_costs = PowerCosts(network, problem)
        self.edges = self._edges()
        # (slots, pumps), per kW and second
        self.prices = pump_prices(network, problem.prices, problem.start + self.edges.astype(float)) / HOUR
        self.source_prices = source_prices(network, problem.prices)
        self.storage = StorageStates(network, problem, self.prices * HOUR)
        self.level_windows = LevelWindows(network, problem, self.storage)
        self._rule_seconds = [*self.level_windows.changes, *(tally.last for tally in self.storage.tallies.stores)]
        edges = np.union1d(self.edges, np.array(self._rule_seconds, np.int64))
        self.edges, self._tariffs = edges, self.prices[self.slot(edges[:-1])]
        self.prices = self._tariffs  # and, once there is a trial, the surcharges of the blocks that it reaches
        self.power_costs.set_slots(edges)
        self._pump_kw = np.nan_to_num(self._duty_power, posinf=0)
        self.constraints = PathConstraints(network, problem)
        self.drift = np.zeros(self.storage.count)  # of the final stores, from a coarse step to the verifying one
        self._set_scale(float(self.storage.worth @ self.storage.ranges) or 1.0)

    def rescale(self, trial: "Trial") -> None:
        """Size the token costs and the penalties to what this network spends, at its mean prices."""
        durations = trial.replay.durations
        self.prices = self._tariffs + self.power_costs.block_surcharges(trial.replay)
        if trial.replay.pump_running.any():
            self._pump_kw = trial.replay.pump_power.max(axis=0)
        energy = durations @ trial.replay.pump_power @ np.abs(self.prices).mean(axis=0)
        spent = energy + np.abs(trial.water_costs) @ durations + self.problem.prices.peak * trial.peak
        self._set_scale(max(float(spent), _MIN_RESCALE * self.scale))

    def _set_scale(self, day_cost: float) -> None:
        self.scale = day_cost
        self.idling_cost = _IDLING * day_cost / DAY / max(self.is_pump.sum(), 1)
        share = _SWITCHING_LIVE if self.problem.closed_loop else _SWITCHING
        self.switching_cost = share * day_cost * 3 / max(len(self.actuators), 3)
        # A month's demand charge can be worth many days of energy, and no limit may be traded for it.
        self.stakes = 1 + self.power_costs.dearest_start(self._pump_kw) / day_cost
        self.power_costs.price_caps(day_cost * self.stakes, self._pump_kw)
        self.storage.price_tallies(self.stakes)
        worth = self.storage.worth * self.stakes
        typical = worth[: self.storage.first_tally].mean() if self.storage.first_tally else 0.0
        groups = np.full(len(self.constraints.group_starts), _PATH_PENALTY * day_cost * self.stakes)
        self.penalties = Penalties(1.5 * worth + 0.5 * typical, groups)
        if self.stakes > 1:
            self.penalties = self.penalties.times(_DEARER_WATER, _DEARER_WATER)

    @cached_property
    def ticks(self) -> Ints:
        """The slots, cut into the quarter hours or less for which a pattern chooses modes."""
        counts = np.ceil(np.diff(self.edges) / _TICK).astype(int)
        parts = [
            np.linspace(a, b, n, endpoint=False) for a, b, n in zip(self.edges, self.edges[1:], counts, strict=False)
        ]
        return np.round(np.concatenate([*parts, [self.horizon]])).astype(np.int64)

    @cached_property
    def steady(self) -> set[int]:
        """The actuators whose changes of setting a rule counts or spaces."""
        rules = [
            rule for rule in self.problem.limits.production if rule.min_gap or rule.max_changes_per_day is not None
        ]
        return {k for k, link in enumerate(self.links) if any(link in rule.links for rule in rules)}

    @property
    def starts_alone(self) -> Bools:
        """The pumps that must not start in the same second as anything else."""
        return self._steep & self.simulators.has_failed_to_converge

    def state(self, schedule: Schedule) -> State:
        levels = zip(self.network.tanks, schedule.start_levels.tolist(), strict=True)
        return replace(self.problem.state, tank_levels={tank.id: level for tank, level in levels})

    def run(self, schedule: Schedule, step: int) -> "Trial":
        """Replay a schedule in EPANET.

        Parameters
        ----------
        schedule
            The schedule.
        step
            The hydraulic time step, in s. `VERIFY_STEP` selects the exact model, and any other the one whose tanks
            have no floor.

        Returns
        -------
        Trial
            The replay, with its cost and violations.
        """
        began, setpoints = time.monotonic(), schedule.setpoints(self.actuators, self.problem.start)
        replay = (self.simulators.exact if step == VERIFY_STEP else self.simulators.bottomless).replay(
            self.state(schedule),
            setpoints,
            self.horizon,
            self.problem.forecast.mean,
            step=step,
            stops=() if step == VERIFY_STEP else self._extra_stops(schedule),
            links=self.problem.limits.flow_links,
            keep_pressures=True,
            max_steps=self.max_steps(step, len(setpoints)),
        )
        if step == VERIFY_STEP:
            self.simulators.learn_from(replay)
        trial = Trial(self, schedule, replay, step, time.monotonic() - began)
        self.simulators.has_failed_to_converge |= trial.unbalanced_at_switch
        return trial

    def max_steps(self, step: int, commands: int = 0) -> int | None:
        """Full tanks can chop a run into steps of a second. Such a schedule is rejected, while others may serve."""
        return None if self.allows_chatter else self.horizon // step + 2 * commands + self.horizon // _CHATTER_STEP

    def slot(self, seconds: Ints | int) -> Ints:
        return np.searchsorted(self.edges[1:-1], seconds, "right")

    def factors(self, second: int) -> Floats | None:
        """Each zone's forecast demand multiplier at this second, or None where there is no forecast."""
        mean, when = self.problem.forecast.mean, self.problem.start + second
        if mean and second not in self._factors:
            zones = self.network.zones.names
            self._factors[second] = np.array([mean[zone].at(when) if zone in mean else 1 for zone in zones])
        return self._factors.get(second)

    def charged_power(self, power: Floats, flows: Floats) -> Floats:
        """EPANET lets a pump run off the end of its curve for nothing, as round an open bypass. Real ones do not."""
        return np.where(flows > self._runout_flows, np.maximum(power, self._duty_power), power)

    def water_cost(self, source_flows: Floats, leakage: Floats | float) -> Floats:
        """Compute the cost of the water that is drawn and lost.

        Parameters
        ----------
        source_flows : ndarray, shape (sources, ...)
            The flow from each source, in m3/s.
        leakage : ndarray, shape (...)
            The total leakage, in m3/s.

        Returns
        -------
        ndarray, shape (...)
            The cost per second.
        """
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

    def _extra_stops(self, schedule: Schedule) -> list[int]:
        """Just before demand or a pump changes: pressures are at their extremes there, between coarse steps."""
        ends = np.concatenate(
            [self.hours, *(track.seconds for track, pump in zip(schedule.tracks, self.is_pump, strict=True) if pump)]
        )
        return [*((ends - 1) // VERIFY_STEP * VERIFY_STEP).tolist(), *self._rule_seconds]

    def _hours(self) -> Ints:
        """Times between which demand stays about the same."""
        step = self.network.pattern_step
        offset = self.problem.state.model_second + self.network.pattern_start
        steps = [step] if HOUR / 2 <= step <= HOUR else [HOUR, max(step, HOUR)]
        return np.unique(np.concatenate([[0, self.horizon], *(np.arange(-offset % s, self.horizon, s) for s in steps)]))

    def _edges(self) -> Ints:
        """The hours, cut wherever a price, a hold, a demand charge or a cap changes."""
        start, prices = self.problem.start, self.problem.prices
        cuts: list[np.ndarray] = [self.hours, *(term.changes for term in self.power_costs.terms)]
        cuts += [np.array(hold[:2]) for k in range(len(self.links)) for hold in self.holds(k)]
        cuts += [prices.of(pump.id).changes(start, start + self.horizon) - start for pump in self.network.pumps]
        return np.unique(np.round(np.concatenate(cuts)).astype(np.int64))


class Trial:
    """A replayed schedule, with its cost and its violations in metres.

    `stores` (steps + 1, stores) is in m and `rates` (steps, stores) in m/s. `margins` is (steps, constraints) and
    `deficits` (steps, constraint groups). `under` and `over` (slots, stores) and `slot_deficits` (slots, constraint
    groups) hold the worst violation in each slot. `end_gaps` (stores,) is positive where a row of the end rule is
    not met.
    """

    def __init__(
        self, scheduling: SchedulingProblem, schedule: Schedule, replay: Replay, step: int, run_seconds: float
    ) -> None:
        self.scheduling, self.schedule, self.step, self.run_seconds = scheduling, schedule, step, run_seconds
        storage = scheduling.storage
        self.margins = scheduling.constraints.of_replay(replay)
        self.replay = replay = replace(replay, pressures=None)
        self.seconds = replay.seconds
        self.stores, self.rates = storage.of_replay(replay)
        self.water_costs = scheduling.water_cost(np.maximum(replay.source_flows, 0).T, replay.leakage)
        self.deficits = scheduling.constraints.deficits(self.margins)
        self.unbalanced_at_switch = bool(
            np.isin(self.seconds[:-1][replay.unbalanced], schedule.change_seconds()[1:]).any()
        )

        firsts = self.step_at(scheduling.edges[:-1])
        lowest = np.minimum.reduceat(self.stores[1:], firsts)
        highest = np.maximum.reduceat(self.stores[1:], firsts)
        # A tank that runs dry today may do so again, for no longer. Its floor holds only where it is not dry now.
        may_empty = storage.tolerated_empty > 0
        self.dry = may_empty & (self.stores[:-1] <= storage.bottoms + EMPTY_LEVEL)  # by step
        self.floors = np.where(may_empty & (lowest < storage.floors), -np.inf, storage.floors)  # by slot
        self.drain_rates = np.maximum(-self.rates.min(axis=0, where=may_empty, initial=0) / 2, storage.ranges / DAY)
        too_long = replay.durations @ self.dry - np.minimum(storage.tolerated_empty, scheduling.horizon)
        # It is judged to the second, so at the verifying step the least excess must count.
        least = np.where(too_long > 0, LEVEL_TOLERANCE if step == VERIFY_STEP else 0.0, 0.0)
        self.dry_gaps = np.where(may_empty, too_long * self.drain_rates + least, 0)
        self.under = np.maximum(self.floors - lowest, 0)
        self.under[0] += np.maximum(self.dry_gaps, 0)
        self.over = np.maximum(highest - storage.ceilings, 0) * ~storage.overflows
        if windows := scheduling.level_windows:
            short = windows.floors(-np.inf, self.seconds[1:]) - self.stores[1:]
            excess = self.stores[1:] - windows.ceilings(np.inf, self.seconds[1:])
            self.under = np.maximum(self.under, np.maximum.reduceat(short, firsts))
            self.over = np.maximum(self.over, np.maximum.reduceat(excess, firsts))
        final = self.stores[-1] + scheduling.drift if step > VERIFY_STEP else self.stores[-1]
        self.end_gaps = storage.end_targets + storage.periodic @ self.stores[0] - storage.end_rows @ final
        self.slot_deficits = np.maximum.reduceat(self.deficits, firsts)

        prices = scheduling.problem.prices
        self.power = scheduling.charged_power(replay.pump_power, replay.pump_flows)
        energy = pump_prices(scheduling.network, prices, replay.times) * self.power
        self.cost_rates = energy.sum(axis=1) / HOUR + self.water_costs
        self.cost_rates += scheduling.power_costs.export_loss(scheduling.slot(self.seconds[:-1]), self.power)
        self.mean_power = [term.means(self.seconds, replay.pump_power) for term in scheduling.power_costs.terms]
        self.peak = float(replay.pump_power.sum(axis=1).max())

    @property
    def cost(self) -> float:
        """The bill, with the worth of the water left, the token costs, and the prices of the caps and volume rules."""
        scheduling, replay, storage, prices = (
            self.scheduling,
            self.replay,
            self.scheduling.storage,
            self.scheduling.problem.prices,
        )
        return float(
            (self.cost_rates + scheduling.idling_cost * replay.pump_running.sum(axis=1)) @ replay.durations
            + prices.peak * max(self.peak - prices.peak_paid_kw, 0)
            + scheduling.power_costs.cost(replay, self.mean_power)
            + storage.end_prices @ np.maximum(self.end_gaps, 0)
            - storage.end_values @ (self.stores[-1] - self.stores[0])
            + scheduling.switching_cost * self._switch_count
        )

    @cached_property
    def plan(self) -> Plan:
        """It is verified only where the trial ran at the verifying step."""
        scheduling = self.scheduling
        problem = replace(scheduling.problem, state=scheduling.state(self.schedule))
        return judge(
            scheduling.network,
            problem,
            self.schedule.setpoints(scheduling.actuators, problem.start),
            self.replay,
            METHOD,
        )

    def merit(self, penalties: Penalties) -> float:
        """Compute the exact penalty function: the cost plus the weighted violations.

        Each slot's worst violation counts, and so does the end rule's. A path constraint's violation is also
        integrated over time, in metre hours.

        Parameters
        ----------
        penalties
            The weights of the exact penalty.

        Returns
        -------
        float
            The merit, in the currency of the prices. Lower is better.
        """
        lasting = self.replay.durations @ self.deficits / HOUR
        return self.cost + float(
            penalties.stores @ ((self.under + self.over).sum(axis=0) + self._end_violations)
            + penalties.constraint_groups @ (self.slot_deficits.sum(axis=0) + lasting)
        )

    def violated(self) -> tuple[np.ndarray, np.ndarray]:
        """Which stores, and which constraint groups, are past their limits by more than is tolerated."""
        return self.store_violations > LEVEL_TOLERANCE / 2, self.slot_deficits.max(axis=0) > MARGIN_TOLERANCE

    @property
    def switching_violations(self) -> set[str]:
        """The links whose own settings break a limit. Only a new pattern repairs that."""
        own = {violation.where for violation in self.plan.violations if violation.kind in _SWITCHING_VIOLATIONS}
        return own | self._links_of(self._broken(_SWITCHING_RULES))

    @property
    def rule_penalty(self) -> float:
        """A fixed cost for each cap or volume rule that it breaks, however slightly."""
        return _BROKEN_RULE * self.scheduling.scale * self.scheduling.stakes * len(self._broken(_PRICED_RULES))

    @property
    def links_past_rules(self) -> set[str]:
        """Those that count towards a cap or a volume rule that it breaks."""
        return self._links_of(self._broken(_PRICED_RULES))

    def _broken(self, kinds: tuple[str, ...]) -> list[Rule]:
        rules = self.scheduling.problem.limits.rules
        return [rule for rule in rules if any(v.kind in kinds and v.where == rule.name for v in self.plan.violations)]

    @staticmethod
    def _links_of(rules: list[Rule]) -> set[str]:
        return {link for rule in rules for link in getattr(rule, "pumps", None) or getattr(rule, "links", ())}

    @property
    def keeps_limits(self) -> bool:
        return not any(part.any() for part in self.violated()) and not self._broken(_PRICED_RULES)

    def may_keep(self, actuator: int) -> bool:
        """Whether a setting that is in force can stand for the rest of the hour, so that it does not follow noise."""
        problem, one = self.scheduling.problem, self.scheduling.actuators[actuator]
        present = problem.state.settings.get(one.link, "")
        if not problem.previous or isinstance(present, str):
            return False
        if abs(self.schedule.tracks[actuator].values[0] - present) > _SAME_SETTING * (one.high - one.low):
            return False
        soon = slice(int(self.scheduling.slot(HOUR)) + 1)
        levels_violated = (self.under + self.over)[soon].max(initial=0) > LEVEL_TOLERANCE / 2
        return not levels_violated and self.slot_deficits[soon].max() <= MARGIN_TOLERANCE

    def step_at(self, seconds: Ints | int) -> Ints:
        return np.searchsorted(self.seconds[1:-1], seconds, "right")

    def stores_at(self, seconds: Ints) -> Floats:
        return self._between_steps(self.stores, seconds)

    def levels_at(self, seconds: Ints | int) -> Floats:
        return self._between_steps(self.replay.tank_levels, seconds)

    def saturated(self, second: int) -> Bools:
        """Which tanks are full about now. One with a separate outlet keeps dipping for a step and filling again."""
        first, now, last = self.step_at(np.array([second - self.step, second, second + self.step]))
        at_top = self.replay.tank_levels[first : last + 1] >= self.scheduling.storage.full - FULL_TOLERANCE
        return at_top[: now - first + 1].any(axis=0) & at_top[now - first :].any(axis=0)

    def file_settings(self, second: int) -> dict[str, Setting]:
        """What the file's controls have the links that are not actuators at."""
        when = self.replay.start + second
        return {point.link: point.setting for point in self.replay.file_setpoints if point.time <= when}

    @cached_property
    def store_violations(self) -> Floats:
        return np.maximum((self.under + self.over).max(axis=0), self._end_violations)

    @cached_property
    def _end_violations(self) -> Floats:
        return np.maximum(self.end_gaps, 0) * (self.scheduling.storage.end_prices == 0)

    def _between_steps(self, values: Floats, seconds: Ints | int) -> Floats:
        steps = self.step_at(seconds)
        share = np.asarray((seconds - self.seconds[steps]) / self.replay.durations[steps])[..., None]
        return values[steps] * (1 - share) + values[steps + 1] * share

    @cached_property
    def _switch_count(self) -> int:
        count = 0
        for k, track in enumerate(self.schedule.tracks):
            running = track.values != SHUT
            count += int(np.count_nonzero(np.diff(running)))
            if self.scheduling.was_running(k) == (not running[0]):  # it switches as the plan begins
                count += 1
        return count
