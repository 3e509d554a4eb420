"""The plan that a controller returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from domain.actuator import Setpoint, Setting
from domain.arrays import Floats

ViolationKind = Literal[
    "low-level", "high-level", "end-level", "low-pressure", "high-pressure", "low-flow", "high-flow",
    "starts", "run-time", "rest-time", "travel", "hold", "cut-off", "supply", "hydraulics",
    "power", "volume", "level-rule", "production", "turnover", "water-age", "interlock", "start-gap",
]  # fmt: skip


@dataclass(frozen=True)
class Violation:
    kind: ViolationKind
    where: str  # a node, a link or an operating rule; empty for the whole network
    time: float
    value: float
    limit: float
    message: str  # what fails, where and when


@dataclass(frozen=True)
class BilledPeak:
    """One demand charge of one meter, in one billing month."""

    meter: str
    number: int  # the charge's place among the meter's
    hours: str  # when the charge holds, in words
    month_start: float
    peak_kw: float  # the run's highest mean within those hours
    time: float  # when that interval began
    billed_kw: float  # the peak, or what a ratchet raises it to
    cost: float


@dataclass(frozen=True)
class Bill:
    energy_kwh: float = 0.0
    leakage_m3: float = 0.0
    stored_m3: float = 0.0  # in the tanks at the end, less at the start
    peak_kw: float = 0.0
    energy_cost: float = 0.0
    leakage_cost: float = 0.0
    source_cost: float = 0.0
    peak_cost: float = 0.0
    storage_cost: float = 0.0  # the priced difference in stored water, under the `priced` end rule
    demand_cost: float = 0.0  # the meters' demand charges
    other_load_cost: float = 0.0  # of what else is behind the meters, less what solar power saves and earns
    peaks: tuple[BilledPeak, ...] = ()

    @property
    def cost(self) -> float:
        electricity = self.energy_cost + self.demand_cost + self.other_load_cost
        return electricity + self.leakage_cost + self.source_cost + self.peak_cost + self.storage_cost


@dataclass(frozen=True, eq=False)
class Trace:
    """A run thinned for charts and records. Levels are at `times`; the rest are means up to the next time."""

    times: Floats
    tank_levels: Mapping[str, Floats]
    pump_power: Mapping[str, Floats] = field(default_factory=dict)  # kW
    pump_flows: Mapping[str, Floats] = field(default_factory=dict)  # m3/s
    demand: Floats | None = None  # m3/s, of all customers
    lowest_pressure: Floats | None = None  # m, the lowest at any customer in each interval


@dataclass(frozen=True)
class Plan:
    """Timed setpoints, in order, with what they are predicted to do. Links it does not name keep their controls."""

    method: str
    start: float
    end: float
    setpoints: tuple[Setpoint, ...]
    bill: Bill
    trace: Trace
    violations: tuple[Violation, ...] = ()
    notes: tuple[str, ...] = ()  # for people, such as "the guarantee is off"
    details: Mapping[str, Any] = field(default_factory=dict)  # JSON that the method shows in the API and summary
    memory: Mapping[str, Any] = field(default_factory=dict)  # JSON that the method wants back, even after a restart

    def settings_at(self, time: float) -> dict[str, Setting]:
        return {point.link: point.setting for point in self.setpoints if point.time <= time}
