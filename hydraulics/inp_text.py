"""The lines of an .inp file, by section: enough to point at one or to change one. EPANET does the reading.

EPANET ends a line only at a line feed, and a word only at an ASCII space, tab or carriage return. `str.split()`,
`str.splitlines()` and a regular expression's white space also split at characters that ids may hold.
"""

import re
from collections.abc import Iterator

NODE_SECTIONS = ("[JUNCTIONS]", "[RESERVOIRS]", "[TANKS]")
ELEMENT_SECTIONS = (*NODE_SECTIONS, "[PIPES]", "[PUMPS]", "[VALVES]", "[PATTERNS]", "[CURVES]")  # which define ids

_WORD = re.compile(r'"[^"\r]*"|[^ \t\r\n]+')


def words_of(line: str) -> list[str]:
    """The words before any comment. A quoted one keeps its quotes."""
    return _WORD.findall(line.partition(";")[0])


def section_named(word: str) -> str | None:
    """In capitals, the section that begins at a line with this first word."""
    return "".join(word.upper().partition("]")[:2]) if word.startswith("[") else None


def entries(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each line before [END] that has more than a comment: its index, its section in capitals, and its words."""
    section = ""
    for index, line in enumerate(lines):
        if words := words_of(line):
            if not words[0].startswith("["):
                yield index, section, words
            elif (section := section_named(words[0]) or "") == "[END]":
                return
