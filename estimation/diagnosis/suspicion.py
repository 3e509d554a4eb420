"""A change that the readings point to."""

from dataclasses import dataclass
from typing import Final

LEAK: Final = "demand-gap"
PUMP: Final = "pump-off-curve"
SENSOR: Final = "sensor-biased"


@dataclass(frozen=True)
class Suspicion:
    kind: str  # of the event that it may become
    subject: str  # a zone, a pump or a tag
    since: float  # when the change seems to have begun, in s since 1970
    zones: frozenset[str]  # those that it touches
    evidence: str  # in words
    confirmed: bool = False  # whether it is clear enough, and has lasted long enough, for an alarm
    raised: bool = False
    accepted: bool = False  # whether it has lasted so long that it is the usual from now on
    strength: float = 1.0  # 1 is just enough to suspect; negative for a pump that gains head
    shift: float = 0.0  # of a sensor's residual, in SI units

    @property
    def key(self) -> tuple[str, str]:
        return self.kind, self.subject
