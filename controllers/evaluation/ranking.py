"""Which of two plans is the better."""

from domain.clock import HOUR
from domain.plan import Plan, Violation


def rank_key(plan: Plan) -> tuple[float, float]:
    """Lower is better: first the harm of its violations, and then its cost."""
    return round(sum(map(_harm, plan.violations)), 2), plan.bill.cost


def _harm(violation: Violation) -> float:
    """Customers without water come first, and wear on the pumps last."""
    size = abs(violation.value - violation.limit)
    match violation.kind:
        case "cut-off" | "hydraulics":
            return 100 + 100 * size / HOUR
        case "hold":
            return 1000
        case "low-level":
            return 10 + 10 * size
        case "low-pressure" | "high-pressure" | "high-level" | "end-level":
            return 0.1 + size
        case "starts":
            return 1 + size / max(violation.limit, 1)
        case _:
            return 1 + size / max(abs(violation.limit), 1e-6)
