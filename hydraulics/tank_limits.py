"""Tank levels in an open project, at and past their limits.

EPANET counts a tank full or empty only at that exact head. A rounding error's width short of it, the tank keeps
its pipes open and spills what it takes, as if it had an overflow.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress

import numpy as np

from domain.arrays import Floats
from hydraulics import toolkit as en
from hydraulics.file_controls import FileControls
from hydraulics.network import Network
from hydraulics.project import Project

_AT_LIMIT = 1e-6  # m
_EXTRA_DEPTH, _DEPTH_FACTOR = 20, 3  # a deepened floor is lowered by so many m, plus so many times the top level


class TankLimits:
    def __init__(self, project: Project, network: Network, controls: FileControls) -> None:
        self._p, self._network, self._controls = project.handle, network, controls
        self._heads = project.node_reader(en.HEAD, network.tank_nodes)
        self._floors = network.elevations[network.tank_nodes]
        self._depths = [0.0] * len(network.tanks)
        self._placed = [tank.initial_level for tank in network.tanks]
        self._tops: dict[int, tuple[float, float]] = {}  # of deepened tanks, by EPANET's number: head and level

    def levels(self) -> Floats:
        return self._heads() * self._network.units.length - self._floors

    def place(self, levels: Floats) -> None:
        """Set the tanks to these levels in m, of shape (tanks,). A level past a limit is put at that limit."""
        for k, (tank, level) in enumerate(zip(self._network.tanks, levels.tolist(), strict=True)):
            depth = self._depths[k]
            if level == self._placed[k] and not depth:
                continue
            self._placed[k] = level
            if level >= tank.max_level - _AT_LIMIT:
                self._place_at_limit(tank.node + 1, en.MAXLEVEL)
            elif level <= (-depth if depth else tank.min_level) + _AT_LIMIT:
                self._place_at_limit(tank.node + 1, en.MINLEVEL)
            else:
                en.setnodevalue(self._p, tank.node + 1, en.TANKLEVEL, (level + depth) / self._network.units.length)

    def deepen(self, names: Collection[str]) -> None:
        """Lower these tanks' floors far enough that no schedule can empty them. Their levels can then go negative."""
        p, length = self._p, self._network.units.length
        for k, tank in enumerate(self._network.tanks):
            if tank.id not in names:
                continue
            node = tank.node + 1
            depth = self._depths[k] = _EXTRA_DEPTH + _DEPTH_FACTOR * tank.max_level
            curve = ""
            if len(tank.curve_levels) > 2:
                en.addcurve(p, curve := f"~tank{k}")
                levels = np.unique([-depth, *tank.curve_levels, tank.max_level + 1])
                points = zip(
                    (levels + depth) / length, (tank.volume(levels) - tank.volume(-depth)) / length**3, strict=True
                )
                for number, point in enumerate(points, 1):
                    en.setcurvevalue(p, en.getcurveindex(p, curve), number, *point)
            diameter = 2 * np.sqrt(tank.area(tank.max_level) / np.pi)
            sizes = (self._floors[k] - depth, tank.initial_level + depth, 0.0, tank.max_level + depth, diameter)
            en.settankdata(p, node, *(float(size / length) for size in sizes), 0.0, curve)
            self._controls.raise_rule_levels(tank.node, depth / length)
            top = self._place_at_limit(node, en.MAXLEVEL)
            self._tops[node] = (self._floors[k] + tank.max_level - _AT_LIMIT) / length, top

    def let_spill(self, names: Iterable[str]) -> None:
        for name in names:
            en.setnodevalue(self._p, self._network.node_index[name] + 1, en.CANOVERFLOW, 1)

    def round_up(self) -> None:
        """Make each deepened tank that has filled count as full, however its new sizes round."""
        for node, (head, level) in self._tops.items():
            if en.getnodevalue(self._p, node, en.HEAD) >= head:
                with suppress(en.EpanetError):
                    en.setnodevalue(self._p, node, en.TANKLEVEL, level)

    def _place_at_limit(self, node: int, limit: int) -> float:
        """The limit is written back first, so that it rounds just as the level does."""
        level = en.getnodevalue(self._p, node, limit)
        inward = level + (_AT_LIMIT if limit == en.MINLEVEL else -_AT_LIMIT)
        for what, value in ((en.TANKLEVEL, inward), (limit, level), (en.TANKLEVEL, level)):
            with suppress(en.EpanetError):  # rounding may put it a hair past a volume curve, or the tank has no range
                en.setnodevalue(self._p, node, what, value)
        return level
