"""When a closed loop looks for a new pattern. In between it only retimes the last plan, which does not dither."""

import math
from collections.abc import Iterable

from controllers.slp.problem import METHOD
from domain.actuator import Setting
from domain.clock import HOUR
from domain.plan import Plan, Violation
from domain.problem import Problem

_FIRST_ROUNDS = 4
_NEW_PATTERN_EVERY = 6 * HOUR
_RETRY_AFTER = 3 * HOUR  # a search that could not keep some limit

Fault = tuple[str, str]  # a violation's kind, and its place


def faults(violations: Iterable[Violation]) -> frozenset[Fault]:
    """Pressures count as one place, since the worst nodes of a zone change from plan to plan."""
    return frozenset((one.kind, "" if "pressure" in one.kind else one.where) for one in violations)


class ReplanningPolicy:
    """Remembers when patterns were last searched for, and which limits that search could not keep."""

    def __init__(self) -> None:
        self._pattern_time = self._failure_time = -math.inf
        self._held: set[tuple[str, Setting]] = set()
        self._unrepaired: frozenset[Fault] = frozenset()

    def rounds(self, problem: Problem) -> int:
        """The number of new patterns that are due in this cycle."""
        held = {(hold.link, hold.setting) for hold in problem.limits.holds}
        if problem.previous and held == self._held:
            if 0 <= problem.start - self._pattern_time < _NEW_PATTERN_EVERY:
                return 0
        else:
            self._unrepaired = frozenset()
        self._pattern_time, self._held = problem.start, held
        return 1 if problem.previous and problem.previous.method == METHOD else _FIRST_ROUNDS

    def unrepaired(self, problem: Problem) -> frozenset[Fault]:
        """The faults that a recent search failed to repair, and that are not yet worth another."""
        return self._unrepaired if 0 <= problem.start - self._failure_time < _RETRY_AFTER else frozenset()

    def record(self, problem: Problem, plan: Plan) -> None:
        """Note what this cycle's best plan still breaks."""
        left = faults(plan.violations)
        if not left:
            self._unrepaired = left
        elif not left <= (known := self.unrepaired(problem)):
            self._failure_time, self._unrepaired = problem.start, left | known
