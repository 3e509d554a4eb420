"""Keeping the limits on water age, by asking the search for more turnover wherever the water grows too old."""

from dataclasses import replace

import numpy as np

from controllers.evaluation.ranking import rank_key
from controllers.evaluation.rule_checks import RuleCheck
from controllers.evaluation.water_age_checks import check_water_ages, oldest_water, with_age_violations
from controllers.protocol import Controller, Progress
from domain.clock import DAY, HOUR
from domain.plan import Plan
from domain.problem import Problem
from domain.rules import Turnover, WaterAgeLimit
from hydraulics.network import Network

_TIME_SHARES = (0.45, 0.15, 0.15, 0.1)  # of a time limit, for each search; the rest is for the quality runs
_LATER_ROUNDS = 4
_AIM = 0.92  # of a limit
_MOST_GROWTH = 3.0  # of a tank's turnover, from one search to the next
_MATTERS = 0.2  # of a limit; a tank that holds its water for less is not asked for more
_LIVE_CHECK_EVERY = 6 * HOUR
_WELL_UNDER, _EASING = 0.8, 0.9  # a closed loop eases its turnovers by the second, once ages are under the first


class AgeLimitedController:
    """Plans, runs the water quality solver, and plans again. A closed loop leaves that to its next plan."""

    def __init__(self, network: Network, search: Controller) -> None:
        self._network, self._search = network, search
        self._shares: dict[str, float] = {}  # of each tank's full volume, that must flow out in a day
        self._checks: list[RuleCheck] = []
        self._checked: tuple[float, tuple[WaterAgeLimit, ...]] = -np.inf, ()

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        rules, effort = problem.limits.water_ages, problem.effort
        if not rules:
            return self._search.plan(problem, progress)
        if rules != self._checked[1] or not problem.closed_loop:
            self._shares, self._checks, self._checked = {}, [], (-np.inf, rules)
        if problem.closed_loop:
            plan = self._with_turnovers(problem, progress)
            if not 0 <= problem.start - self._checked[0] < _LIVE_CHECK_EVERY:
                self._check(problem, plan)
            return with_age_violations(plan, [replace(c, time=plan.end) for c in self._checks], problem.timezone)
        plans: list[Plan] = []
        for share in _TIME_SHARES:
            rounds = _LATER_ROUNDS if plans and effort.rounds is None and not effort.seconds else effort.rounds
            own = replace(effort, seconds=effort.seconds and share * effort.seconds, rounds=rounds)
            plan = self._with_turnovers(replace(problem, effort=own), None if plans else progress)
            self._check(problem, plan)
            plans.append(with_age_violations(plan, self._checks, problem.timezone))
            if all(check.kept for check in self._checks):
                break
        return min(plans, key=rank_key)

    def _with_turnovers(self, problem: Problem, progress: Progress | None) -> Plan:
        """The turnovers are only a means, so a plan that misses one has broken no rule."""
        added = [
            Turnover(f"for water age at {tank}", tank, share, by_day=False) for tank, share in self._shares.items()
        ]
        limits = replace(problem.limits, turnovers=(*problem.limits.turnovers, *added))
        plan, names = self._search.plan(replace(problem, limits=limits), progress), {rule.name for rule in added}
        return replace(plan, violations=tuple(each for each in plan.violations if each.where not in names))

    def _check(self, problem: Problem, plan: Plan) -> None:
        """Find the ages, and shorten the stay in each tank that may be to blame by what the water is too old."""
        network = self._network
        ages = oldest_water(network, problem, plan)
        self._checks = check_water_ages(network, problem, plan, ages)
        self._checked = problem.start, problem.limits.water_ages
        if all(check.value < _WELL_UNDER * check.limit for check in self._checks):
            self._shares = {tank: _EASING * share for tank, share in self._shares.items()}
        tanks = [tank.id for tank in network.tanks]
        too_old = [
            (node, rule.max_age)
            for rule in problem.limits.water_ages
            for node in rule.nodes or tanks
            if ages.get(node, 0) > rule.max_age
        ]
        for tank in network.tanks:
            volumes = tank.volume(plan.trace.tank_levels[tank.id])
            held = float(np.trapezoid(volumes, plan.trace.times)) / (plan.end - plan.start)
            outflow = float(-np.diff(volumes).clip(None, 0).sum()) / (plan.end - plan.start)
            for node, limit in too_old:
                stay = min(held / max(outflow, 1e-9), ages[tank.id])
                if node == tank.id:
                    wanted = max(stay - (ages[node] - _AIM * limit), stay / _MOST_GROWTH)
                elif stay > _MATTERS * limit and (node not in tanks or ages[tank.id] < ages[node]):
                    wanted = stay * max(_AIM * limit / ages[node], 1 / _MOST_GROWTH)
                else:
                    continue
                share = held / min(wanted, limit) * DAY / float(tank.volume(tank.max_level))
                self._shares[tank.id] = max(self._shares.get(tank.id, 0), share)
