"""A network's .inp text with the fitted values in it. Every other character stays as it is."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import count
from math import lcm

import numpy as np

from domain.arrays import Floats
from domain.clock import HOUR, WEEK
from estimation.calibration.calibration import WEEK_HOURS, Calibration
from hydraulics.inp_file import parse_network
from hydraulics.inp_text import entries
from hydraulics.network import Network

_WORD = re.compile(r'"[^"]*"|[^ \t\r]+')
# The power of a factor on head loss that gives the factor on roughness. That of Darcy-Weisbach is approximate.
ROUGHNESS_POWER = {"H-W": -1 / 1.852, "C-M": 0.5, "D-W": 4.0}
_LONGEST_PATTERN = 20_000  # periods
_PER_LINE = 6  # multipliers


def calibrated_network(drawn: Network, calibration: Calibration) -> Network:
    """The network as it has been learned. Its nodes, links and zones are numbered as the drawn one's."""
    if not calibration:
        return drawn
    learned = parse_network(calibrated_text(drawn, calibration), drawn.name, drawn.encoding)
    return replace(learned, repeats=drawn.repeats)


def calibrated_text(drawn: Network, calibration: Calibration) -> str:
    """Fitted curves and patterns are added under new names, since the file's own may be shared."""
    text = _InpEditor(drawn.text)
    _write_pumps(text, drawn, calibration)
    _write_tanks(text, drawn, calibration)
    power = ROUGHNESS_POWER[drawn.headloss]
    factors = {pipe: fit.loss.value**power for fit in calibration.mains.values() for pipe in fit.pipes}
    for line, words in text.sections["[PIP"]:
        if words[0] in factors and len(words) > 5:
            text.scale(line, 5, factors[words[0]])
    if calibration.demands:
        _write_demands(text, drawn, calibration)
    return text.finish()


class _InpEditor:
    """Sections go by their first four characters, such as "[PIP"."""

    def __init__(self, text: str) -> None:
        self._lines = text.split("\n")
        self.sections: dict[str, list[tuple[int, list[str]]]] = defaultdict(list)
        self._end = next((k for k, line in enumerate(self._lines) if line.strip()[:4].upper() == "[END"), None)
        for line, section, words in entries(self._lines[: self._end]):
            self.sections[section[:4]].append((line, [word.strip('"') for word in words]))
        self._names = {words[0] for section in ("[CUR", "[PAT") for _, words in self.sections[section]}
        self._added: dict[str, list[str]] = defaultdict(list)

    def set(self, line: int, place: int, word: str) -> None:
        """Replace a word of a line, or add one after its last."""
        text = self._lines[line]
        spans = [match.span() for match in _WORD.finditer(text.partition(";")[0])]
        start, end = spans[place] if place < len(spans) else (spans[-1][1], spans[-1][1])
        self._lines[line] = text[:start] + (word if start < end else f" {word}") + text[end:]

    def scale(self, line: int, place: int, factor: float) -> None:
        if value := float(_WORD.findall(self._lines[line].partition(";")[0])[place]):
            self.set(line, place, f"{value * factor:.6g}")

    def add(self, section: str, lines: Iterable[str]) -> None:
        self._added[section] += lines

    def new_name(self, stem: str) -> str:
        name = next(name for number in count(1) if (name := f"fitted_{stem}_{number}") not in self._names)
        self._names.add(name)
        return name

    def add_curve(self, stem: str, comment: str, xs: Floats, ys: Floats) -> str:
        name = self.new_name(stem)
        self.add("[CURVES]", [f";{comment}", *(f" {name} {x:.7g} {y:.7g}" for x, y in zip(xs, ys, strict=True))])
        return name

    def finish(self) -> str:
        inserts: dict[int, list[str]] = defaultdict(list)
        for section, lines in self._added.items():
            if present := self.sections[section[:4]]:
                inserts[present[-1][0] + 1][:0] = lines
            else:
                inserts[len(self._lines) if self._end is None else self._end] += [section, *lines, ""]
        whole = list(self._lines)
        for place in sorted(inserts, reverse=True):
            whole[place:place] = inserts[place]
        return "\n".join(whole)


