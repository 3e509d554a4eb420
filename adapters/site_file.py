"""Reading a site file, with the line and the fix for each mistake in it."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from domain.errors import InputError
from domain.site import Site
from domain.text import decode_text, did_you_mean
from domain.user_file import read_user_file

MAX_MEGABYTES = 20

Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Fault:
    """A mistake at a key of the site file, such as ("sensors", 2, "node")."""

    key: Key
    message: str


@dataclass(frozen=True)
class SiteFile:
    """`site` leaves out whatever `faults` names, so that the rest can still be checked."""

    path: Path
    text: str
    site: Site
    faults: tuple[Fault, ...]
    dropped: frozenset[Key] = frozenset()

    def describe(self, fault: Fault) -> str:
        """The fault with its place. Its key may count entries as the file does, or as `site` does."""
        key = fault.key if fault in self.faults else self._as_written(fault.key)
        line = next((self._lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self._lines), None)
        name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")
        return ": ".join(filter(None, [f"{self.path}{f', line {line}' if line else ''}", name, fault.message]))

    def refuse(self, faults: Iterable[Fault]) -> None:
        """Raise `InputError` with all of these, if there are any."""
        if lines := [self.describe(fault) for fault in faults]:
            raise InputError("\n".join(lines))

    def _as_written(self, key: Key) -> Key:
        written: Key = ()
        for part in key:
            if isinstance(part, int):
                for gone in sorted(int(other[-1]) for other in self.dropped if other[:-1] == written):
                    if gone <= part:
                        part += 1
            written += (part,)
        return written

    @cached_property
    def _lines(self) -> dict[Key, int]:
        lines: dict[Key, int] = {}
        table: Key = ()
        counts: dict[Key, int] = {}
        for number, line in enumerate(self.text.split("\n"), 1):
            if header := re.match(r"\s*(\[\[?)([^\]=,]+)\]", line):
                table = _dotted(header[2])
                lines.setdefault(table, number)
                if header[1] == "[[":
                    counts[table] = counts.get(table, -1) + 1
                    table += (counts[table],)
                    lines[table] = number
            elif assignment := re.match(r"\s*([^#=]+)=", line):
                lines.setdefault(table + _dotted(assignment[1]), number)
        return lines


def load_site(path: Path | str) -> Site:
    """The site, with its paths resolved. Raises `InputError` with every mistake that the file alone shows."""
    file = read_site(Path(path))
    file.refuse(file.faults)
    return file.site


def read_site(path: Path) -> SiteFile:
    """As much of the site as is valid. Raises `InputError` only where the file is not TOML."""
    text = decode_text(read_user_file(path, "the site file", MAX_MEGABYTES))
    values = _parse(text, path)
    faults: list[Fault] = []
    dropped: set[Key] = set()
    while True:
        kept, places = _without(values, dropped)
        try:
            site = Site.model_validate(kept)
        except ValidationError as error:
            found = faults_of(error, kept)
            keys = [places.get(fault.key) or (*places[fault.key[:-1]], fault.key[-1]) for fault in found]
            # What is wrong only because a faulty key was left out is not the user's mistake.
            faults += [
                Fault(key, fault.message)
                for key, fault in zip(keys, found, strict=True)
                if key not in dropped and not any(gone[:-1] == key for gone in dropped)
            ]
            dropped |= {places.get(fault.key) or places[fault.key[:-1]] for fault in found}
        else:
            entries = frozenset(key for key in dropped if isinstance(key[-1], int))
            return SiteFile(path, text, _beside(site, path.parent), tuple(faults), entries)


def faults_of(error: ValidationError, values: Mapping[str, Any]) -> list[Fault]:
    """Pydantic's complaints about a site's `values`, in a user's words, one for each key."""
    faults: dict[Key, Fault] = {}
    for detail in error.errors():
        key = detail["loc"] if detail["type"] == "missing" else _present(detail["loc"], values)
        if detail["type"] == "extra_forbidden":
            message = f"unknown key{_hint(key)}"
        elif detail["type"] == "missing":
            message = "this key is required"
        elif detail["type"] == "value_error":
            message = detail["msg"].removeprefix("Value error, ")
        elif detail["type"] == "tuple_type" and isinstance(detail["input"], dict):
            message = f"write each entry under [[{'.'.join(map(str, key))}]], with two brackets"
        elif detail["type"] in ("model_type", "dict_type"):
            message = f"should be a table, headed [{'.'.join(map(str, key))}]"
        else:
            message = f"{detail['msg'].removeprefix('Input ')}, not {detail['input']!r}"
            if detail["type"] == "literal_error":
                message += did_you_mean(str(detail["input"]), re.findall(r"'([^']+)'", detail["msg"]))
        faults.setdefault(key, Fault(key, message))
    return list(faults.values())


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip()[:120] if at else ""
        hint = ""
        if path.suffix.lower() == ".inp":
            hint = ". Make a site file from a network with `watermaster init`"
        elif "\\" in line:
            hint = ". Write a path with / or between single quotes"
        elif re.search("[\u201c\u201d\u2018\u2019]", line):
            hint = '. Use plain quotes: "'
        elif re.search(r"=\s*-?\d+,\d", line):
            hint = ". Write a decimal point, not a comma"
        elif "Invalid value" in str(error) or "Expected newline" in str(error):
            hint = ". Text and durations go between quotes"
        raise InputError(f"{path} is not valid TOML: {error}{hint}" + (f"\n    {line}" if line else "")) from None


