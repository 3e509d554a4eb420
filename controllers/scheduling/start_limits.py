"""When a pump may next start or stop."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Self

from domain.actuator import CLOSED, is_running
from domain.clock import DAY
from domain.problem import Problem

_PACE = 1.5  # 1 would space starts evenly; more lets them bunch


@dataclass(frozen=True)
class StartLimits:
    """The start, run and rest limits of links that switch together, and their past at the start of a plan."""

    most_starts: int | None
    min_run: float
    min_rest: float
    past_starts: tuple[float, ...]
    running: bool
    switched_at: float
    first_day: float | None  # where starts count by the plan's days, not over any 24 hours

    @classmethod
    def of(cls, problem: Problem, pumps: Sequence[str]) -> Self:
        """The strictest limits among `pumps`. Outside a closed loop there is no past, and they count as stopped."""
        limits, state = problem.limits, problem.state
        actuators = [actuator for actuator in problem.actuators if actuator.link in pumps]
        counts = [most for pump in actuators if (most := limits.starts_for(pump)) is not None]
        past = pumps if problem.closed_loop else ()
        return cls(
            most_starts=min(counts, default=None),
            min_run=max(map(limits.run_for, actuators), default=0.0),
            min_rest=max(map(limits.rest_for, actuators), default=0.0),
            past_starts=tuple(sorted({time for pump in past for time in state.starts.get(pump, ())})),
            running=any(is_running(state.settings.get(pump, CLOSED)) for pump in past),
            switched_at=max((state.switched_at.get(pump, -inf) for pump in past), default=-inf),
            first_day=None if problem.closed_loop else problem.start,
        )

    def next_start(self, starts: Sequence[float], stopped_at: float, paced: bool = True) -> float:
        """The earliest start after `starts`, which are in order and include the past ones.

        A closed loop that spent its starts in a burst would have none for the rest of the day. So `paced` also keeps
        each start some way from the last few: with six a day, the wait for the next is never over six hours.
        """
        rested, most = stopped_at + self.min_rest, self.most_starts
        if most is None:
            return rested
        if most == 0:
            return inf
        if self.first_day is not None:
            spent = len(starts) >= most
            return max(rested, starts[-most] + DAY - (starts[-most] - self.first_day) % DAY) if spent else rested
        backs = range(1 if paced else most, min(most, len(starts)) + 1)
        # The extra minute allows for a start that the plant records a little late.
        return max([rested, *(starts[-back] + round(DAY * (back / most) ** _PACE) + 60 for back in backs)])
