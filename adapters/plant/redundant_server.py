"""The second server of a redundant pair, over the tags of the first."""

from pathlib import Path

from asyncua import Server, ua
from asyncua.common.callback import CallbackType, ServerItemCallback

from adapters.plant.endpoint import make_server
from adapters.plant.faults import Faults
from domain.errors import InputError
from domain.site.scada import ScadaSection

_SERVICE_LEVEL = ua.NodeId.from_string("i=2267")
_HEALTHIEST = 255


async def start_redundant_server(
    first: Server, scada: ScadaSection, name: str, identity: tuple[Path, Path] | None, faults: Faults
) -> Server | None:
    """Listening, where the site has a `redundant_endpoint`. It reads, writes and browses through `first`."""
    if not scada.redundant_endpoint:
        return None
    second = await make_server(scada.servers()[1], name, identity)
    try:
        await second.start()
    except OSError as error:
        raise InputError(f"cannot serve the plant at {scada.redundant_endpoint}: {error.strerror}") from None
    read = first.iserver.attribute_service.read

    def share_tags(server: Server, endpoint: str) -> None:
        def read_with_own_level(params: ua.ReadParameters) -> list[ua.DataValue]:
            level = ua.Variant(faults.service_levels.get(endpoint, _HEALTHIEST), ua.VariantType.Byte)
            return [
                ua.DataValue(level) if (node.NodeId, node.AttributeId) == (_SERVICE_LEVEL, ua.AttributeIds.Value) else v
                for node, v in zip(params.NodesToRead, read(params), strict=True)
            ]

        server.iserver.attribute_service.read = read_with_own_level  # type: ignore[method-assign]

    async def before_read(event: ServerItemCallback, _: object) -> None:
        if event.is_external:
            await faults.wait_while_stalled()

    share_tags(first, scada.endpoint)
    share_tags(second, scada.redundant_endpoint)
    second.subscribe_server_callback(CallbackType.PreRead, before_read)
    second.iserver.attribute_service.write = first.iserver.attribute_service.write  # type: ignore[method-assign]
    second.iserver.view_service = first.iserver.view_service
    return second