def _dotted(text: str) -> Key:
    return tuple("".join(part) for part in re.findall(r"\"([^\"]*)\"|'([^']*)'|([\w-]+)", text))


def _without(values: Any, dropped: set[Key]) -> tuple[Any, dict[Key, Key]]:
    """A copy without the dropped keys, and where each of its keys stands in the file."""
    places: dict[Key, Key] = {}

    def copy(value: Any, now: Key, written: Key) -> Any:
        places[now] = written
        if isinstance(value, dict):
            names = [name for name in value if (*written, name) not in dropped]
            return {name: copy(value[name], (*now, name), (*written, name)) for name in names}
        if isinstance(value, list):
            kept = [k for k in range(len(value)) if (*written, k) not in dropped]
            return [copy(value[k], (*now, n), (*written, k)) for n, k in enumerate(kept)]
        return value

    return copy(values, (), ()), places


def _present(location: Key, values: Any) -> Key:
    """The start of `location` that is in `values`: pydantic adds the names of a union's members."""
    for depth, part in enumerate(location):
        try:
            values = values[part]
        except (KeyError, IndexError, TypeError):
            return location[:depth]
    return location


def _section(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section, get_args(annotation))), None)


def _hint(key: Key) -> str:
    section: type[BaseModel] = Site
    for part in key[:-1]:
        if isinstance(part, str) and part in section.model_fields:
            section = _section(section.model_fields[part].annotation) or section
    for name, field in Site.model_fields.items():
        if (other := _section(field.annotation)) and key[-1] in other.model_fields and other is not section:
            # A key that is right elsewhere is more likely misplaced than misspelt, unless it is part of one here.
            longer = [own for own in section.model_fields if str(key[-1]) in own]
            return did_you_mean(str(key[-1]), longer) or f": it belongs under [{name}]"
    if key[-1] in Site.model_fields:
        return ": it belongs at the top of the file, before any [section]"
    return did_you_mean(str(key[-1]), section.model_fields) or f": use one of {', '.join(section.model_fields)}"


def _beside(value: Any, folder: Path) -> Any:
    """`value` with every path in it taken from `folder`."""
    if isinstance(value, Path):
        path = Path(str(value).replace("\\", "/"))
        with suppress(RuntimeError, ValueError):  # "~net.inp" names a file, where there is no such user
            path = path.expanduser()
        return folder / path
    if isinstance(value, BaseModel):
        return value.model_copy(update={name: _beside(getattr(value, name), folder) for name in value.model_fields_set})
    if isinstance(value, dict):
        return {name: _beside(item, folder) for name, item in value.items()}
    return tuple(_beside(item, folder) for item in value) if isinstance(value, tuple) else value
