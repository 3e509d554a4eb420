"""Guessing from a tag's name what it measures or commands. Every guess is marked for the user to confirm."""

from collections.abc import Iterable
from dataclasses import replace

from adapters.tables.tag_list import KnownTag
from domain.text import listed
from domain.units import unit_name
from hydraulics.network import Network
from service.setup.draft import CONFIRM, Draft, DraftEntry, DraftStation
from service.setup.tag_elements import ElementIndex
from service.setup.tag_interfaces import ActuatorTags
from service.setup.tag_roles import SWITCHES, WRITTEN, Words, before_role, is_unit_of, words_of
from service.setup.tag_slots import TagSlots

__all__ = ["CONFIRM", "use_known_tags"]

_MEASURED = ("level", "flow", "pressure", "power", "status", "speed")


def use_known_tags(draft: Draft, network: Network | None, tags: Iterable[KnownTag]) -> int:
    """Put real tags in the draft, and comment out the entries that none fits. Returns how many were used."""
    known = _merged(tags)
    index = ElementIndex(draft, network)
    slots = TagSlots(known.values(), index)
    commanded = [entry for entry in draft.entries if entry.is_actuator]
    links = {entry.element: ActuatorTags(entry, slots, entry.element in index.pumps, network) for entry in commanded}
    found = {slot: slots.one(*slot) for slot in slots.slots() if slot[0] in _MEASURED}
    found |= {("status", link): own.status for link, own in links.items() if own.status}
    counters = {link: slots.one(role, link) for role, link in slots.slots() if role == "total"}
    wanted = [entry for entry in draft.entries if not entry.is_actuator]
    listed_slots = {(entry.measure, entry.element) for entry in wanted}
    further = dict.fromkeys([*found, *(("flow", link) for link in counters)])
    wanted += [DraftEntry(False, element, role, "") for role, element in further if (role, element) not in listed_slots]
    sensors = [
        _sensor(entry, found.get((entry.measure, entry.element)), counters.get(entry.element)) for entry in wanted
    ]
    actuators = {link: own.entry() for link, own in links.items()}
    _use_stations(draft, slots, actuators, {link: own for link, own in links.items() if link in index.pumps})
    draft.entries = [*sensors, *actuators.values()]
    draft.clock = clock.tag if (clock := slots.one("clock")) else None
    used = {tag for entry in draft.entries if entry.active for tag in entry.tags}
    used |= {tag for station in draft.stations for tag in station.tags.values()}
    return len(known.keys() & {*used, draft.heartbeat, draft.clock})


def _merged(tags: Iterable[KnownTag]) -> dict[str, KnownTag]:
    """A tag that is both listed and browsed has the list's words, and the server's type and access."""
    known: dict[str, KnownTag] = {}
    for tag in tags:
        known[tag.tag] = replace(known.get(tag.tag, tag), writable=tag.writable, type_name=tag.type_name)
    return known


def _sensor(entry: DraftEntry, tag: KnownTag | None, counter: KnownTag | None) -> DraftEntry:
    if tag is None and counter and entry.measure == "flow":
        remark = f"{CONFIRM}: suggested from its name, {counter.label}. Add `rollover` if the count starts again"
        volume = unit_name("volume", counter.unit)
        remark += "" if counter.unit else ". The unit is a guess"
        return replace(entry, tag=counter.tag, keys={"totaliser": volume}, remark=remark)
    if tag is None:
        return replace(entry, active=False, remark="No tag was found for this")
    remark, unit = f"{CONFIRM}: suggested from its name, {tag.label}", entry.unit
    if entry.measure != "status":
        if is_unit_of(entry.measure, tag.unit):
            unit = unit_name(entry.measure, tag.unit)
        elif tag.unit:
            remark += f". Its unit is listed as {tag.unit}: set `unit` and `scale` to suit"
        else:
            unit, remark = unit or unit_name(entry.measure, None), f"{remark}. The unit is a guess"
    return replace(entry, tag=tag.tag, unit=unit, remark=remark)


def _use_stations(
    draft: Draft, slots: TagSlots, actuators: dict[str, DraftEntry], pumps: dict[str, ActuatorTags]
) -> None:
    """A heartbeat or a count belongs to the links whose tags begin as its own name does."""
    places: dict[Words, dict[str, list[KnownTag]]] = {}
    for role in ("heartbeat", "count"):
        for tag in slots.all(role):
            places.setdefault(before_role(words_of(tag.name)), {"heartbeat": [], "count": []})[role].append(tag)
    names = {
        link: [words_of(tag.name) for role in (*WRITTEN, *SWITCHES, *_MEASURED) for tag in slots.all(role, link)]
        for link in actuators
    }
    free = {link for link in actuators if names[link]}
    everything, site_beats = set(free), []
    for place in sorted(places, key=len, reverse=True):
        beats, counts = places[place]["heartbeat"], places[place]["count"]
        under = [link for link in actuators if any(name[: len(place)] == place for name in names[link])]
        links, tags = [link for link in under if link in free], {}
        counted = [link for link in links if link in pumps]
        if len(counts) == 1 and counted and all(pumps[k].has_feedback and not actuators[k].active for k in counted):
            tags["count_tag"] = counts[0].tag
            for link in counted:
                remark = f"{CONFIRM}: commanded by its station's number of pumps, {counts[0].label}"
                actuators[link] = pumps[link].with_switches(DraftEntry(True, link, "on-off", "", remark=remark))
        if not under or set(under) == everything:
            site_beats += beats
        elif len(beats) == 1:
            tags["heartbeat"] = beats[0].tag
        if tags and (links := [link for link in links if actuators[link].active]):
            draft.stations.append(DraftStation(" ".join(place).title() or "Pumps", links, tags))
            free -= set(links)
    draft.heartbeat = site_beats[0].tag if len(site_beats) == 1 else None
    if len(site_beats) > 1:
        draft.notes.append(f"Choose the heartbeat under [scada]: it may be {listed(tag.tag for tag in site_beats)}.")
