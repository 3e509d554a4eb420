"""What a plan's own levels, flows and prices show about one of its pumps."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from domain.actuator import is_running
from domain.limits import Limits
from domain.plan import Plan, Trace
from domain.series import Steps
from hydraulics.network import Network
from hydraulics.pump_reach import pump_reaches
from service.api.models.site import TankView

_NEAR_LIMIT = 0.03  # of a tank's allowed range
_NOTABLE_RISE = 0.01  # of that range
_FED_SHARE = 0.1  # of a pump's flow; a tank that gets less is not the pump's
_SLOPE_SECONDS = 60.0  # on each side of a switch
_SAME_TIME = 300.0  # s between a switch and the change of price that it answers
_NOTABLE_PRICE = 0.02  # of the plan's mean price

_Switches = tuple[tuple[float, int], ...]  # each one's time, and 1 for a start or -1 for a stop
# Finding these takes tens of milliseconds on a large network, and a plan is described afresh after every order.
_FED: WeakKeyDictionary[Trace, dict[tuple[str, _Switches], list[str]]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class TankCourse:
    """A tank's planned levels, between the limits that the plan was made to keep. Levels are in m."""

    tank: TankView
    plan: Plan
    floor: float  # the operator's lower limit, with the margin that the plan keeps
    ceiling: float

    def level(self, time: float) -> float:
        return float(np.interp(time, self.plan.trace.times, self.plan.trace.tank_levels[self.tank.id]))

    def rise(self, start: float, end: float) -> float:
        """As a share of the allowed range. It is 0 where it is too small to speak of."""
        share = (self.level(end) - self.level(start)) / self._range
        return share if abs(share) > _NOTABLE_RISE else 0.0

    def is_low(self, time: float) -> bool:
        return self.level(time) <= self.floor + _NEAR_LIMIT * self._range

    def is_high(self, time: float) -> bool:
        return self.level(time) >= self.ceiling - _NEAR_LIMIT * self._range

    def first_low(self, start: float, end: float) -> float | None:
        times, levels = self.plan.trace.times, self.plan.trace.tank_levels[self.tank.id]
        low = times[(times >= start) & (times <= end) & (levels <= self.floor + _NEAR_LIMIT * self._range)]
        return float(low[0]) if len(low) else None

    @property
    def _range(self) -> float:
        return max(self.tank.high - self.tank.low, 1e-6)


def tank_courses(plan: Plan, tanks: Sequence[TankView], planned_to: Limits | None) -> dict[str, TankCourse]:
    courses = {}
    for tank in (tank for tank in tanks if tank.id in plan.trace.tank_levels):
        low, high = planned_to.level_range(tank.id, tank.empty, tank.full) if planned_to else (tank.low, tank.high)
        courses[tank.id] = TankCourse(tank, plan, max(low, tank.low), min(high, tank.high))
    return courses


def tanks_fed(network: Network | None, plan: Plan, pump: str, courses: dict[str, TankCourse]) -> list[TankCourse]:
    """Find the tanks that take a pump's water in this plan.

    A tank must be downstream of the pump, and its net inflow must step with the pump's flow at most of the pump's
    switches. For a pump that never switches, there is only the layout to go by, so no valve may lie between them.
    """
    if network is None:  # such a site has one station and one tank
        return list(courses.values())
    reach, points = pump_reaches(network)[pump], [point for point in plan.setpoints if point.link == pump]
    switches = tuple(
        (after.time, 1 if is_running(after.setting) else -1)
        for before, after in pairwise(points)
        if is_running(before.setting) != is_running(after.setting) and plan.start < after.time < plan.end
    )
    if not switches:
        return [courses[tank] for tank in reach.piped_tanks if tank in courses]
    known = _FED.setdefault(plan.trace, {})
    if (pump, switches) not in known:
        known[pump, switches] = _tanks_that_follow(network, plan.trace, pump, switches)
    return [courses[tank] for tank in known[pump, switches] if tank in courses]


def _tanks_that_follow(network: Network, trace: Trace, pump: str, switches: _Switches) -> list[str]:
    reach, around = pump_reaches(network)[pump], np.array([-_SLOPE_SECONDS, 0, _SLOPE_SECONDS])
    flows = Steps(trace.times[:-1], trace.pump_flows[pump]) if pump in trace.pump_flows else Steps.constant(0.0)
    fed = []
    for tank in (tank for tank in network.tanks if tank.id in reach.tanks and tank.id in trace.tank_levels):
        follows = 0
        for time, sign in switches:
            volumes = tank.volume(np.interp(time + around, trace.times, trace.tank_levels[tank.id]))
            inflow_step = sign * float(np.diff(volumes, 2)[0]) / _SLOPE_SECONDS  # m3/s
            follows += inflow_step > _FED_SHARE * abs(float(np.diff(flows.means(time + around))[0])) + 1e-9
        if 2 * follows > len(switches):
            fed.append(tank.id)
    return fed


class PriceCourse:
    """One pump's price over a plan."""

    def __init__(self, price: Steps, plan: Plan) -> None:
        self._price, self._end = price, plan.end
        self._usual = self._mean(plan.start, plan.end)
        self._notable = _NOTABLE_PRICE * abs(self._usual) + 1e-12

    def step(self, time: float) -> int:
        """1 if the price rises at about this time, -1 if it falls, and otherwise 0."""
        before, after = self._price.at([time - _SAME_TIME, time + _SAME_TIME])
        return int(np.sign(after - before)) if abs(after - before) > self._notable else 0

    def is_cheap(self, start: float, end: float) -> bool:
        """Whether energy is under the plan's mean price, both at `start` and on average until `end`."""
        return max(self._mean(start, end), float(self._price.at(start + 1))) < self._usual - self._notable

    def is_cheaper(self, later: float, time: float) -> bool:
        return bool(self._price.at(later + 1) < self._price.at(time + 1) - self._notable)

    def rise_after(self, start: float, end: float) -> float | None:
        """When the cheap spell that holds this whole run ends. None if the price falls further before then."""
        paid = self._mean(start, end)
        for time in self._price.changes(start + 1, self._end).tolist():
            if (price := self._price.at(time)) > self._usual:
                return time if time >= end - _SAME_TIME else None
            if time >= end and price < paid - self._notable:
                break
        return None

    def _mean(self, start: float, end: float) -> float:
        return float(self._price.means([start, max(end, start + 1)])[0])
