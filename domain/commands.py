"""What is sent to a PLC: a setting, or a pair of levels between which the PLC itself switches a pump."""

from dataclasses import dataclass
from typing import TypeAlias

from domain.actuator import Setting


@dataclass(frozen=True)
class LevelPair:
    """In m above the tank's floor. The link opens or starts under `start`, and closes or stops over `stop`."""

    start: float
    stop: float


Command: TypeAlias = Setting | LevelPair
