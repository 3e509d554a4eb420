"""Moving a start and a stop level so that start is never above stop, whichever writes arrive."""

import math
from collections.abc import Mapping

from adapters.opcua.commands.writer import Written
from domain.commands import LevelPair
from domain.site.tags import ActuatorSection

_LEVEL_TOLERANCE = 1e-3  # m
_WHOLE_TOLERANCE = 1e-6  # a tag's number this near to a whole one may be an integer tag's
_MAX_ROUNDING = 0.1  # m; half a count that is this large or larger is not taken for rounding


class LevelTags:
    """Keeps every level in m that the PLC may come to hold: the one shown, and those sent and not yet shown."""

    def __init__(self, section: ActuatorSection) -> None:
        self._section = section
        self.start, self.stop = section.start_level_tag or "", section.stop_level_tag or ""
        self._shown: dict[str, float] = {}
        self._in_transit: dict[str, list[float]] = {self.start: [], self.stop: []}

    def note_held(self, pair: LevelPair) -> None:
        self._shown = {self.start: pair.start, self.stop: pair.stop}
        for tag, sent in self._in_transit.items():
            if sent and math.isclose(sent[-1], self._shown[tag], abs_tol=self._rounding(self._shown[tag])):
                sent.clear()

    def note_written(self, pair: LevelPair, written: Mapping[str, Written]) -> None:
        for tag, level in ((self.start, pair.start), (self.stop, pair.stop)):
            if tag not in written:
                continue
            outcome, number, _ = written[tag]
            if number is not None:
                self._shown[tag] = self._section.to_si(number)
            if outcome == "applied":
                self._in_transit[tag].clear()
            elif outcome != "refused" and self._in_transit[tag][-1:] != [level]:
                self._in_transit[tag].append(level)

    def safe_numbers(self, pair: LevelPair) -> dict[str, float]:
        """By tag, those of the two that may be sent now: at least one. The other waits until that one shows."""
        highest_start = max([self._shown[self.start], *self._in_transit[self.start]])
        lowest_stop = min([self._shown[self.stop], *self._in_transit[self.stop]])
        gap = max(min(self._section.min_level_gap_m or 0.0, pair.stop - pair.start) - _LEVEL_TOLERANCE, 0.0)
        levels = {}
        if pair.start < lowest_stop - gap:
            levels[self.start] = pair.start
        if pair.stop > highest_start + gap:
            levels[self.stop] = pair.stop
        if not levels:  # the pair is already too close, or crossed: move it apart
            levels = {self.start: pair.start} if pair.start <= highest_start else {self.stop: pair.stop}
        return {tag: self._section.from_si(level) for tag, level in levels.items()}

    def _rounding(self, level: float) -> float:
        """m by which the tag may differ from what was sent. A whole number may be an integer tag's."""
        number = self._section.from_si(level)
        half_count = abs(self._section.to_si(0.5) - self._section.to_si(0.0))
        may_be_rounded = abs(number - round(number)) < _WHOLE_TOLERANCE and half_count < _MAX_ROUNDING
        return max(_LEVEL_TOLERANCE, half_count if may_be_rounded else 0.0)
