"""The lines of an .inp file, by section: enough to point at one or to change one. EPANET does the reading."""

import re
from collections.abc import Iterator

_TOKEN = re.compile(r'"[^"]*"|\S+')


def entries(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each line that has more than a comment: its index, its section in capitals, and its words."""
    section = ""
    for index, line in enumerate(lines):
        if words := _TOKEN.findall(line.partition(";")[0]):
            if words[0].startswith("["):
                section = words[0].upper()
            else:
                yield index, section, words
