"""Which of two plans is the better."""

from collections.abc import Callable

from domain.clock import HOUR
from domain.plan import Plan, Violation

_HOLD_SEVERITY = 1000
_SUPPLY_SEVERITY = 100  # and as much again for each hour
_LOW_LEVEL_SEVERITY = 10  # and as much again for each metre
_MINOR_SEVERITY = 0.1  # and 1 for each metre


def rank_key(plan: Plan) -> tuple[float, float]:
    """Lower is better: first the severity of its violations, and then its cost."""
    return round(sum(map(_severity, plan.violations)), 2), plan.bill.cost


class BestPlan:
    """Keeps the best of the plans that it is shown, and calls `on_better` with each new best."""

    def __init__(self, on_better: Callable[[Plan], None] | None = None) -> None:
        self.plan: Plan | None = None
        self._on_better = on_better

    def note(self, plan: Plan) -> None:
        if self.plan is None or rank_key(plan) < rank_key(self.plan):
            self.plan = plan
            if self._on_better:
                self._on_better(plan)


def _severity(violation: Violation) -> float:
    """A fixed part for the violation's kind, and a part that grows with its size."""
    size = abs(violation.value - violation.limit)
    match violation.kind:
        case "cut-off" | "hydraulics":
            return _SUPPLY_SEVERITY + _SUPPLY_SEVERITY * size / HOUR
        case "hold":
            return _HOLD_SEVERITY
        case "low-level":
            return _LOW_LEVEL_SEVERITY + _LOW_LEVEL_SEVERITY * size
        case "low-pressure" | "high-pressure" | "high-level" | "end-level":
            return _MINOR_SEVERITY + size
        case "starts":
            return 1 + size / max(violation.limit, 1)
        case _:
            return 1 + size / max(abs(violation.limit), 1e-6)
