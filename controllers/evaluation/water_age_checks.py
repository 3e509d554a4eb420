"""Checking a plan against the limits on water age, which takes a run of EPANET's water quality solver."""

from dataclasses import replace

import numpy as np

from controllers.evaluation.rule_checks import RuleCheck
from domain.clock import DAY, HOUR
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.water_age import settled_water_ages

_SETTLING = 4  # times the greatest limit; a mixed tank whose age settles at the limit is then within 2% of it


def oldest_water(network: Network, problem: Problem, plan: Plan) -> dict[str, float]:
    """The greatest age in s at each tank and each node with a limit, if the plan's whole days were repeated."""
    rules = problem.limits.water_ages
    nodes = [*dict.fromkeys([*(tank.id for tank in network.tanks), *(node for rule in rules for node in rule.nodes)])]
    days = np.arange(plan.start, plan.end - DAY + 1, DAY)
    if not (rules and nodes and len(days)):
        return {}
    levels = np.array([np.interp(days, plan.trace.times, plan.trace.tank_levels[tank.id]) for tank in network.tanks])
    seconds = _SETTLING * max(rule.max_age for rule in rules)
    state = replace(problem.state, time=plan.start)
    ages = settled_water_ages(
        network, problem.actuators, state, plan.setpoints, levels.reshape(-1, len(days)).T, nodes, seconds
    )
    return dict(zip(nodes, (ages * HOUR).tolist(), strict=True))


def check_water_ages(network: Network, problem: Problem, plan: Plan, ages: dict[str, float]) -> list[RuleCheck]:
    """Each limit against the oldest of its nodes, from `oldest_water`."""
    checks = []
    for rule in problem.limits.water_ages if ages else ():
        if nodes := rule.nodes or [tank.id for tank in network.tanks]:
            node = max(nodes, key=ages.__getitem__)
            words = f"at most {rule.max_age / HOUR:.0f} h", f"water {ages[node] / HOUR:.0f} h old at {node}"
            kept = ages[node] <= rule.max_age
            checks.append(RuleCheck("water-age", rule.name, plan.end, ages[node], rule.max_age, kept, *words))
    return checks


def with_age_violations(plan: Plan, checks: list[RuleCheck], timezone: str) -> Plan:
    others = (violation for violation in plan.violations if violation.kind != "water-age")
    return replace(plan, violations=(*others, *(check.violation(timezone) for check in checks if not check.kept)))
