"""Which links to command in a network file that comes with no list of them."""

from collections.abc import Iterable

from domain.actuator import Actuator, ActuatorKind
from hydraulics.network import LinkKind, Network

# What a number can mean on each kind of link. All but check valves can also be on-off.
NUMERIC_KINDS: dict[LinkKind, tuple[ActuatorKind, ...]] = {
    LinkKind.PUMP: ("speed", "flow", "head"),
    LinkKind.PRV: ("pressure",),
    LinkKind.PSV: ("pressure",),
    LinkKind.PBV: ("pressure-drop",),
    LinkKind.FCV: ("flow",),
    LinkKind.TCV: ("opening",),
    LinkKind.PCV: ("opening",),
}


_PRV_RANGE_FACTOR = 1.25  # times its highest setting in the file, up to which a PRV may be set
_PBV_EXTRA_DROP = 50  # m beyond its highest setting in the file, up to which a PBV may be set


def choose_actuators(network: Network, water_is_priced: bool, given: Iterable[Actuator] = ()) -> tuple[Actuator, ...]:
    """Choose the links to command: `given`, every pump, and the links that the file switches.

    Parameters
    ----------
    network : Network
        The network file.
    water_is_priced : bool
        If true and the network leaks, its PRVs and PBVs are commanded too.
    given : iterable of Actuator
        Actuators that are kept as they are.

    Returns
    -------
    tuple of Actuator
        In the order of the network's links.
    """
    chosen = {actuator.link: actuator for actuator in given}
    for pump in network.pumps:
        chosen.setdefault(pump.id, Actuator(pump.id))
    for link in network.initial_settings:
        kind = network.kind_of(link)
        file_settings = network.own_settings(link)
        numbers = [value for value in file_settings if not isinstance(value, str)]
        if link in chosen or kind == LinkKind.CHECK_VALVE:
            continue
        if water_is_priced and network.leaks and kind in (LinkKind.PRV, LinkKind.PBV) and numbers:
            high = _PRV_RANGE_FACTOR * max(numbers) if kind == LinkKind.PRV else max(numbers) + _PBV_EXTRA_DROP
            chosen[link] = Actuator(link, NUMERIC_KINDS[kind][0], 0.0, high)
        elif link in network.switched_links and not numbers:
            chosen[link] = Actuator(link)
        elif link in network.switched_links and kind in (LinkKind.PRV, LinkKind.PSV, LinkKind.PBV, LinkKind.FCV):
            chosen[link] = Actuator(link, NUMERIC_KINDS[kind][0], min(numbers), max(numbers))
        elif link in network.switched_links and not any(isinstance(value, float) for value in file_settings[1:]):
            chosen[link] = Actuator(link)
    # A rule is set aside whole, so the links that it shares with an actuator must be commanded too.
    rules = {switch.rule for switch in network.switches if switch.link in chosen} - {None}
    for switch in network.switches:
        if switch.rule in rules and network.kind_of(switch.link) != LinkKind.CHECK_VALVE:
            chosen.setdefault(switch.link, Actuator(switch.link))
    return tuple(sorted(chosen.values(), key=lambda actuator: network.link_index[actuator.link]))
