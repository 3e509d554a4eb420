"""Tags as the site file writes them, and as a server numbers them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from asyncua import ua

from domain.errors import InputError

_TAG = re.compile(r"(?:ns=(?P<index>\d{1,5});|nsu=(?P<uri>.+?);)?(?P<name>[isgb]=.+)", re.DOTALL)
_MOST_NAMESPACES, _MOST_NUMBERS = 2**16, 2**32


@dataclass(frozen=True)
class Address:
    """A namespace's index may change when its server restarts. Its URI does not."""

    name: ua.NodeId
    namespace: int | str

    def node(self, namespaces: Sequence[str]) -> ua.NodeId | None:
        """None where the server has no such namespace."""
        index = self.namespace
        if isinstance(index, str):
            known = [uri for uri in (index, unquote(index)) if uri in namespaces]
            if not known:
                return None
            index = namespaces.index(known[0])
        return ua.NodeId(self.name.Identifier, ua.Int16(index))


def parse_tag(tag: str) -> Address:
    if match := _TAG.fullmatch(tag):
        try:
            name = ua.NodeId.from_string(match["name"])
        except ua.UaError:
            pass
        else:
            index, number = int(match["index"] or 0), name.Identifier if isinstance(name.Identifier, int) else 0
            if index < _MOST_NAMESPACES and 0 <= number < _MOST_NUMBERS:
                return Address(name, match["uri"] or index)
    raise InputError(f'the tag "{tag}" is not an OPC UA node id, such as "ns=2;s=Tank1.Level" or "nsu=urn:plc;i=12"')
