"""What other programs add to an .inp file, and EPANET would refuse the whole file for."""

import re
from collections import Counter
from difflib import get_close_matches

from domain.errors import InputError
from domain.text import counted, listed
from hydraulics.inp_text import section_named, words_of

_EPANET_SECTIONS = (
    "[TITLE]", "[JUNCTIONS]", "[RESERVOIRS]", "[TANKS]", "[PIPES]", "[PUMPS]", "[VALVES]", "[CONTROLS]", "[RULES]",
    "[DEMANDS]", "[SOURCES]", "[EMITTERS]", "[LEAKAGE]", "[PATTERNS]", "[CURVES]", "[QUALITY]", "[STATUS]",
    "[ROUGHNESS]", "[ENERGY]", "[REACTIONS]", "[MIXING]", "[REPORT]", "[TIMES]", "[OPTIONS]", "[COORDINATES]",
    "[VERTICES]", "[LABELS]", "[BACKDROP]", "[TAGS]", "[END]",
)  # fmt: skip
# EPANET's own that have no bearing on flows, pressures, energy or water age.
INERT_SECTIONS = ("[REACTIONS]", "[QUALITY]", "[SOURCES]", "[REPORT]", "[TAGS]", "[LABELS]", "[BACKDROP]")
_MISSPELT = 0.8  # the likeness of names, from 0 to 1
# Words in an unknown section's name.
_HYDRAULIC = re.compile(
    r"PUMP|VSD|VSP|VFD|TURBINE|VALVE|REGULAT|CONTROL|RULE|RTC|PID|DEMAND|PDD|PRESSURE|LEAK|EMITTER|TANK|RESERVOIR|PIPE"
)
_DESCRIPTIVE = re.compile(r"TAG|LABEL|NAME|NOTE|DESCR|COMMENT|MATERIAL|CATEGOR|ZONE|COLOU?R|SYMBOL|STYLE")


def skip_unknown_sections(text: str, name: str) -> tuple[str, list[str]]:
    """The text with those sections commented out, and a note on them.

    Raises `InputError` for one that has entries, and by its name may change how the network runs.
    """
    headers = re.findall(r"(?m)^[ \t\r]*(\[[^ \t\r\n;]*)", text)
    if all(section_named(header) in _EPANET_SECTIONS for header in headers):
        return text, []
    lines, unknown = text.split("\n"), ""
    starts: dict[str, int] = {}
    sizes: Counter[str] = Counter()
    for index, line in enumerate(lines):
        if not (words := words_of(line)):
            continue
        if (section := section_named(words[0])) == "[END]":
            break
        if section:
            unknown = "" if section in _EPANET_SECTIONS else section_named(" ".join(words)) or section
        if unknown:
            starts.setdefault(unknown, index + 1)
            sizes[unknown] += not section
            lines[index] = f";{line}"
    for section, size in sizes.items():
        if size and (doubt := _why_not_harmless(section)):
            place = f"line {starts[section]}: EPANET has no section {section}"
            raise InputError(f"{name} cannot be read as it is:\n  {place}. {doubt}")
    skipped = [f"{section} ({counted(size, 'line') if size else 'empty'})" for section, size in sizes.items()]
    return "\n".join(lines), [f"Skipped in {name}, as unknown to EPANET: {listed(skipped)}."] if skipped else []


def _why_not_harmless(section: str) -> str | None:
    if near := get_close_matches(section, _EPANET_SECTIONS, 1, _MISSPELT):
        return f"Did you mean {near[0]}? If not, delete the section."
    if _HYDRAULIC.search(section) and not _DESCRIPTIVE.search(section):
        return "It may change how the network runs. Model its entries in EPANET's own terms, or delete it."
    return None
