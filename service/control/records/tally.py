"""What was spent over some time, beside the baseline."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from domain.clock import HOUR
from service.control.records.fitted_baseline import BaselineKind

_LEAST_FOR_PERCENT = HOUR


@dataclass(frozen=True)
class Tally:
    """Time with no baseline, and time in shadow mode, count in `baseline_cost` at what they really cost."""

    seconds: float = 0.0  # that were recorded
    shadow_seconds: float = 0.0
    energy_kwh: float = 0.0
    metered_kwh: float = 0.0  # of that energy; the rest is modelled
    demand_m3: float = 0.0
    cost: float = 0.0  # really spent
    demand_charges: float = 0.0  # of that cost
    baseline_cost: float = 0.0
    stored_value: float = 0.0  # of the water gained in the tanks, beyond what the baseline gains
    baselines: tuple[BaselineKind, ...] = ()  # those that were in use
    under_limit_seconds: float = 0.0  # with a tank or a pressure under its limit

    @classmethod
    def from_json(cls, kept: Mapping[str, Any]) -> Self:
        return cls(**{name: kept.get(name, 0.0) for name in _AMOUNTS}, baselines=tuple(kept.get("baselines", ())))

    def plus(self, other: "Tally", share: float = 1.0) -> Self:
        sums = {name: getattr(self, name) + share * getattr(other, name) for name in _AMOUNTS}
        return type(self)(**sums, baselines=tuple(dict.fromkeys((*self.baselines, *other.baselines))))

    @property
    def saving(self) -> float | None:
        return self.baseline_cost - self.cost + self.stored_value if self.baselines else None

    @property
    def saving_percent(self) -> float | None:
        """None while the baseline is too small to take a share of: for an hour, or while stored water outweighs it."""
        if (saving := self.saving) is None or self.seconds < _LEAST_FOR_PERCENT:
            return None
        return 100 * saving / abs(self.baseline_cost) if abs(self.baseline_cost) > abs(self.stored_value) else None


_AMOUNTS = [field.name for field in fields(Tally) if field.name != "baselines"]
