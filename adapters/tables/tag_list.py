"""A SCADA system's list of its tags."""

import re
from dataclasses import dataclass
from pathlib import Path

from adapters.tables.sheet import MAX_MEGABYTES, read_sheet
from domain.errors import InputError
from domain.user_file import read_user_file

_NODE_ID = re.compile(r"nsu?=[^;]+;[isgb]=.+")
_HEADERS = {
    "name": r"(opc ?(ua)? ?)?(tag|item|point|signal|variable|symbol)s? ?(name|id|path)?|name|node ?id",
    "description": r"desc.*|comment|label|text",
    "unit": r".*\bunits?|eu|uom",
    "element": r"(epanet|model)( ?(id|element))?|element|asset|node|link",
    "quantity": r"quantity|kind|measurement|role",
    "access": r".*access|r ?w|writ(e|able)",
}
_TITLE_ROWS = 30


@dataclass(frozen=True)
class KnownTag:
    """A tag that exists, with whatever is known of its meaning."""

    tag: str
    label: str  # its name and description
    element: str = ""  # the network's id for what it belongs to
    unit: str = ""
    writable: bool | None = None
    type_name: str | None = None


def read_tag_list(path: Path, namespace: str) -> list[KnownTag]:
    """A bare name becomes a node id in `namespace`, which is an index or a URI."""
    sheet = read_sheet(read_user_file(path, "the tag list", MAX_MEGABYTES), path.name)
    rows = [_rejoined(row) for row in sheet.rows]
    top, columns = _header(rows)
    body = [row for row in rows[top + 1 :] if row not in rows[: top + 1] and not row[0].startswith("#")]
    ids = [sum(bool(_NODE_ID.fullmatch(row[column])) for row in body) for column in range(len(rows[0]))]
    if not any(ids) and "name" not in columns:
        raise InputError(
            f'{sheet.name} has no column of tags: head one "tag", or give node ids such as ns=2;s=Pump1.Run'
        )
    prefix = f"ns={namespace};s=" if namespace.isdecimal() else f"nsu={namespace};s="
    tags = {}
    for row in body:
        cells = {meaning: row[column] for meaning, column in columns.items()}
        name = row[ids.index(max(ids)) if any(ids) else columns["name"]]
        if not name or (any(ids) and not _NODE_ID.fullmatch(name) and sum(map(bool, row)) == 1 < len(columns)):
            continue  # a remark, or the heading of a group
        tag = name if _NODE_ID.fullmatch(name) else prefix + name
        said = [cells.get(key, "") for key in ("name", "description", "quantity")] if columns else row
        label = " ".join(dict.fromkeys([tag.partition(";s=")[2], *(text for text in said if text != name)])).strip()
        tags[tag] = KnownTag(
            tag, label, cells.get("element", ""), cells.get("unit", ""), _writable(cells.get("access"))
        )
    if not tags:
        raise InputError(f"{sheet.name} has no tags under its header")
    return list(tags.values())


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


def _writable(access: str | None) -> bool | None:
    return bool(re.search(r"w|^(y|yes|true|1)$", access.lower())) if access else None
