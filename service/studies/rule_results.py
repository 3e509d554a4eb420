"""How a run and today's operation fare against each operating rule."""

from dataclasses import dataclass, replace
from typing import Any

from controllers.evaluation.rule_checks import RuleCheck, check_rules
from controllers.evaluation.water_age_checks import check_water_ages, oldest_water
from domain.clock import iso
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.replay import Replay


@dataclass(frozen=True)
class RuleResult:
    """The limits of one rule. A run has no check of a limit that never applies in it."""

    name: str
    run: tuple[RuleCheck, ...]
    today: tuple[RuleCheck, ...]


def all_checks(network: Network, problem: Problem, plan: Plan, replay: Replay, commanded: bool) -> list[RuleCheck]:
    """`commanded` is false for a run under the network file's own controls."""
    plan = plan if commanded else replace(plan, setpoints=())
    ages = check_water_ages(network, problem, plan, oldest_water(network, problem, plan))
    return [*check_rules(network, problem, plan.setpoints, replay), *ages]


def rule_results(problem: Problem, run: list[RuleCheck], today: list[RuleCheck]) -> tuple[RuleResult, ...]:
    return tuple(
        RuleResult(rule.name, *(tuple(check for check in checks if check.rule == rule.name) for checks in (run, today)))
        for rule in problem.limits.rules
    )


def rules_json(results: tuple[RuleResult, ...], timezone: str) -> list[dict[str, Any]]:
    def shown(checks: tuple[RuleCheck, ...]) -> list[dict[str, Any]]:
        return [
            {
                "kind": c.kind,
                "asked": c.asked,
                "reached": c.reached,
                "time": iso(c.time, timezone),
                "kept": bool(c.kept),
            }
            for c in checks
        ]

    return [
        {
            "name": each.name,
            "kept": all(c.kept for c in each.run),
            "checks": shown(each.run),
            "baseline_checks": shown(each.today),
        }
        for each in results
    ]
