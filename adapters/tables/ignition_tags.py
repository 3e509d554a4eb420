"""The JSON that Ignition's tag browser exports, as the rows of a tag list."""

import json
from collections.abc import Iterator
from typing import Any

from domain.errors import InputError

HEADER = ["name", "description", "units", "data type", "writable"]
_TYPES_FOLDER = "_types_"
_COMPUTED = ("expr", "db")  # sources of a value that cannot be written

Node = dict[str, Any]


def ignition_rows(text: str, name: str) -> list[list[str]]:
    """A row under `HEADER` for each tag. Its name is its path, as in "[default]Hill/Pump1/Run"."""
    try:
        root = json.loads(text)
        nodes = root if isinstance(root, list) else [root]
        provider = ""
        if isinstance(root, dict) and root.get("tagType", "Provider") == "Provider":
            nodes, provider = root["tags"], f"[{root['name']}]" if root.get("name") else ""
        return list(_rows(nodes, provider, dict(_definitions(nodes, ""))))
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: this is not JSON that can be read: {error.msg}") from None
    except (KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f'{name} is not Ignition\'s export of tags, which lists "tags" with a "name" each') from None


def _definitions(nodes: list[Node], folder: str) -> Iterator[tuple[str, Node]]:
    """The user-defined types, by their paths."""
    for node in nodes:
        if node.get("tagType") == "UdtType":
            yield folder + node["name"], node
        elif node.get("tagType") == "Folder":
            inner = "" if node["name"] == _TYPES_FOLDER else f"{folder}{node['name']}/"
            yield from _definitions(node.get("tags", []), inner)


def _rows(nodes: list[Node], folder: str, types: dict[str, Node]) -> Iterator[list[str]]:
    for node in nodes:
        path = folder + node["name"]
        if node.get("tagType") == "UdtType" or node.get("enabled") is False:
            continue
        if "tags" in node or node.get("tagType") in ("Folder", "UdtInstance"):
            yield from _rows(_inherited(node, types).get("tags", []), f"{path}/", types)
            continue
        # A property that is bound to a parameter is an object, and says nothing here.
        said = {key: value for key, value in node.items() if isinstance(value, str)}
        fixed = node.get("readOnly") is True or said.get("valueSource") in _COMPUTED
        description = said.get("documentation") or said.get("tooltip", "")
        yield [path, description, said.get("engUnit", ""), said.get("dataType", ""), "no" if fixed else ""]


def _inherited(node: Node, types: dict[str, Node]) -> Node:
    """An instance lists only what differs from its type."""
    parent = types.get(node.get("typeId", ""))
    return _merged(_inherited(parent, types), node) if parent else node


def _merged(base: Node, own: Node) -> Node:
    members = {member["name"]: member for member in base.get("tags", [])}
    for member in own.get("tags", []):
        members[member["name"]] = _merged(members.get(member["name"], {}), member)
    return base | own | ({"tags": list(members.values())} if members else {})
