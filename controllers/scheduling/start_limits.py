"""When a pump may next start or stop."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Self

from domain.actuator import CLOSED, is_running
from domain.clock import DAY
from domain.problem import Problem

_PACING_EXPONENT = 1.5  # 1 would space starts evenly; more lets them bunch
_RECORDING_DELAY = 60  # s by which the plant may record a start late


@dataclass(frozen=True)
class StartLimits:
    """The start, run and rest limits of links that switch together, and their past at the start of a plan.

    It answers for one schedule at a time. `StartLimitTracker`, in `controllers.slp`, follows the limits for many
    partial schedules at once, in arrays. Times and durations are in s.
    """

    max_starts: int | None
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
        counts = [limit for pump in actuators if (limit := limits.starts_for(pump)) is not None]
        past = pumps if problem.closed_loop else ()
        return cls(
            max_starts=min(counts, default=None),
            min_run=max(map(limits.run_for, actuators), default=0.0),
            min_rest=max(map(limits.rest_for, actuators), default=0.0),
            past_starts=tuple(sorted({time for pump in past for time in state.starts.get(pump, ())})),
            running=any(is_running(state.settings.get(pump, CLOSED)) for pump in past),
            switched_at=max((state.switched_at.get(pump, -inf) for pump in past), default=-inf),
            first_day=None if problem.closed_loop else problem.start,
        )

    def next_start(self, starts: Sequence[float], stopped_at: float, paced: bool = True) -> float:
        """Find the earliest time at which the links may start again.

        Parameters
        ----------
        starts : sequence of float
            The times of the starts so far in s, in order, including the past ones.
        stopped_at : float
            The time of the last stop, in s.
        paced : bool
            In closed loop, whether to space the starts too, since a burst would leave none for the rest of the day.
            With six a day, the wait for the next is then at most about six hours.

        Returns
        -------
        float
            A time in s, or infinity if no start is allowed.
        """
        rested, limit = stopped_at + self.min_rest, self.max_starts
        if limit is None:
            return rested
        if limit == 0:
            return inf
        if self.first_day is not None:
            if len(starts) < limit:
                return rested
            oldest = starts[-limit]  # of the last `limit` starts; the next must fall on a later day than this one
            return max(rested, oldest + DAY - (oldest - self.first_day) % DAY)
        earliest = rested
        for back in range(1 if paced else limit, min(limit, len(starts)) + 1):
            spacing = round(DAY * (back / limit) ** _PACING_EXPONENT)
            earliest = max(earliest, starts[-back] + spacing + _RECORDING_DELAY)
        return earliest
