"""What the running service knows, as frozen values. Times are on the plant's clock unless they say otherwise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Self

from domain.actuator import Setting
from domain.arrays import Floats
from domain.clock import HOUR
from domain.forecast import DemandForecast
from domain.limits import Hold
from domain.plan import Plan
from domain.problem import Problem
from domain.readings import Reading
from domain.series import Steps
from domain.state import State
from estimation.readings.report_timing import ReportTiming
from service.control.records.fitted_baseline import BaselineKind
from service.control.records.tally import Tally

# The fallback chain, from the top: a new plan, the rest of the last one, level rules, the PLC's own rules.
Rung = Literal["plan", "last-plan", "level-rules", "plc"]


@dataclass(frozen=True, eq=False)
class IssuedPlan:
    """A plan under the id by which it is stored, approved and rejected."""

    id: str
    plan: Plan


@dataclass(frozen=True)
class CostSummary:
    """What was spent from `since`, beside the baseline. See `Tally`."""

    since: float
    energy_kwh: float = 0.0
    cost: float = 0.0
    baseline_cost: float | None = None
    stored_water_value: float = 0.0
    metered_kwh: float = 0.0
    baselines: tuple[BaselineKind, ...] = ()
    too_early: bool = False  # for the saving to be given as a share
    under_limit_hours: float = 0.0
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, since: float, tally: Tally, warnings: tuple[str, ...] = ()) -> Self:
        baseline = tally.baseline_cost if tally.baselines else None
        rest = tally.stored_value, tally.metered_kwh, tally.baselines, tally.saving_percent is None
        return cls(since, tally.energy_kwh, tally.cost, baseline, *rest, tally.under_limit_seconds / HOUR, warnings)

    @property
    def saving(self) -> float | None:
        return None if self.baseline_cost is None else self.baseline_cost - self.cost + self.stored_water_value

    @property
    def saving_percent(self) -> float | None:
        if self.too_early or not self.baseline_cost or self.saving is None:
            return None
        return 100 * self.saving / abs(self.baseline_cost)


@dataclass(frozen=True, eq=False)
class TotalDemand:
    """All customers' demand to come in m3/s, with its 80% band."""

    mean: Steps
    low: Steps
    high: Steps


@dataclass(frozen=True, eq=False)
class CycleEstimate:
    """What one cycle made of the readings."""

    state: State
    level_sd: Mapping[str, float] = field(default_factory=dict)  # m, by tank
    factor_sd: Mapping[str, float] = field(default_factory=dict)  # by zone
    expected: Mapping[str, float] = field(default_factory=dict)  # each sensor's estimated value in SI, by tag
    unobservable: tuple[str, ...] = ()
    pressures: Floats | None = None  # m, in the order of `Network.node_ids`
    forecast: DemandForecast = field(default_factory=DemandForecast)
    demand: TotalDemand | None = None
    today: CostSummary | None = None  # since local midnight
    total: CostSummary | None = None  # since the service first started


@dataclass(frozen=True)
class Delay:
    """How long a command takes to reach an actuator, in seconds."""

    expected: float  # the median
    sd: float  # of one command's delay about `expected`
    longest: float  # by which nearly every command has arrived
    observations: int = 0  # of this actuator's own
    given: bool = False  # by the site file


@dataclass(frozen=True)
class StationStatus:
    """Who runs a station. The last four are set only while it has been handed back, or shares a heartbeat that has."""

    name: str
    links: tuple[str, ...]
    heartbeat: str | None  # its tag
    in_control: bool  # whether the service commands it
    cause: str | None = None  # low-tank, lost-pressure, faults, blind or silent
    reason: str | None = None
    since: float | None = None
    latch: str | None = None  # set while it waits for an operator's reset


@dataclass(frozen=True)
class PriceFeedStatus:
    source: str  # a file's name, or a host
    answered_at: float | None = None
    failures: int = 0  # since then
    trouble: str | None = None  # of the last try
    late: str | None = None  # says so, if prices that are due have not come


@dataclass(frozen=True, eq=False)
class LiveStatus:
    time: float | None = None  # None until the plant first answers
    connected: bool = False
    read_at: float | None = None  # `time.time()` of the last scan that succeeded
    leader: bool = True  # false on a standby instance
    rung: Rung = "plc"
    reason: str = "the service is starting"  # why it is on this rung
    in_control: bool = False  # whether any heartbeat is counting
    supervised: frozenset[str] = frozenset()  # the links that the service commands
    stations: tuple[StationStatus, ...] = ()
    timing: ReportTiming | None = None  # how each sensor reports
    delays: Mapping[str, Delay] = field(default_factory=dict)  # of commands, by link
    readings: tuple[Reading, ...] = ()  # of the last scan, checked: a rejected one has its `fault`
    settings: Mapping[str, Setting] = field(default_factory=dict)  # what each actuator is doing
    commanded: Mapping[str, Setting] = field(default_factory=dict)  # and what the service asks of it
    objections: Mapping[str, str] = field(default_factory=dict)  # why the guard overrules a command, by link
    faults: tuple[Hold, ...] = ()  # actuators out of the plan: in local, unavailable or not answering
    price_feed: PriceFeedStatus | None = None

    cycles: int = 0
    solve_seconds: float | None = None  # real time, of the last plan
    estimation: CycleEstimate | None = None
    problem: Problem | None = None  # the last one posed; it has the prices and the limits with every hold
    plan: IssuedPlan | None = None  # in force; in shadow mode, what would be
    proposal: IssuedPlan | None = None  # in advisory mode, the newest plan that awaits approval
