"""Looking at a server's tags without changing anything."""

from collections.abc import Iterable
from dataclasses import dataclass

from asyncua import ua

from adapters.opcua.sessions.session import Session, open_session, value_of
from adapters.opcua.values.tag_values import instant_in, number_in, read_types
from domain.site.scada import ScadaSection

_NO_SUCH_NODE = {ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid}
_WRITE_BIT = 1 << ua.AccessLevel.CurrentWrite
_OBJECTS = ua.NodeId.from_string("i=85")


@dataclass(frozen=True)
class TagFacts:
    exists: bool
    type_name: str | None  # such as "Float", "Boolean" or "DateTime"
    writable: bool  # by this login
    value: float | None  # the tag's own number, before `scale` and `unit`; a DateTime's epoch seconds
    fault: str | None  # why there is no value


@dataclass(frozen=True)
class FoundTag:
    tag: str
    path: tuple[str, ...]  # names, from under the Objects folder down to the tag
    type_name: str | None
    writable: bool


async def tag_facts(scada: ScadaSection, tags: Iterable[str]) -> dict[str, TagFacts]:
    """Connects once. Raises `ScadaError` where it cannot."""
    async with open_session(scada) as session:
        return await _facts(session, list(tags))


async def browse(scada: ScadaSection, most: int = 20_000) -> list[FoundTag]:
    """The server's own variables, the shallowest first, from at most `most` nodes. Connects as `tag_facts` does."""
    async with open_session(scada) as session:
        paths: dict[ua.NodeId, tuple[str, ...]] = {_OBJECTS: ()}
        queue, variables = [_OBJECTS], []
        for parent in queue:
            for child in await session.ask(session.client.get_node(parent).get_children_descriptions()):
                node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                is_variable = child.NodeClass == ua.NodeClass.Variable
                # Namespace 0 is the standard's own, and a property only describes its variable.
                is_property = child.ReferenceTypeId.Identifier == ua.ObjectIds.HasProperty
                if node in paths or node.NamespaceIndex == 0 or is_property or len(paths) > most:
                    continue
                paths[node] = (*paths[parent], child.BrowseName.Name or "")
                queue.append(node)
                if is_variable:
                    variables.append(node)
        facts = await _facts(session, [node.to_string() for node in variables])
    return [
        FoundTag(tag, paths[node], fact.type_name, fact.writable)
        for node, (tag, fact) in zip(variables, facts.items(), strict=True)
    ]


async def _facts(session: Session, tags: list[str]) -> dict[str, TagFacts]:
    values, types = await session.read(tags), await read_types(session, tags)
    levels = await session.read(tags, ua.AttributeIds.AccessLevel)
    user_levels = await session.read(tags, ua.AttributeIds.UserAccessLevel)
    facts = {}
    for tag, value, kind, *access in zip(tags, values, types, levels, user_levels, strict=True):
        number, fault = number_in(value)
        if (moment := instant_in(value_of(value))) is not None:
            number, fault = moment, None
        facts[tag] = TagFacts(
            exists=not (value.StatusCode and value.StatusCode.value in _NO_SUCH_NODE),
            type_name=kind.name if kind else None,
            writable=all(isinstance(bits, int) and bits & _WRITE_BIT for bits in map(value_of, access)),
            value=None if fault else number,
            fault=fault,
        )
    return facts
