"""Mistakes in a site that no one key shows: repeats, unknown ids, and kinds that do not fit the network."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from adapters.site_file import Fault, Key
from controllers.scheduling.actuator_choice import NUMERIC_KINDS
from domain.site import Site
from domain.site.limits import LimitsSection
from domain.text import did_you_mean, listed
from hydraulics.network import LinkKind, Network
from service.site.interface_validation import interface_faults
from service.site.rule_validation import meter_references, rule_faults, rule_references


def site_faults(site: Site, network: Network | None) -> list[Fault]:
    of_network = _against_network(site, network) if network else _without_network(site)
    return [*_repeats(site), *_holds(site), *rule_faults(site), *interface_faults(site, network), *of_network]


def unknown_id(name: str, what: str, known: Collection[str]) -> str | None:
    """What to say if the network has no such element."""
    if name in known:
        return None
    others = f": it has {listed(known)}" if known else ""
    return f'the network has no {what} "{name}"{did_you_mean(name, known) or others}'


def _repeats(site: Site) -> Iterator[Fault]:
    for section, key, entries in (("sensors", "tag", site.sensors), ("actuators", "link", site.actuators)):
        seen = set()
        for index, entry in enumerate(entries):
            if (value := getattr(entry, key)) in seen:
                yield Fault((section, index, key), f'"{value}" is already among the {section}: remove one')
            seen.add(value)


def _holds(site: Site) -> Iterator[Fault]:
    for index, hold in enumerate(site.limits.holds):
        if hold.is_backwards(site.timezone):
            yield Fault(("limits", "holds", index, "end"), f"in {site.timezone}, `end` must come after `start`")
        if site.actuators and hold.link not in (links := [actuator.link for actuator in site.actuators]):
            message = f'"{hold.link}" is not among the actuators{did_you_mean(hold.link, links)}'
            yield Fault(("limits", "holds", index, "link"), message)


def _without_network(site: Site) -> Iterator[Fault]:
    if site.network:  # it could not be read, and that has been said
        return
    if site.control.method != "plug-and-play":
        yield Fault(("network",), f'{site.control.method} needs a network file: name one, or use "plug-and-play"')
    for index, sensor in enumerate(site.sensors):
        if sensor.is_share_of_full and sensor.full_m is None:
            yield Fault(("sensors", index, "unit"), "with no network, a level in % needs `full_m`, the level at 100%")
    for index, actuator in enumerate(site.actuators):
        if actuator.kind not in ("on-off", "speed", "opening") and actuator.max is None:
            yield Fault(("actuators", index), f"with no network, a {actuator.kind} setpoint needs `max`")


def unknown_in_rules(limits: LimitsSection, network: Network) -> Iterator[Fault]:
    return _unknown(rule_references(limits), network)


def _unknown(references: Iterable[tuple[Key, str, str]], network: Network) -> Iterator[Fault]:
    known: dict[str, Collection[str]] = {
        "node": network.node_index,
        "link": network.link_index,
        "tank": [tank.id for tank in network.tanks],
        "pump": [pump.id for pump in network.pumps],
        "pump or valve": [network.link_ids[link] for link in np.flatnonzero(network.link_kinds >= LinkKind.PUMP)],
        "reservoir": [network.node_ids[node] for node in network.source_nodes],
    }
    for key, name, what in references:
        if message := unknown_id(name, what, known[what]):
            yield Fault(key, message)


def _against_network(site: Site, network: Network) -> Iterator[Fault]:
    yield from _unknown(_references(site), network)
    for index, actuator in enumerate(site.actuators):
        if actuator.link not in network.link_index:
            continue
        kind = network.kind_of(actuator.link)
        if kind == LinkKind.CHECK_VALVE:
            yield Fault(("actuators", index, "link"), f'"{actuator.link}" is a check valve, which takes no command')
        elif actuator.kind not in (fitting := ("on-off", *NUMERIC_KINDS.get(kind, ()))):
            message = f'"{actuator.link}" is a {kind.name}, which takes {" or ".join(fitting)}, not {actuator.kind}'
            yield Fault(("actuators", index, "kind"), message)
    for tank in network.tanks:
        if site.limits.min_level_m.get(tank.id, -np.inf) >= tank.max_level:
            yield Fault(("limits", "min_level_m", tank.id), f"tank {tank.id} is full at {tank.max_level:.2f} m")
        if site.limits.max_level_m.get(tank.id, np.inf) <= tank.min_level:
            yield Fault(("limits", "max_level_m", tank.id), f"tank {tank.id} is empty at {tank.min_level:.2f} m")


def _references(site: Site) -> Iterator[tuple[Key, str, str]]:
    """Each id that the site names: where, which, and what it must be."""
    for index, sensor in enumerate(site.sensors):
        what = {"level": "tank", "pressure": "node", "speed": "pump", "power": "pump"}.get(sensor.quantity, "link")
        yield ("sensors", index, "node" if sensor.node else "link"), sensor.element, what
    for index, actuator in enumerate(site.actuators):
        yield ("actuators", index, "link"), actuator.link, "link"
        if actuator.tank:
            yield ("actuators", index, "tank"), actuator.tank, "tank"
    yield from meter_references(site)
    yield from rule_references(site.limits)
    for index, hold in enumerate(() if site.actuators else site.limits.holds):
        yield ("limits", "holds", index, "link"), hold.link, "link"
    for section, key, what in (
        ("limits", "min_pressure_at_m", "node"), ("limits", "max_pressure_at_m", "node"),
        ("limits", "min_level_m", "tank"), ("limits", "max_level_m", "tank"),
        ("limits", "min_flow_lps", "link"), ("limits", "max_flow_lps", "link"),
        ("tariff", "pumps", "pump"), ("tariff", "source_prices", "reservoir"),
    ):  # fmt: skip
        names: Iterable[str] = getattr(getattr(site, section), key)
        yield from (((section, key, name), name, what) for name in names)
