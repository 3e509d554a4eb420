"""The demand forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from domain.series import Steps


@dataclass(frozen=True)
class DemandForecast:
    """Factors on the model's own demand, by zone, with an 80% band. A zone that is left out follows the model."""

    mean: Mapping[str, Steps] = field(default_factory=dict)
    low: Mapping[str, Steps] = field(default_factory=dict)
    high: Mapping[str, Steps] = field(default_factory=dict)
