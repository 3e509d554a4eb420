"""What a PLC decides for itself under the service: switching on a pair of levels, and which pumps make up a count."""

from collections.abc import Collection, Mapping

from adapters.plant.simulation import Plant
from domain.actuator import CLOSED, OPEN, Setting, is_running
from domain.commands import LevelPair
from domain.site import Site


class LocalLogic:
    def __init__(self, plant: Plant, site: Site) -> None:
        self._plant = plant
        self._tanks = {each.link: each.tank for each in site.actuators if each.tank and each.start_level_tag}
        self.level_pairs = {link: self._own_pair(link, tank) for link, tank in self._tanks.items()}
        pumps = {pump.id for pump in plant.network.pumps}
        self._duty_order = {each.name: [link for link in each.links if link in pumps] for each in site.stations}

    def switches(self, links: Collection[str]) -> dict[str, Setting]:
        """Those of `links` that their pairs of levels switch just now."""
        switches: dict[str, Setting] = {}
        levels = self._plant.tank_levels() if self.level_pairs else {}
        for link, pair in self.level_pairs.items():
            level = levels[self._tanks[link]]
            wanted: Setting | None = OPEN if level < pair.start else CLOSED if level > pair.stop else None
            if link in links and wanted and self._plant.commands.get(link) != wanted:
                switches[link] = wanted
        return switches

    def pumps_for(
        self, station: str, count: int, present: Mapping[str, Setting], local: Collection[str]
    ) -> dict[str, Setting]:
        """Choose which pumps to start or stop so that `count` of them run, and return only those changes.

        First on, first off: a pump that stops goes to the back of the queue, so the pumps take turns.

        Parameters
        ----------
        present : mapping
            Each pump's setting now.
        local : collection of str
            The links that are on local. These and failed pumps are neither counted nor switched.
        """
        order = self._duty_order[station]
        able = [pump for pump in order if pump not in local and pump not in self._plant.failed]
        running = [pump for pump in able if is_running(present[pump])]
        stopping = running[: max(len(running) - count, 0)]
        starting = [pump for pump in able if pump not in running][: max(count - len(running), 0)]
        order.sort(key=lambda pump: pump in stopping)
        return {**dict.fromkeys(starting, OPEN), **dict.fromkeys(stopping, CLOSED)}

    def _own_pair(self, link: str, tank_id: str) -> LevelPair:
        """The levels at which the network file switches it. With none, it never starts."""
        network = self._plant.network
        tank = next(tank for tank in network.tanks if tank.id == tank_id)
        own = {s.above: s.level for s in network.switches if s.link == link and s.tank == tank_id}
        return LevelPair(own.get(False) or tank.min_level, own.get(True) or tank.max_level)
