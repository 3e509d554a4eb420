"""What one cycle hands from each of its steps to the next."""

from dataclasses import dataclass

from domain.actuator import Setpoint
from domain.limits import Limits
from domain.problem import Problem
from service.control.planning.cycle_timing import TimeBudget
from service.control.records.status import IssuedPlan


@dataclass(frozen=True)
class CycleStart:
    began: float  # `time.monotonic()`
    budget: TimeBudget  # its `lead` includes the delay of commands
    underway: list[Setpoint]  # what the plant will be told until a new plan takes over


@dataclass(frozen=True)
class PlanningCase:
    """A cycle's problem, with all else that its plans are judged by."""

    problem: Problem
    limits: Limits  # the problem's, without margins or faults
    last: IssuedPlan | None  # the plan that has been carried out, whose rest may stand in for a new one
    unobservable: str | None  # why no plan can be trusted, where a tank's level is not known
    handed_back: str | None  # why no plan can be carried out, where every station is with its PLC
    unwritable: frozenset[str]  # links that take no command from the service, but that the PLC can still work

    @property
    def links(self) -> frozenset[str]:
        """Those that its plans are free to command."""
        return frozenset(actuator.link for actuator in self.problem.actuators)
