"""A schedule that has been replayed: its cost, and its violations."""

import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from controllers.evaluation.billing import pump_prices
from controllers.evaluation.violations import EMPTY_LEVEL, LEVEL_TOLERANCE
from controllers.slp.path_constraints import MARGIN_TOLERANCE
from controllers.slp.problem import FULL_TOLERANCE, METHOD, Penalties, SchedulingProblem
from controllers.slp.schedule import SHUT, Schedule
from controllers.verification import judge
from domain.actuator import Setting
from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY, HOUR
from domain.plan import Plan
from domain.rules import Rule
from hydraulics.replay import Replay
from hydraulics.simulator import VERIFY_STEP

_SAME_SETTING = 1e-3  # of its span
_SWITCHING_VIOLATIONS = ("starts", "run-time", "rest-time", "travel", "hold")
_SWITCHING_RULES = ("production", "interlock", "start-gap")
_PRICED_RULES = ("power", "volume", "turnover")
_BROKEN_RULE = 0.1  # of the day's cost, for each priced rule that is past its tolerance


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


def run_trial(scheduling: SchedulingProblem, schedule: Schedule, step: int) -> Trial:
    """Replay a schedule in EPANET.

    Parameters
    ----------
    scheduling
        The scheduling problem.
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
    began, setpoints = time.monotonic(), schedule.setpoints(scheduling.actuators, scheduling.problem.start)
    replay = (scheduling.simulators.exact if step == VERIFY_STEP else scheduling.simulators.bottomless).replay(
        scheduling.state(schedule),
        setpoints,
        scheduling.horizon,
        scheduling.problem.forecast.mean,
        step=step,
        stops=() if step == VERIFY_STEP else _extra_stops(scheduling, schedule),
        links=scheduling.problem.limits.flow_links,
        keep_pressures=True,
        max_steps=scheduling.max_steps(step, len(setpoints)),
    )
    if step == VERIFY_STEP:
        scheduling.simulators.learn_from(replay)
    trial = Trial(scheduling, schedule, replay, step, time.monotonic() - began)
    scheduling.simulators.has_failed_to_converge |= trial.unbalanced_at_switch
    return trial


def _extra_stops(scheduling: SchedulingProblem, schedule: Schedule) -> list[int]:
    """Just before demand or a pump changes: pressures are at their extremes there, between coarse steps."""
    ends = np.concatenate(
        [
            scheduling.hours,
            *(track.seconds for track, pump in zip(schedule.tracks, scheduling.is_pump, strict=True) if pump),
        ]
    )
    return [*((ends - 1) // VERIFY_STEP * VERIFY_STEP).tolist(), *scheduling.rule_seconds]
