"""Whether customers are being harmed, by the gauges alone: a low tank that is not recovering, or lost pressure."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal

from domain.readings import Reading
from service.control.plant.topology import SupplyTopology
from service.control.safety.guard import LevelBand

_TIME_TO_RECOVER = 1800.0  # s for which the guard's pumps have run, after which a low tank must have risen
_TIME_TO_TURN = 300.0  # s, the same, after which one that is nearly empty must have stopped falling
_LOST_FOR = 120.0  # s; a shorter dip in pressure is a surge, as when a pump starts
_REGAINED = 1.0  # m over the pressure that counts as lost
_LEAST_USEFUL = 1.0  # m; less than this reaches no tap
_AMPLE = 5.0  # m; a node that has less today comes near to none under any operation
_CLEARLY_LESS = 2.0  # m under the lowest pressure of today's operation

Harm = Literal["low-tank", "lost-pressure"]


@dataclass
class _Low:
    level: float  # m, which it has to rise above
    since: float  # from when the guard's commands have had effect


def lost_pressure(limit: float, lowest_today: float, has_customers: bool = True) -> float:
    """The pressure in m under which a node has lost its supply: half its limit, and well under what it has today.

    Only customers with ample pressure today can lose it without breaking a limit as low as 0 m.
    """
    if has_customers and lowest_today >= _AMPLE:
        by_limit = max(limit / 2, _LEAST_USEFUL)
    else:
        by_limit = min(limit / 2, limit - _LEAST_USEFUL)
    return min(by_limit, lowest_today - _CLEARLY_LESS, lowest_today / 2)


class HarmDetector:
    def __init__(self, topology: SupplyTopology) -> None:
        self._topology = topology
        self._low: dict[str, _Low] = {}
        self._lost_since: dict[str, float] = {}
        self.lost_pressures: Mapping[str, float] = {}  # m, by node

    def look(
        self,
        now: float,
        levels: Mapping[str, Reading],
        pressures: Mapping[str, Reading],
        bands: Mapping[str, LevelBand],
        supervised: Collection[str],
        delays: Mapping[str, float],
    ) -> dict[tuple[Harm, str], str]:
        """The harm that `supervised` links are answerable for, by kind and place, with its evidence."""
        found: dict[tuple[Harm, str], str] = {}
        for tank in self._topology.tanks:
            fillers = [link for link in self._topology.fillers(tank) if link in supervised]
            if not fillers or tank not in levels or tank not in bands or levels[tank].value >= bands[tank].low:
                self._low.pop(tank, None)
            elif trouble := self._low_tank(tank, levels[tank], bands[tank], now + max(delays[k] for k in fillers)):
                found["low-tank", tank] = trouble
        for node, lost in self.lost_pressures.items():
            reading = pressures.get(node)
            if reading is None or reading.value >= lost or self._topology.suppliers[node].isdisjoint(supervised):
                self._lost_since.pop(node, None)
            elif not 0 <= now - self._lost_since.setdefault(node, now) < _LOST_FOR:
                found["lost-pressure", node] = f"the pressure at {node} has fallen to {reading.value:z.1f} m"
        return found

    def is_over(
        self,
        harm: Harm,
        place: str,
        levels: Mapping[str, Reading],
        pressures: Mapping[str, Reading],
        bands: Mapping[str, LevelBand],
    ) -> bool:
        """A tank must be seen back at its planning floor. A pressure that can no longer be read holds nothing up."""
        if harm == "low-tank":
            return place not in bands or (place in levels and levels[place].value >= bands[place].recovered)
        known = place in pressures and place in self.lost_pressures
        return not known or pressures[place].value >= self.lost_pressures[place] + _REGAINED

    def _low_tank(self, tank: str, gauge: Reading, band: LevelBand, arrival: float) -> str | None:
        low = self._low.setdefault(tank, _Low(gauge.value, arrival))
        nearly_empty = gauge.value < (self._topology.tanks[tank][0] + band.low) / 2
        if gauge.time - low.since < (_TIME_TO_TURN if nearly_empty else _TIME_TO_RECOVER):
            return None
        if gauge.value > low.level:
            self._low[tank] = _Low(gauge.value, gauge.time)
            return None
        return f"tank {tank} is low, at {gauge.value:z.2f} m, and has not risen from {low.level:z.2f} m"
