"""What the state estimate says of each sensor, which the reading checks compare with its readings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from domain.state import State


@dataclass(frozen=True)
class SensorFit:
    """One sensor's modelled value and residual, in SI units."""

    modelled: float
    residual: float | None = None  # the reading less `modelled`; None without a usable reading
    normalised: float | None = None  # the residual in its own standard deviations
    suspect: bool = False  # left out of this estimate as an outlier
    expected_change: float = 0.0  # since the last estimate, by the model alone


class FittedSensors(Protocol):
    """The part of an `Estimate` that the reading checks use."""

    @property
    def state(self) -> State: ...

    @property
    def since(self) -> float: ...

    @property
    def sensors(self) -> Mapping[str, SensorFit]: ...
