"""Opening a user's .inp file."""

import re
import tempfile
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from domain.errors import InputError
from domain.text import listed
from domain.user_file import read_user_file
from hydraulics import toolkit as en
from hydraulics.inp_encoding import UTF8, FileEncoding, decode_inp
from hydraulics.inp_text import NODE_SECTIONS, entries, words_of
from hydraulics.network import Network
from hydraulics.network_reader import read_network
from hydraulics.plausibility import implausible_figures
from hydraulics.project import Project
from hydraulics.vendor_sections import INERT_SECTIONS, skip_unknown_sections

MAX_MEGABYTES = 200
MAX_NODES = 500_000
_ERRORS_SHOWN = 10
_ERROR = re.compile(
    r"(?m)^\s*(?:Input )?(Error (?!200)\d+: .*?)(:?)[ \t]*$(?:(?<=:)\s+(.*))?"
)  # and any line it quotes
_STATED = re.compile(r"\[\w+\]")  # the section in an error


def open_network(path: Path | str, encoding: str | None = None, known_ids: Collection[str] = ()) -> Network:
    """With no `encoding`, it is guessed, and one that spells the `known_ids` is preferred."""
    path = Path(path)
    data = read_user_file(path, "the network", MAX_MEGABYTES)
    text, found, notes = decode_inp(data, path.name, encoding, known_ids)
    return parse_network(text, path.name, found, notes)


def parse_network(
    text: str, name: str = "network.inp", encoding: FileEncoding = UTF8, notes: Sequence[str] = ()
) -> Network:
    """Read a network from the text of an .inp file. Bad text raises `InputError`, which calls the file `name`."""
    _check_text(text, name)
    text, skipped = skip_unknown_sections(text, name)
    notes = [*notes, *skipped]
    with tempfile.TemporaryDirectory(prefix="watermaster-", ignore_cleanup_errors=True) as folder:
        report = Path(folder, "report.txt")
        try:
            project = Project(text, encoding, report)
            try:
                en.openH(project.handle)  # some errors, such as a node with no link, show only now
            except en.EpanetError:
                project.close()
                raise
        except en.EpanetError as error:
            written = report.read_text(encoding=encoding.codec, errors="replace") if report.exists() else ""
            lines = text.split("\n")
            if inert := _inert_errors(written, lines):
                text = "\n".join(f";{line}" if index in inert else line for index, line in enumerate(lines))
                places = listed(f"line {index + 1} in {section}" for index, section in inert.items())
                note = f"Skipped in {name}, as EPANET refuses them and they have no bearing on a plan: {places}."
                return parse_network(text, name, encoding, [*notes, note])
            raise InputError(f"EPANET rejects {name}:\n{_describe_errors(written, text) or f'  {error}'}") from None
        try:
            network = read_network(project, name, text)
            return replace(network, encoding=encoding, notes=(*notes, *implausible_figures(network)))
        finally:
            project.close()


def _check_text(text: str, name: str) -> None:
    if "\0" in text or not re.search(r"(?im)^\s*\[(JUNCTIONS|RESERVOIRS|TANKS)\]", text):
        fix = "EPANET saves one under File, Export, Network. The name of a site file ends in .toml"
        raise InputError(f"{name} is not an EPANET .inp file, as it has no [JUNCTIONS]. {fix}")
    if text.count("\n") > MAX_NODES:
        nodes = sum(section in NODE_SECTIONS for _, section, _ in entries(text.split("\n")))
        if nodes > MAX_NODES:
            raise InputError(f"{name} has {nodes:,} nodes, more than the limit of {MAX_NODES:,}")


def _inert_errors(report: str, lines: list[str]) -> dict[int, str]:
    """By index, the section of each line that EPANET refuses and that we can do without."""
    refused = {
        (stated[0], *words_of(quoted))
        for reason, _, quoted in _ERROR.findall(report)
        if (stated := _STATED.search(reason))
    }
    return {
        index: section
        for index, section, words in entries(lines)
        if section in INERT_SECTIONS and (section, *words) in refused
    }


def _describe_errors(report: str, text: str) -> str:
    """EPANET's errors, each with its section and line. It quotes a line at fault, but does not number it."""
    errors = _ERROR.findall(report)
    lines = text.split("\n")
    shown = []
    for reason, _, quoted in dict.fromkeys(errors[:_ERRORS_SHOWN]):
        reason = " ".join(reason.split())
        index, section = next(_error_lines(lines, reason, quoted), (None, ""))
        place = "" if index is None else f"line {index + 1}, in {section}: "
        shown.append(
            f"  {place}{reason}" + ("" if index is None else f"\n      {' '.join(lines[index].split())[:120]}")
        )
    if len(errors) > _ERRORS_SHOWN:
        shown.append(f"  and {len(errors) - _ERRORS_SHOWN} more")
    return "\n".join(shown)


def _error_lines(lines: list[str], reason: str, quoted: str) -> Iterator[tuple[int, str]]:
    """The lines that EPANET quotes or, where it quotes none, that define the element which ends its message."""
    stated = _STATED.search(reason)
    wanted = quoted.partition(";")[0].replace('"', " ").split()
    defining = ("[PUMPS]",) if "pump" in reason else ("[CURVES]",) if "curve" in reason else NODE_SECTIONS
    found = [
        (index, section)
        for index, section, words in entries(lines)
        if (" ".join(words).replace('"', " ").split() == wanted and (not stated or section == stated[0]))
        or (not wanted and section in defining and words[0] == reason.split()[-1])
    ]
    return reversed(found) if "duplicate" in reason else iter(found)
