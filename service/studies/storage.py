"""How much water a run keeps in its tanks, and how old that water grows there."""

from dataclasses import dataclass
from math import inf

import numpy as np

from domain.clock import HOUR
from domain.plan import Trace
from hydraulics.equipment import Tank
from hydraulics.network import Network
from hydraulics.replay import Replay

_STILL = 1e-4  # of a tank's volume; with less exchanged in a run, it has no turnover


@dataclass(frozen=True)
class StorageUse:
    """Of one tank, or of all together. Volumes are in m3, and are means over the run."""

    volume: float
    usable: float  # above the minimum level
    capacity: float  # between the minimum and maximum levels
    exchange: float | None  # m3/h, the mean of what flows in and what flows out; None where that was not recorded

    @property
    def mean_percent(self) -> float | None:
        return 100 * self.usable / self.capacity if self.capacity > 0 else None

    @property
    def water_age_hours(self) -> float | None:
        """The mean residence time, which is volume over throughput. Infinite where no water is exchanged."""
        if self.exchange is None:
            return None
        return self.volume / self.exchange if self.exchange else inf


def tank_links(network: Network) -> list[str]:
    """The links that a replay must record for `storage_by_tank`: those of tanks that water can flow through."""
    by_tank = (_links_of(network, tank) for tank in network.tanks)
    return list(dict.fromkeys(link for links in by_tank if len(links) > 1 for link in links))


def storage_by_tank(network: Network, trace: Trace, replay: Replay | None) -> dict[str, StorageUse]:
    """Average each tank's volume and throughput over a run."""
    seconds = float(trace.times[-1] - trace.times[0])
    uses = {}
    for tank in (tank for tank in network.tanks if tank.id in trace.tank_levels):
        volumes, links = tank.volume(trace.tank_levels[tank.id]), _links_of(network, tank)
        volume = float((volumes[1:] + volumes[:-1]) @ np.diff(trace.times)) / (2 * seconds)
        moved: float | None = None  # m3, in and out
        if len(links) <= 1:
            moved = float(abs(np.diff(volumes)).sum())
        elif replay and replay.link_flows.keys() >= set(links):
            moved = sum(float(abs(np.nan_to_num(replay.link_flows[link])) @ replay.durations) for link in links)
        exchange = None if moved is None else (moved > _STILL * volume) * moved / (2 * seconds / HOUR)
        empty, full = tank.volume([tank.min_level, tank.max_level]).tolist()
        uses[tank.id] = StorageUse(volume, volume - empty, full - empty, exchange)
    return uses


def total_storage(by_tank: dict[str, StorageUse]) -> StorageUse | None:
    """All tanks as one. None where there is no tank."""
    if not (uses := list(by_tank.values())):
        return None
    exchanges = [use.exchange for use in uses if use.exchange is not None]
    return StorageUse(
        sum(use.volume for use in uses),
        sum(use.usable for use in uses),
        sum(use.capacity for use in uses),
        sum(exchanges) if len(exchanges) == len(uses) else None,
    )


def _links_of(network: Network, tank: Tank) -> list[str]:
    return [network.link_ids[link] for link in np.flatnonzero((network.link_ends == tank.node).any(axis=1))]
