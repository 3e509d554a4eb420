"""The stations that go back to their PLCs as a whole: the site's own, and the rest as the pipework groups them."""

from collections.abc import Sequence
from dataclasses import dataclass

from domain.site import Site
from hydraulics.network import Network
from hydraulics.pump_groups import parallel_pumps
from service.control.plant.topology import SupplyTopology

SHARED_HEARTBEAT = ""  # stands for a heartbeat that the site gives no tag for


@dataclass(frozen=True)
class PlcStation:
    name: str
    links: tuple[str, ...]
    heartbeat: str  # stations with the same one are handed over together
    can_hand_back: bool  # without a heartbeat tag, a real PLC cannot be told to take over
    takes_count: bool = False  # it is told how many pumps to run, and chooses which


def plc_stations(
    site: Site, network: Network | None, links: Sequence[str], topology: SupplyTopology
) -> tuple[PlcStation, ...]:
    """Each of the actuators' `links` is in exactly one. One that the site does not name is named for its links."""
    heartbeats = site.heartbeats

    def station(name: str, members: Sequence[str], takes_count: bool = False) -> PlcStation:
        tag = heartbeats.get(members[0])
        return PlcStation(name, tuple(members), tag or SHARED_HEARTBEAT, bool(tag) or not site.scada, takes_count)

    stations = [
        station(section.name, members, bool(section.count_tag))
        for section in site.stations
        if (members := [link for link in section.links if link in links])
    ]
    left = [link for link in links if not any(link in each.links for each in stations)]
    for group in [*(parallel_pumps(network) if network else [tuple(links)]), *((link,) for link in links)]:
        bypasses = [link for pump in group if pump in left for link in topology.companions.get(pump, ())]
        if members := [link for link in left if link in (*group, *bypasses)]:
            stations.append(station("+".join(members), members))
            left = [link for link in left if link not in members]
    return tuple(stations)
