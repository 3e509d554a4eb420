"""The simulated plant behind a real OPC UA server."""

import asyncio
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from asyncua import ua
from asyncua.common.callback import CallbackType, ServerItemCallback
from asyncua.crypto.permission_rules import User, UserRole

from adapters.plant.endpoint import add_tags, make_server
from adapters.plant.faults import Faults
from adapters.plant.outstations import Outstations, Telemetry
from adapters.plant.plc import Plc
from adapters.plant.redundant_server import start_redundant_server
from adapters.plant.simulation import HALF_SECOND, Plant
from adapters.plant.tag_table import TagTable
from domain.errors import InputError
from domain.site import Site
from hydraulics.simulator import VERIFY_STEP

WATCHDOG = 5.0  # s
_SHORTEST_TICK, _LONGEST_TICK = 0.02, 0.5  # real seconds between steps
_TICK = 15.0  # plant seconds between steps, within those bounds
_LONGEST_STEP = 0.05  # real seconds for which stepping may hold up the event loop
_SERVER_ITSELF = User(UserRole.Admin)
_INSTANT = Telemetry()


class PlantServer:
    """A plant and its OPC UA server. Use it with `async with`, then either `run` it or step it with `advance_to`.

    Parameters
    ----------
    watchdog : float
        The seconds without a heartbeat after which the PLC takes over: real ones under `run`, and the plant's in
        lock-step.
    identity : (Path, Path), optional
        The server's certificate and key, for a site that sets `security`.
    telemetry : Telemetry
        How late reports and commands are. By default both are instant.
    """

    def __init__(
        self,
        site: Site,
        plant: Plant,
        watchdog: float = WATCHDOG,
        identity: tuple[Path, Path] | None = None,
        telemetry: Telemetry = _INSTANT,
    ) -> None:
        if site.scada is None:
            raise InputError("the site has no [scada] section, which gives the `endpoint` to serve the plant at")
        self.plant, self.faults = plant, Faults()
        heartbeats = dict.fromkeys(plant.actuators, site.scada.heartbeat) | site.heartbeats
        self.plc = Plc(plant, watchdog, site, heartbeats, telemetry.command_delay)
        self.outstations = Outstations(plant, self.plc, site, telemetry)
        self._scada, self._name, self._identity = site.scada, site.name, identity
        self._table = TagTable(site, site.scada, plant, self.plc, self.outstations, self.faults)

    async def __aenter__(self) -> Self:
        self._server = await make_server(self._scada, self._name, self._identity)
        self._nodes = await add_tags(self._server, self._table.values(), self._table.writable)
        self._writable = {self._nodes[tag]: tag for tag in self._table.writable}
        await self.publish()
        try:
            await self._server.start()
        except OSError as error:
            raise InputError(f"cannot serve the plant at {self._scada.endpoint}: {error.strerror}") from None
        self._server.subscribe_server_callback(CallbackType.PreRead, self._before_read)
        self._server.iserver.attribute_service.write = self._write  # type: ignore[method-assign]
        try:
            self._second = await start_redundant_server(
                self._server, self._scada, self._name, self._identity, self.faults
            )
        except InputError:
            await self._server.stop()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self.faults.resume()
        if self._second:
            await self._second.stop()
        await self._server.stop()

    async def run(self, speed: float = 1.0, until: float = math.inf) -> None:
        """Run at `speed` times real time, or as fast as the machine can, until the plant's time is `until`."""
        tick = min(max(_TICK / speed, _SHORTEST_TICK), _LONGEST_TICK)
        due, last = self.plant.time, time.monotonic()
        while self.plant.time < until - HALF_SECOND:
            await asyncio.sleep(tick)
            passed = time.monotonic() - last
            last += passed
            self.plc.wait(min(passed, 2 * _LONGEST_TICK))  # a starved process could not have heard a beat
            due = min(due + speed * passed, until)
            while self.plant.time < due - HALF_SECOND:
                self.outstations.advance_to(min(due, self._next_minute()))
                if time.monotonic() - last > _LONGEST_STEP:
                    due = min(due, self.plant.time + speed)  # fall behind, and owe no more than a real second
                    break
            await self.publish()

    async def advance_to(self, time: float) -> None:
        """Lock-step. A heartbeat since the last call keeps the service in control for the whole of this step."""
        self.plc.wait(max(time - self.plant.time, 0.0))
        self.outstations.advance_to(time)
        await self.publish()

    async def publish(self) -> None:
        """Bring every tag up to date."""
        await self._show(self._table.values())

    async def go_down(self) -> None:
        """Drop every client and stop listening, as a restarting server does. The plant and its PLC carry on."""
        if self._server.bserver:
            await self._server.bserver.stop()

    async def come_up(self) -> None:
        if self._server.bserver:
            await self._server.bserver.start()

    async def _show(self, values: Mapping[str, ua.DataValue]) -> None:
        for tag, value in values.items():
            await self._server.write_attribute_value(self._nodes[tag], value)

    def _next_minute(self) -> float:
        return self.plant.time + VERIFY_STEP - round(self.plant.time - self.plant.start) % VERIFY_STEP

    async def _before_read(self, event: ServerItemCallback, _: object) -> None:
        if event.is_external:
            await self.faults.wait_while_stalled()

    async def _write(self, params: ua.WriteParameters, user: User = _SERVER_ITSELF) -> list[ua.StatusCode]:
        # As on a real server, a write goes ahead even if its client has given up and left.
        return await asyncio.shield(self._apply(params.NodesToWrite))

    async def _apply(self, writes: list[ua.WriteValue]) -> list[ua.StatusCode]:
        await self.faults.wait_while_stalled()
        commands = any(self._table.is_actuator(self._writable.get(write.NodeId, "")) for write in writes)
        if commands:
            await asyncio.sleep(self.faults.write_delay)
        statuses = [ua.StatusCode(ua.UInt32(self._apply_one(write))) for write in writes]
        await self._show(self._table.values() if commands else self._table.controls())
        return statuses

    def _apply_one(self, write: ua.WriteValue) -> int:
        tag, value = self._writable.get(write.NodeId), write.Value.Value
        held = self._server.read_attribute_value(write.NodeId)
        if held.StatusCode and held.StatusCode.value == ua.StatusCodes.BadNodeIdUnknown:
            return ua.StatusCodes.BadNodeIdUnknown
        if tag is None or write.AttributeId != ua.AttributeIds.Value:
            return ua.StatusCodes.BadNotWritable
        if not (value and held.Value) or value.VariantType != held.Value.VariantType or value.is_array:
            return ua.StatusCodes.BadTypeMismatch
        return self._table.write(tag, value.Value)
