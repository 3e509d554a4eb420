"""The site file that a utility with no model would write, worked out from the network that stands in for its plant."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from domain.actuator import is_running
from domain.errors import InputError
from domain.site import Site
from domain.site.tags import ActuatorSection, SensorSection
from hydraulics.equipment import Pump, Tank
from hydraulics.network import LinkKind, Network
from hydraulics.zones import components

_CLEARANCE = 0.02  # of the tank's range: kept from its floor, its top, and triggers of pumps that are not driven
_MAX_TRIGGER_SHARE = 0.75  # of the tank's range; a start level from here up does not raise the lower limit


def model_free_site(site: Site, network: Network) -> Site:
    """`site` with the tags, level limits and pumps that `plug-and-play` needs. Nothing else of the network is in it."""
    if len(network.tanks) != 1:
        raise _unsuited(network, f"{len(network.tanks)} tanks")
    tank = network.tanks[0]
    pumps = _station(network, tank)
    inlet, outlet = (network.node_ids[node] for node in network.link_ends[pumps[0].link])
    second_zone = _second_zone(network, tank, pumps[0])
    sensors = [SensorSection(tag=f"ns=2;s={tank.id}.Level", node=tank.id, quantity="level")]
    sensors += [SensorSection(tag=f"ns=2;s={link}.Flow", link=link, quantity="flow") for link in second_zone]
    for pump in pumps:
        sensors.append(SensorSection(tag=f"ns=2;s={pump.id}.Flow", link=pump.id, quantity="flow"))
        sensors.append(SensorSection(tag=f"ns=2;s={pump.id}.Power", link=pump.id, quantity="power"))
    drawn_from_source = network.node_index[inlet] in network.source_nodes
    for node in (outlet,) if drawn_from_source else (outlet, inlet):
        sensors.append(SensorSection(tag=f"ns=2;s={node}.Pressure", node=node, quantity="pressure"))
    low, high = _level_limits(network, tank, pumps, site.limits.tank_reserve_percent / 100)
    # Two gauges at different heights differ by that height as well, which whoever fits them would know.
    datum = network.elevations[network.node_index[inlet]] - network.elevations[network.node_index[outlet]]
    names = {"outlet": outlet, "inlet": None if drawn_from_source else inlet, "second_zone_meters": second_zone}
    return site.model_copy(
        update={
            "sensors": tuple(sensors),
            "actuators": tuple(ActuatorSection(tag=f"ns=2;s={pump.id}.Run", link=pump.id) for pump in pumps),
            "limits": site.limits.model_copy(update={"min_level_m": {tank.id: low}, "max_level_m": {tank.id: high}}),
            "plug_and_play": site.plug_and_play.model_copy(update={**names, "inlet_pressure_m": float(datum)}),
        }
    )


def _unsuited(network: Network, what: str) -> InputError:
    return InputError(f"plug-and-play runs one station and one tank, and {network.name} has {what}: use --method slp")


def _station(network: Network, tank: Tank) -> list[Pump]:
    """The pumps that lift water into the tank's zone, the first to start first. Boosters keep their own controls."""
    two_way = network.link_ends[~np.isin(network.link_kinds, (LinkKind.PUMP, LinkKind.CHECK_VALVE))]
    arcs = np.vstack([network.link_ends[network.link_kinds != LinkKind.PUMP], two_way[:, ::-1]])
    graph = sparse.csr_array((np.ones(len(arcs)), tuple(arcs.T)), shape=(len(network.node_ids),) * 2)
    ends = {pump.id: network.link_ends[pump.link].tolist() for pump in network.pumps}
    fed = {pump: set(breadth_first_order(graph, outlet)[0].tolist()) for pump, (_, outlet) in ends.items()}
    pumped = set().union(*(nodes for nodes in fed.values() if tank.node in nodes))
    pumps = [pump for pump in network.pumps if tank.node in fed[pump.id] and ends[pump.id][0] not in pumped]
    if not pumps:
        raise _unsuited(network, f"no station that fills tank {tank.id}")
    starts = _start_levels(network)
    return sorted(pumps, key=lambda pump: -starts.get(pump.id, 0.0))


def _start_levels(network: Network) -> dict[str, float]:
    pumps = {pump.id for pump in network.pumps}
    return {
        switch.link: switch.level
        for switch in network.switches
        if switch.link in pumps and switch.level is not None and is_running(switch.setting) and not switch.above
    }


def _second_zone(network: Network, tank: Tank, pump: Pump) -> tuple[str, ...]:
    """The links out of the tank to wherever the station's water can get only through it."""
    at_tank = (network.link_ends == tank.node).any(axis=1)
    parts = components(network, ~at_tank)
    far_ends = network.link_ends.sum(axis=1) - tank.node
    station = parts[network.link_ends[pump.link]]
    return tuple(network.link_ids[link] for link in np.flatnonzero(at_tank) if parts[far_ends[link]] not in station)


def _level_limits(network: Network, tank: Tank, pumps: list[Pump], reserve: float) -> tuple[float, float]:
    """Choose the tank's level limits. The lower one stays above the start levels of pumps that are not driven.

    Parameters
    ----------
    pumps : list of Pump
        The pumps that the service drives.
    reserve : float
        The share of the tank's range to keep, from 0 to 1.

    Returns
    -------
    (float, float)
        The lower and the upper limit, in m above the tank's floor.
    """
    span = tank.max_level - tank.min_level
    driven = {pump.id for pump in pumps}
    triggers = [level for pump, level in _start_levels(network).items() if pump not in driven]
    floor = max([tank.min_level, *(level for level in triggers if level < tank.min_level + _MAX_TRIGGER_SHARE * span)])
    return max(floor + _CLEARANCE * span, tank.min_level + reserve * span), tank.max_level - _CLEARANCE * span
