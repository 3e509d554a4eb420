"""When a search ends: at the user's time limit or, without one, once more search is unlikely to pay."""

import math
import time
from typing import Self

from domain.clock import DAY
from domain.problem import Problem
from hydraulics.network import Network

# The usual and the longest time in s for a day's plan, by the network's size in nodes.
_SECONDS_BY_NODES = ((200, 2.3, 14.0), (1500, 4.8, 34.0), (math.inf, 29.0, 100.0))
_WITH_POWER_TERMS = 1.4  # times the usual time, since peaks and rules have many more local optima
_LARGE_GAIN = 0.01  # of the day's cost
_EXTENSION = 1.5  # times the time that it took to find a large gain


class StoppingRule:
    """Times are on the clock of `time.monotonic`.

    The search ends at `usual` if it has a plan that keeps the limits, and at `latest` in any case. A large gain after
    the first round shows that the problem is a hard one, and puts `usual` back.
    """

    def __init__(self, began: float, usual: float, latest: float) -> None:
        self._began, self.usual, self.latest = began, usual, latest
        self.has_safe_plan = False

    @classmethod
    def of(cls, network: Network, problem: Problem, began: float) -> Self:
        effort = problem.effort
        if effort.seconds is not None or effort.rounds is not None or problem.closed_loop:  # it counts rounds too
            end = math.inf if effort.seconds is None else began + effort.seconds
            return cls(began, end, end)
        usual, longest = next(times for nodes, *times in _SECONDS_BY_NODES if len(network.node_ids) <= nodes)
        if problem.prices.peak or problem.prices.meters or problem.limits.rules:
            usual *= _WITH_POWER_TERMS
        days = max(problem.horizon / DAY, 1)
        return cls(began, began + usual * days, began + longest * days)

    @property
    def deadline(self) -> float:
        return self.usual if self.has_safe_plan else self.latest

    def left(self) -> float:
        return self.latest - time.monotonic()

    def leaving(self, usually: float, at_least: float, share_if_unsafe: float) -> "StoppingRule":
        """The rule for a search that must leave so many seconds, or a share of all if it finds nothing safe."""
        if self.latest == math.inf:
            return StoppingRule(self._began, math.inf, math.inf)
        usual = min(self.usual - usually, self.latest - at_least)
        return StoppingRule(self._began, usual, self.latest - max(at_least, share_if_unsafe * self.left()))

    def to_the_end(self, but: float = 0.0) -> "StoppingRule":
        """The rule for a repair, which may take all the time but so many seconds."""
        return StoppingRule(self._began, self.latest - but, self.latest - but)

    def note_gain(self, gain: float) -> None:
        """Take the share of the day's cost by which a round beat the best so far."""
        if gain > _LARGE_GAIN:
            self.extend(self._began + _EXTENSION * (time.monotonic() - self._began))

    def extend(self, until: float) -> None:
        self.usual = max(self.usual, min(until, self.latest))