def _write_pumps(text: _InpEditor, drawn: Network, calibration: Calibration) -> None:
    units, pumps = drawn.units, {pump.id: calibration.pump(pump) for pump in drawn.pumps}
    for line, words in text.sections["[PUM"]:
        if fit := calibration.heads.get(words[0]):
            pump = pumps[words[0]]
            for place in range(3, len(words) - 1, 2):
                if words[place].upper().startswith("HEAD"):
                    points = pump.curve_flows / units.flow, pump.curve_heads / units.length
                    text.set(line, place + 1, text.add_curve("head", f"PUMP: {pump.id}, as measured", *points))
                elif words[place].upper().startswith("POWER"):
                    text.scale(line, place + 1, fit.head.value)
    stated = {
        words[1]: line
        for line, words in text.sections["[ENE"]
        if len(words) == 4 and words[0].upper() == "PUMP" and words[2].upper().startswith("EFFI")
    }
    for name in calibration.efficiencies:
        points = pumps[name].efficiency_flows / units.flow, 100 * pumps[name].efficiencies
        curve = text.add_curve("efficiency", f"EFFICIENCY: {name}, as measured", *points)
        if name in stated:
            text.set(stated[name], 3, curve)
        else:
            quote = '"' if " " in name else ""
            text.add("[ENERGY]", [f" Pump {quote}{name}{quote} Efficiency {curve}"])


def _write_tanks(text: _InpEditor, drawn: Network, calibration: Calibration) -> None:
    tanks, length = {tank.id: tank for tank in drawn.tanks}, drawn.units.length
    for line, words in text.sections["[TAN"]:
        if (area := calibration.areas.get(words[0])) and len(words) > 5:
            text.scale(line, 5, area.value**0.5)
            if len(words) > 6:
                text.scale(line, 6, area.value)
            if len(words) > 7 and words[7] != "*":
                tank = tanks[words[0]]
                points = tank.curve_levels / length, area.value * tank.curve_volumes / length**3
                text.set(line, 7, text.add_curve("volume", f"VOLUME: {tank.id}, as measured", *points))


def _write_demands(text: _InpEditor, drawn: Network, calibration: Calibration) -> None:
    """Each pair of a learned shape and a pattern gets a pattern of its own. Inflows (negative demands) keep theirs."""
    patterns: dict[str, list[float]] = defaultdict(list)
    for _, words in text.sections["[PAT"]:
        patterns[words[0]] += map(float, words[1:])
    options = [words for _, words in text.sections["[OPT"] if words[0].upper().startswith("PATT") and len(words) > 1]
    default = options[-1][1] if options else "1"
    names: dict[tuple[tuple[float, ...], str], str] = {}
    for section, place in (("[JUN", 2), ("[DEM", 1)):
        for line, words in text.sections[section]:
            if words[0] not in drawn.node_index or len(words) <= place or float(words[place]) <= 0:
                continue
            zone = drawn.zones.of_node[drawn.node_index[words[0]]]
            if zone < 0 or not (fit := calibration.demands.get(drawn.zones.names[zone])):
                continue
            own = words[place + 1] if len(words) > place + 1 else default
            if (key := (fit.multipliers, own)) not in names:
                names[key] = name = text.new_name("demand")
                values = [f"{value:.5g}" for value in _shaped(drawn, patterns[own] or [1.0], fit.multipliers)]
                rows = (" ".join(values[k : k + _PER_LINE]) for k in range(0, len(values), _PER_LINE))
                comment = f";Zone {drawn.zones.names[zone]}, as measured"
                text.add("[PATTERNS]", [comment, *(f" {name} {row}" for row in rows)])
            text.set(line, place + 1, names[key])


def _shaped(network: Network, pattern: list[float], multipliers: tuple[float, ...]) -> Floats:
    """The pattern times the hourly multipliers, over as many periods as both take to repeat."""
    step = network.pattern_step
    week = max(round(WEEK / step), 1)
    length = lcm(len(pattern), week)
    periods = np.arange(length if length <= _LONGEST_PATTERN else week * -(-len(pattern) // week))
    hours = (periods * step + step // 2 - network.pattern_start) // HOUR % WEEK_HOURS
    return np.array(pattern)[periods % len(pattern)] * np.array(multipliers)[hours]
