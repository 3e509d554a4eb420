"""Which tank, pump, valve or node a tag's words name."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hydraulics.network import LinkKind, Network
from service.setup.draft import Draft
from service.setup.tag_roles import SWITCHES, WRITTEN, Words, words_of

EXACT_FIT = 100  # the score of an element that the tag list names itself
_NOUNS = {
    "tank": ("tank", "tk", "tnk", "t", "reservoir", "res", "tower"),
    "pump": ("pump", "pmp", "pu", "p"),
    "link": ("valve", "vlv", "v", "prv", "psv", "fcv", "pbv", "pipe", "link"),
    "node": ("node", "junction", "j", "n"),
}
_LONGEST_ID = 8  # words


class Mention(NamedTuple):
    fit: int
    element: str
    start: int  # of its words
    end: int


class ElementIndex:
    """The elements that each role can belong to, by the words of their ids."""

    def __init__(self, draft: Draft, network: Network | None) -> None:
        commanded = [entry.element for entry in draft.entries if entry.is_actuator]
        self._only: dict[str, str] = {}
        if network is None:
            self._only = {entry.measure: entry.element for entry in draft.entries if not entry.is_actuator}
            self._only["total"] = self._only["flow"]
        self.pumps = [pump.id for pump in network.pumps] if network else commanded
        tanks = [tank.id for tank in network.tanks] if network else []
        others = [link for link in network.link_ids if network.kind_of(link) != LinkKind.PUMP] if network else []
        self.own_words = {word for name in (*tanks, *self.pumps, *commanded) for word in words_of(name)}
        by_pump = "pump", _by_words(self.pumps)
        by_actuator = by_pump, ("link", _by_words(set(commanded) - set(self.pumps)))
        self._by_role: dict[str, Sequence[tuple[str, dict[Words, list[str]]]]] = {
            "level": [("tank", _by_words(tanks))],
            "pressure": [("node", _by_words(network.node_ids if network else (), numbers_too=False))],
            **dict.fromkeys(("flow", "total"), (by_pump, ("link", _by_words(others, numbers_too=False)))),
            **dict.fromkeys((*WRITTEN, *SWITCHES), by_actuator),
            **dict.fromkeys(("status", "speed", "power"), (by_pump,)),
        }

    def listed(self, role: str, element: str) -> bool:
        """Whether the id that a tag list gives is that of an element with this role."""
        return any(element in ids.get(words_of(element), ()) for _, ids in self._by_role[role])

    def mentions(self, role: str, words: Words) -> list[Mention]:
        """The elements that the words may name, each once, the best first."""
        if role in self._only:
            return [Mention(1, self._only[role], 0, 0)]
        found: dict[str, Mention] = {}
        for noun, ids in self._by_role[role]:
            for first in range(len(words)):
                after_noun = first > 0 and words[first - 1] in _NOUNS[noun]
                for last in range(first + 1, min(first + _LONGEST_ID, len(words)) + 1):
                    # A bare number or letter names an element only after a word such as "pump".
                    if after_noun or last - first > 1 or (len(words[first]) > 2 and words[first].isalpha()):
                        for element in ids.get(words[first:last], ()):
                            words_matched = last - first + (1 if after_noun else 0)
                            is_whole_id = words[first:last] == words_of(element)  # this only breaks a tie
                            mention = Mention(2 * words_matched + (1 if is_whole_id else 0), element, first, last)
                            found[element] = max(found.get(element, mention), mention)
        return sorted(found.values(), reverse=True)


def _by_words(ids: Iterable[str], numbers_too: bool = True) -> dict[Words, list[str]]:
    """With `numbers_too`, "pmp6" is also found as "6", so that "Pump 6" fits it."""
    found = defaultdict(list)
    for name in ids:
        words = words_of(name)
        found[words].append(name)
        if numbers_too and len(words) > 1 and words[0].isalpha():
            found[words[1:]].append(name)
    return found
