"""A SCADA system's list of its tags."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from adapters.tables.ignition_tags import HEADER, ignition_rows
from adapters.tables.sheet import MAX_MEGABYTES, read_sheet
from domain.errors import InputError
from domain.text import decode_text
from domain.user_file import read_user_file

_NODE_ID = re.compile(r"nsu?=[^;]+;[isgb]=.+")
_HEADERS = {
    "name": r"(opc ?(ua)? ?)?(tag|item|point|signal|variable|symbol)s? ?(name|id|path)?|name|node ?id",
    "description": r"desc.*|comment|label|text",
    "unit": r".*\bunits?|eng ?units?|eu|uom",
    "element": r"(epanet|model)( ?(id|element))?|element|asset|node|link",
    "quantity": r"quantity|kind|measurement|role",
    "access": r".*access|r ?w|(hmi )?writ(e|e?able)",
    "read only": r"read ?only",
    "data type": r"(plc |opc )?(data|value) ?type",
    "type": r"((tag|point|signal|i ?o) ?)?type",
}
_DataKind = Literal["bit", "integer", "real", "text", "time"]
_DATA_KINDS: dict[_DataKind, str] = {
    "text": r"str|text|msg|message|array|dataset|document|\[",
    "time": r"date|time",
    "bit": r"bool|^bit$|disc|digital|binary|coil|^d[io]$",
    "real": r"float|real|double|single|analog|^a[io]$",
    "integer": r"int|word|short|long|byte|bcd",
}
_INPUT = re.compile(r"[ad]i|(analog(ue)?|digital|binary|discrete) ?input.*", re.IGNORECASE)
_SECTION = re.compile(r":(IO|Memory)(Disc|Int|Real|Msg)")  # of Wonderware's DBDump, which heads the tags of each type
_NO_UNIT = ("", "-", "none", "n/a", "on/off", "0/1")
_TITLE_ROWS = 30


@dataclass(frozen=True)
class KnownTag:
    """A tag that exists, with whatever is known of its meaning."""

    tag: str
    name: str  # its own name, or its path
    description: str = ""
    element: str = ""  # the network's id for what it belongs to
    unit: str = ""
    writable: bool | None = None
    type_name: str | None = None  # in its vendor's words

    @property
    def label(self) -> str:
        return f"{self.name} {self.description}".strip()

    @property
    def holds(self) -> _DataKind | None:
        fitting = (kind for kind, words in _DATA_KINDS.items() if re.search(words, (self.type_name or "").lower()))
        return next(fitting, None) if self.type_name else None


def read_tag_list(path: Path, namespace: str) -> list[KnownTag]:
    """A bare name becomes a node id in `namespace`, which is an index, a URI, or a start such as "ns=2;s=[default]"."""
    data = read_user_file(path, "the tag list", MAX_MEGABYTES)
    if path.suffix.lower() == ".json" or re.match(r"\s*(\[\s*)?\{", decode_text(data[:400])):
        source, rows = path.name, [HEADER, *ignition_rows(decode_text(data), path.name)]
    else:
        sheet = read_sheet(data, path.name)
        source, rows = sheet.name, _without_sections(sheet.rows) or [_rejoined(row) for row in sheet.rows]
    top, columns = _header(rows)
    body = [row for row in rows[top + 1 :] if row not in rows[: top + 1] and not row[0].startswith("#")]
    ids = [sum(bool(_NODE_ID.fullmatch(row[column])) for row in body) for column in range(len(rows[0]))]
    if not any(ids) and "name" not in columns:
        raise InputError(f'{source} has no column of tags: head one "tag", or give node ids such as ns=2;s=Pump1.Run')
    prefix = f"ns={namespace};s=" if namespace.isdecimal() else f"nsu={namespace};s="
    prefix = namespace if ";s=" in namespace else prefix
    tags = {}
    for row in body:
        cells = {meaning: row[column] for meaning, column in columns.items()}
        name = row[ids.index(max(ids)) if any(ids) else columns["name"]]
        if not name or (any(ids) and not _NODE_ID.fullmatch(name) and sum(map(bool, row)) == 1 < len(columns)):
            continue  # a remark, or the heading of a group
        tag = name if _NODE_ID.fullmatch(name) else prefix + name
        said = [cells.get(key, "") for key in ("name", "description", "quantity")] if columns else row
        own = tag.partition(";s=")[2] or cells.get("name", "").replace(name, "")
        description = " ".join(dict.fromkeys(text for text in said if text and text not in (name, own)))
        unit = "" if cells.get("unit", "").lower() in _NO_UNIT else cells["unit"]
        type_name = cells.get("data type") or cells.get("type")
        tags[tag] = KnownTag(tag, own, description, cells.get("element", ""), unit, _writable(cells), type_name)
    if not tags:
        raise InputError(f"{source} has no tags under its header")
    return list(tags.values())


def _without_sections(rows: list[list[str]]) -> list[list[str]]:
    """Wonderware's DBDump as one table. Empty for any other list."""
    table, header = [], None
    for row in rows:
        if row[0].startswith(":"):
            header = row if _SECTION.fullmatch(row[0]) else None
        elif header:
            cells = dict(zip(header, row, strict=True))
            writable = {"Yes": "no", "No": "yes"}.get(cells.get("ReadOnly", ""), "")
            table.append([row[0], cells.get("Comment", ""), cells.get("EngUnits", ""), header[0][1:], writable])
    return [HEADER, *table] if table else []


def _rejoined(row: list[str]) -> list[str]:
    """A list with semicolons between its cells cuts an unquoted node id in two."""
    for k in range(len(row) - 1):
        if ";" not in row[k] and _NODE_ID.fullmatch(whole := f"{row[k]};{row[k + 1]}"):
            return [*row[:k], whole, *row[k + 2 :], ""]
    return row


def _header(rows: list[list[str]]) -> tuple[int, dict[str, int]]:
    """The row that names the most known columns, and where each is. -1 where there is none."""
    best: tuple[int, dict[str, int]] = -1, {}
    for top, row in enumerate(rows[:_TITLE_ROWS]):
        if any(map(_NODE_ID.fullmatch, row)):
            break
        columns: dict[str, int] = {}
        for column, cell in enumerate(row):
            words = re.sub(r"[\W_]+", " ", cell.lower()).strip()
            if meaning := next((key for key, pattern in _HEADERS.items() if re.fullmatch(pattern, words)), None):
                columns.setdefault(meaning, column)
        if len(columns) > len(best[1]):
            best = top, columns
    return best


def _writable(cells: dict[str, str]) -> bool | None:
    if _INPUT.fullmatch(cells.get("type", "")):
        return False
    if fixed := cells.get("read only"):
        return fixed.lower() in ("n", "no", "false", "0")
    return bool(re.search(r"w|^(y|yes|true|1)$", access.lower())) if (access := cells.get("access")) else None
