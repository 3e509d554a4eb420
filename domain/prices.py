"""The prices of energy, water and peak power over a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from domain.meter import Meter
from domain.series import Steps


@dataclass(frozen=True)
class Prices:
    energy: Steps  # per kWh
    by_pump: Mapping[str, Steps] = field(default_factory=dict)  # pumps on a tariff of their own
    lost_water: float = 0.0  # per m3 of emitter and leakage flow
    by_source: Mapping[str, float] = field(default_factory=dict)  # per m3 drawn from a reservoir
    peak: float = 0.0  # per kW of the run's highest total power
    peak_paid_kw: float = 0.0  # already billed, so only power above it costs more
    meters: tuple[Meter, ...] = ()
    currency: str = ""

    def of(self, pump: str) -> Steps:
        return self.by_pump.get(pump, self.energy)
