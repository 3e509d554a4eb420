"""What sensors report."""

from dataclasses import dataclass
from typing import Literal

# In m above the tank's floor; m of water; m3/s; 1 or 0; relative speed; kW.
Quantity = Literal["level", "pressure", "flow", "status", "speed", "power"]


@dataclass(frozen=True)
class Reading:
    """One sensor's value in SI units. Where `fault` is set, `value` must not be used as a number."""

    tag: str
    element: str  # the id of the node or link
    quantity: Quantity
    value: float
    time: float
    fault: str | None = None
