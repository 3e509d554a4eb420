"""A list of tags, sorted by what each is for and what it belongs to."""

import re
from collections import defaultdict
from collections.abc import Iterable

from adapters.tables.tag_list import KnownTag
from service.setup.tag_elements import EXACT_FIT, ElementIndex
from service.setup.tag_roles import OTHER_PLANT, SWITCHES, WRITTEN, Words, are_plain, meanings, role_of, words_of

Slot = tuple[str, str]  # a role, and an element; "" for the site or a station

_CODE = re.compile(r"(-?\d+)\s*=\s*([a-z]+)|([a-z]+)\s*=\s*(-?\d+)", re.IGNORECASE)  # as in "2=Auto"
_OF_NO_ELEMENT = ("heartbeat", "count", "clock")
_THRESHOLDS = {"high", "low"}  # after an element they name an alarm, and before it perhaps a zone


class TagSlots:
    def __init__(self, tags: Iterable[KnownTag], index: ElementIndex) -> None:
        self._index = index
        self._found: dict[Slot, list[tuple[int, int, KnownTag]]] = defaultdict(list)
        self.have_stop: set[str] = set()  # the links with any tag that speaks of stopping
        for tag in tags:
            self._place(tag)

    def slots(self) -> list[Slot]:
        return list(self._found)

    def all(self, role: str, element: str = "") -> list[KnownTag]:
        """The tags that fit, best first. One that the list itself gives to the element leaves out the rest."""
        found = sorted(self._found.get((role, element), ()), key=lambda each: (-each[0], each[1]))
        return [tag for fit, _, tag in found if fit == EXACT_FIT or found[0][0] < EXACT_FIT]

    def one(self, role: str, element: str = "") -> KnownTag | None:
        """The best sensor. Between two commands or switches there is no choosing."""
        found = self.all(role, element)
        return found[0] if len(found) == 1 or (found and role not in (*WRITTEN, *SWITCHES)) else None

    def _place(self, tag: KnownTag) -> None:
        texts = [words_of(tag.name), words_of(_CODE.sub("", tag.description))]
        words = (*texts[0], *texts[1])
        listed = any(self._index.listed(role, tag.element) for role in ("flow", "pressure")) if tag.element else False
        if not listed and OTHER_PLANT.intersection(words) - self._index.own_words:
            return
        said = meanings(words)
        if "stop" in said and "level" not in said:
            self.have_stop.update([tag.element], (found.element for found in self._index.mentions("stop", words)))
        if (role := role_of(tag, said)) is None or _is_coded_otherwise(tag, role):
            return
        if role in _OF_NO_ELEMENT:
            self._found[role, ""].append((1, len(words), tag))
        elif found := self._element(role, tag, texts):
            self._found[role, found[1]].append((found[0], len(words), tag))

    def _element(self, role: str, tag: KnownTag, texts: list[Words]) -> tuple[int, str] | None:
        """The one element that the tag names best, with how well."""
        strict = role in WRITTEN or role in SWITCHES
        mentions = [(words, self._index.mentions(role, words)) for words in texts]
        best = [(words, one) for words, found in mentions for one in found if one.fit == found[0].fit]
        tails = [words[one.end :] for words, one in best]
        if not any(words is texts[0] for words, _ in best) and meanings(texts[0]):
            tails.append(tuple(filter(str.isalpha, words_of(re.split(r"[./\\]", tag.name)[-1]))) if strict else ())
        if any(_THRESHOLDS.intersection(tail) or (strict and not are_plain(tail)) for tail in tails):
            return None
        if tag.element:
            if self._index.listed(role, tag.element):
                return EXACT_FIT, tag.element
            if strict:
                return None
        top = max((one.fit for _, one in best), default=0)
        elements = {one.element for _, one in best if strict or one.fit == top}
        # "P1.P2_Start" is no more the one pump's than the other's.
        if strict and any(one.end <= found[0].start - 1 for _, found in mentions for one in found[1:]):
            return None
        return (top, elements.pop()) if len(elements) == 1 else None


def coded_values(tag: KnownTag) -> list[tuple[str, int]]:
    """What a description such as "0=Off 1=Hand 2=Auto" says that the tag's numbers mean."""
    found = _CODE.findall(tag.description)
    return [((word or first).lower(), int(number or last)) for number, word, first, last in found]


def _is_coded_otherwise(tag: KnownTag, role: str) -> bool:
    """Whether a bit's description denies that 1 means what its name says, as "0=Run 1=Stop" does."""
    if role not in ("run", "run?", "status", *SWITCHES) or role == "mode":
        return False
    true = {role} if role in SWITCHES else {"run", "running", "start", "on", "open"}
    codes = coded_values(tag)
    return any(number not in (0, 1) or (number == 0 and meanings((word,)) & true) for word, number in codes)
