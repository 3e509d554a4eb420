"""One problem made ready for the search: its time slots, prices, limits and penalties."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controllers.evaluation.billing import pump_prices, source_prices
from controllers.slp.level_windows import LevelWindows
from controllers.slp.path_constraints import PathConstraints
from controllers.slp.power_terms import PowerCosts
from controllers.slp.schedule import Schedule
from controllers.slp.simulator_cache import SimulatorCache
from controllers.slp.storage import StorageStates
from domain.actuator import Setting, is_running
from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY, HOUR
from domain.problem import Problem
from domain.state import State
from hydraulics.network import LinkKind
from hydraulics.replay import Replay

METHOD = "slp"
FULL_TOLERANCE = 0.001  # m; a tank this near its top is full
_TICK = 900  # s
_DEARER_WATER = 3  # on the penalties under a demand charge, which the last m3 pays as well as its energy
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
        self.rule_seconds = [*self.level_windows.changes, *(tally.last for tally in self.storage.tallies.stores)]
        edges = np.union1d(self.edges, np.array(self.rule_seconds, np.int64))
        self.edges, self._tariffs = edges, self.prices[self.slot(edges[:-1])]
        self.prices = self._tariffs  # and, once there is a trial, the surcharges of the blocks that it reaches
        self.power_costs.set_slots(edges)
        self._pump_kw = np.nan_to_num(self._duty_power, posinf=0)
        self.constraints = PathConstraints(network, problem)
        self.drift = np.zeros(self.storage.count)  # of the final stores, from a coarse step to the verifying one
        self._set_scale(float(self.storage.worth @ self.storage.ranges) or 1.0)

    def rescale(self, replay: Replay) -> None:
        """Size the token costs and the penalties to what this network spends, at its mean prices."""
        durations, peak = replay.durations, replay.pump_power.sum(axis=1).max()
        water_costs = self.water_cost(np.maximum(replay.source_flows, 0).T, replay.leakage)
        self.prices = self._tariffs + self.power_costs.block_surcharges(replay)
        if replay.pump_running.any():
            self._pump_kw = replay.pump_power.max(axis=0)
        energy = durations @ replay.pump_power @ np.abs(self.prices).mean(axis=0)
        spent = energy + np.abs(water_costs) @ durations + self.problem.prices.peak * peak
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
