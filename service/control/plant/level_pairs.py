"""Carrying out a plan on outstations that take only a start level and a stop level.

To start a pump, its start level is raised over the water. To stop it, its stop level is lowered under the water. Once
it has switched, the pair goes back to the widest safe band, in which the PLC leaves it as it is. So whenever the link
is lost, the PLC is left to cycle between two safe levels.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from domain.commands import LevelPair
from domain.limits import Limits
from domain.site.tags import ActuatorSection

# As shares of a tank's range:
_LOWEST_START = 0.10  # over empty
_FREEBOARD = 0.02  # under the upper limit, so that the level can pass the stop level
_STAGGER = 0.02  # between the start levels of one tank's pumps, so that they do not start together
_LEAST_GAP = 0.05
_OVERLAP = 0.15  # by which a level is moved past the water's last known level
_LEAST_BAND = 0.2  # that is left under the stop level, however high pressures want the start level
_RESOLUTION = 0.005
_CLEARLY = 0.08  # past a switching level by this much, a pump that has not switched is at fault


@dataclass(frozen=True)
class _Controlled:
    tank: str
    rank: int  # among the links that this tank's level switches
    gap: float  # m


class LevelPairs:
    """`tanks` gives the levels at which each is empty and full."""

    def __init__(self, actuators: Sequence[ActuatorSection], tanks: Mapping[str, tuple[float, float]]) -> None:
        self._tanks, self._links = tanks, dict[str, _Controlled]()
        self.pressure_levels: Mapping[str, float] = {}  # m, by tank: the least start level that keeps its pressures
        for actuator in actuators:
            if actuator.start_level_tag and actuator.tank:
                rank = sum(other.tank == actuator.tank for other in self._links.values())
                gap = actuator.min_level_gap_m or _LEAST_GAP * self._range(actuator.tank)
                self._links[actuator.link] = _Controlled(actuator.tank, rank, gap)

    def __contains__(self, link: str) -> bool:
        return link in self._links

    def tank_of(self, link: str) -> str:
        return self._links[link].tank

    def by_tank(self, links: Collection[str]) -> dict[str, list[str]]:
        """All the links that each tank's level switches, for the tanks that switch any of `links`."""
        tanks = dict.fromkeys(own.tank for link, own in self._links.items() if link in links)
        return {tank: [link for link, own in self._links.items() if own.tank == tank] for tank in tanks}

    def holding(self, link: str, limits: Limits) -> LevelPair:
        """The widest safe band."""
        own = self._links[link]
        bottom, top = self._band(own.tank, limits)
        start = max(bottom - own.rank * _STAGGER * self._range(own.tank), (self._tanks[own.tank][0] + bottom) / 2)
        return LevelPair(start, max(top, min(start + own.gap, self._tanks[own.tank][1])))

    def switching(self, link: str, run: bool, level: float | None, limits: Limits) -> LevelPair:
        """The pair that starts or stops the link with the water at about `level`, as far as a safe one can."""
        own, wide = self._links[link], self.holding(link, limits)
        overlap = _OVERLAP * self._range(own.tank)
        if run:
            wanted = wide.stop if level is None else level + overlap
            return replace(wide, start=max(min(wanted, wide.stop - own.gap), wide.start))
        wanted = wide.start if level is None else level - overlap
        return replace(wide, stop=min(max(wanted, wide.start + own.gap), wide.stop))

    def does_as_much(self, link: str, held: LevelPair, wanted: LevelPair, run: bool) -> bool:
        """Whether the pair that is `held` switches the link wherever `wanted` would, within the same band."""
        slack = _RESOLUTION * self._range(self.tank_of(link))
        if run:
            return held.start >= wanted.start - slack and abs(held.stop - wanted.stop) <= slack
        return held.stop <= wanted.stop + slack and abs(held.start - wanted.start) <= slack

    def are_alike(self, link: str, one: LevelPair, other: LevelPair) -> bool:
        return self.does_as_much(link, one, other, True) and self.does_as_much(link, one, other, False)

    def must_run(self, link: str, pair: LevelPair, level: float) -> bool | None:
        """Whether the pair clearly makes it run, or rest, at `level`. None if it leaves that open."""
        clearly = _CLEARLY * self._range(self.tank_of(link))
        return True if level < pair.start - clearly else False if level > pair.stop + clearly else None

    def within_reach(self, limits: Limits, unmargined: Limits) -> Limits:
        """Plans keep each such tank where a safe pair can stop its pumps, and where the PLC will not stop them."""
        floors, ceilings = dict(limits.min_level), dict(limits.max_level)
        for own in self._links.values():
            bottom, top = self._band(own.tank, unmargined)
            ceilings[own.tank] = top - _FREEBOARD * self._range(own.tank)
            floors[own.tank] = min(max(floors.get(own.tank, bottom), bottom + own.gap), (bottom + top) / 2)
        return replace(limits, min_level=floors, max_level=ceilings)

    def _band(self, tank: str, limits: Limits) -> tuple[float, float]:
        empty, full = self._tanks[tank]
        low, high = limits.level_range(tank, empty, full)
        top = high - _FREEBOARD * self._range(tank)
        for_pressure = min(self.pressure_levels.get(tank, empty), top - _LEAST_BAND * self._range(tank))
        return max(low, empty + _LOWEST_START * (high - empty), for_pressure), top

    def _range(self, tank: str) -> float:
        empty, full = self._tanks[tank]
        return full - empty
