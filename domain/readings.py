"""What sensors report."""

from dataclasses import dataclass
from typing import Final, Literal

# In m above the tank's floor; m of water; m3/s; 1 or 0; relative speed; kW.
Quantity = Literal["level", "pressure", "flow", "status", "speed", "power"]

# The fault of a reading that has no value yet and nothing wrong with it, such as a totaliser's first count.
PENDING: Final = "waiting for a second count"


@dataclass(frozen=True)
class Reading:
    """One sensor's value in SI units. Where `fault` is set, `value` must not be used as a number."""

    tag: str
    element: str  # the id of the node or link
    quantity: Quantity
    value: float
    time: float
    fault: str | None = None
    span: float = 0.0  # s, ending at `time`, over which `value` is a mean
