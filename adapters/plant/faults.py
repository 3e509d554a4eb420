"""Ways in which a test can make the plant's OPC UA server misbehave."""

import asyncio
from dataclasses import dataclass, field
from typing import Literal

# full: stuck at the top of its range, with a good status. frozen: its value stays, under fresh times.
# stale: its value and its time both stay. nan: NaN with a good status. bad: a bad status.
SensorFault = Literal["full", "frozen", "stale", "nan", "bad"]


@dataclass
class Faults:
    """Change these at any time. Tags show a change from the plant's next step, or from `PlantServer.publish`."""

    sensors: dict[str, SensorFault] = field(default_factory=dict)  # by tag
    refused: set[str] = field(default_factory=set)  # tags whose writes get a bad status; the rest of a batch applies
    ignored: set[str] = field(default_factory=set)  # tags whose writes get a good status, and do nothing
    write_delay: float = 0.0  # real seconds before a write to an actuator is applied and answered
    clock_offset: float = 0.0  # s by which the clock tag and all source times are wrong
    service_levels: dict[str, int] = field(default_factory=dict)  # of a redundant pair, by endpoint; else 255
    _resumed: asyncio.Event | None = None

    def stall(self) -> None:
        """Keep connections open, and answer no read or write until `resume`."""
        self._resumed = self._resumed or asyncio.Event()

    def resume(self) -> None:
        if self._resumed:
            self._resumed.set()
        self._resumed = None

    async def wait_while_stalled(self) -> None:
        if self._resumed:
            await self._resumed.wait()
