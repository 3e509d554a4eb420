"""Guessing from a tag's name what it measures or commands. Every guess is marked for the user to confirm."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from adapters.tables.tag_list import KnownTag
from domain.units import unit_name
from hydraulics.network import LinkKind, Network
from service.setup.draft import Draft, DraftEntry

CONFIRM = "CONFIRM"

Words = tuple[str, ...]
Slot = tuple[str, str]  # a role, and an element

# The first role of which a tag has a word is its role.
_ROLES = {
    "ignored": "alarm alm fault trip hi lo hh ll limit max min total totaliser totalizer hours runtime temp starts",
    "heartbeat": "heartbeat watchdog hb wd",
    "command": "cmd command setpoint sp start",
    "level": "level lvl lev lt lit",
    "flow": "flow flw flowrate ft fit",
    "pressure": "pressure press pres pt pit",
    "power": "power kw",
    "status": "status running state fb feedback sts",
    "speed": "speed spd",
    "switch": "run open",
    "clock": "time clock",
}
_NOUNS = {
    "tank": "tank tk tnk t reservoir res tower",
    "pump": "pump pmp pu p",
    "link": "valve vlv v prv psv fcv pbv pipe link",
    "node": "node junction j n",
}
_LONGEST_ID = 8  # words
_EXACT_FIT = 100  # the score of an element that the tag list names itself


def use_known_tags(draft: Draft, network: Network | None, tags: Iterable[KnownTag]) -> int:
    """Put real tags in the draft, and comment out the entries that none fits. Returns how many were used."""
    index = _Index(draft, network)
    best: dict[Slot, tuple[tuple[int, int], KnownTag]] = {}
    for tag in tags:
        words = _words(tag.label)
        role = _role(tag, set(words))
        for fit, element in index.elements(role, tag, words):
            if (role, element) not in best or (fit, -len(words)) > best[role, element][0]:
                best[role, element] = (fit, -len(words)), tag
    found = {slot: tag for slot, (_, tag) in best.items()}
    count = len(found)
    own = (found.pop((role, ""), None) for role in ("heartbeat", "clock"))
    draft.heartbeat, draft.clock = (tag.tag if tag else None for tag in own)
    entries = [_matched(entry, found.pop(_slot(entry), None)) for entry in draft.entries]
    further = [_matched(DraftEntry(False, element, role, ""), tag) for (role, element), tag in found.items()]
    draft.entries = entries + further
    return count


class _Index:
    """The elements that each role can belong to, by the words of their ids."""

    def __init__(self, draft: Draft, network: Network | None) -> None:
        self._only: dict[str, str] = {"heartbeat": "", "clock": ""}
        self._by_role: dict[str, list[tuple[str, dict[Words, list[str]]]]] = {}
        if network is None:
            self._only |= dict(map(_slot, draft.entries))
            return
        pumps = [pump.id for pump in network.pumps]
        commanded = [entry.element for entry in draft.entries if entry.is_actuator]
        others = [link for link in network.link_ids if network.kind_of(link) != LinkKind.PUMP]
        by_pump = "pump", _by_words(pumps)
        self._by_role = {
            "level": [("tank", _by_words(tank.id for tank in network.tanks))],
            "pressure": [("node", _by_words(network.node_ids, numbers_too=False))],
            "flow": [by_pump, ("link", _by_words(others, numbers_too=False))],
            "command": [by_pump, ("link", _by_words(set(commanded) - set(pumps)))],
            **{role: [by_pump] for role in ("status", "speed", "power")},
        }

    def elements(self, role: str, tag: KnownTag, words: Words) -> list[tuple[int, str]]:
        """The one element that the tag names best, with how well; nothing where two fit alike."""
        if role in self._only:
            return [(1, self._only[role])]
        fits: dict[str, int] = defaultdict(int)
        for noun, ids in self._by_role.get(role, ()):
            if tag.element in ids.get(_words(tag.element), ()):
                return [(_EXACT_FIT, tag.element)]
            for first in range(len(words)):
                after_noun = first > 0 and words[first - 1] in _NOUNS[noun].split()
                for last in range(first + 1, min(first + _LONGEST_ID, len(words)) + 1):
                    # A bare number or letter names an element only after a word such as "pump".
                    if after_noun or last - first > 1 or (len(words[first]) > 2 and words[first].isalpha()):
                        for element in ids.get(words[first:last], ()):
                            words_matched = last - first + (1 if after_noun else 0)
                            is_whole_id = words[first:last] == _words(element)  # this only breaks a tie
                            fit = 2 * words_matched + (1 if is_whole_id else 0)
                            fits[element] = max(fits[element], fit)
        top = [(fit, element) for element, fit in fits.items() if fit == max(fits.values())]
        return top if len(top) == 1 else []


def _by_words(ids: Iterable[str], numbers_too: bool = True) -> dict[Words, list[str]]:
    """With `numbers_too`, "pmp6" is also found as "6", so that "Pump 6" fits it."""
    found = defaultdict(list)
    for name in ids:
        words = _words(name)
        found[words].append(name)
        if numbers_too and len(words) > 1 and words[0].isalpha():
            found[words[1:]].append(name)
    return found


def _words(text: str) -> Words:
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    found = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain))
    return tuple(word.lstrip("0") or "0" if word.isdecimal() else word.lower() for word in found)


def _role(tag: KnownTag, words: set[str]) -> str:
    role = next((role for role, known in _ROLES.items() if words.intersection(known.split())), "ignored")
    if role == "switch":
        return "status" if tag.writable is False else "command"
    unfit = {"command": tag.writable is False, "clock": tag.type_name != "DateTime"}
    return "ignored" if unfit.get(role, tag.type_name in ("String", "DateTime")) else role


def _slot(entry: DraftEntry) -> Slot:
    return "command" if entry.is_actuator else entry.measure, entry.element


def _matched(entry: DraftEntry, tag: KnownTag | None) -> DraftEntry:
    if tag is None:
        return replace(entry, active=False, remark="No tag was found for this")
    remark = f"{CONFIRM}: suggested from its name, {tag.label}"
    try:
        unit = unit_name(entry.measure, tag.unit) if tag.unit and entry.measure not in ("status", "on-off") else None
    except ValueError:
        unit, remark = None, f"{remark}. Its unit is listed as {tag.unit}: set `unit` and `scale` to suit"
    if unit is None and not tag.unit and entry.measure not in ("status", "on-off"):
        unit, remark = entry.unit or unit_name(entry.measure, None), f"{remark}. The unit is a guess"
    return replace(entry, tag=tag.tag, unit=unit or entry.unit, remark=remark)
