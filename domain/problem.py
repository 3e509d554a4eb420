"""The optimal control problem that a controller is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from domain.actuator import Actuator
from domain.clock import DAY, HOUR
from domain.forecast import DemandForecast
from domain.limits import Limits
from domain.plan import Plan
from domain.prices import Prices
from domain.readings import Reading
from domain.state import State


@dataclass(frozen=True)
class StoragePrice:
    """What it costs to end with other than `reference_m3` more in the tanks than at the start."""

    reference_m3: float
    deficit: float  # charged per m3 under it
    surplus: float  # credited per m3 over it

    def cost(self, stored_m3: float) -> float:
        drained = self.reference_m3 - stored_m3
        return drained * (self.deficit if drained > 0 else self.surplus)


@dataclass(frozen=True)
class End:
    """How the tanks must be left.

    `levels`: no lower than `levels`. `priced`: anywhere, at `price`. `periodic`: where they began, and the method
    chooses that level. `rolling`: plans will follow, and the method itself sees that tanks neither drain nor hoard.
    """

    rule: Literal["levels", "priced", "periodic", "rolling"] = "rolling"
    levels: Mapping[str, float] = field(default_factory=dict)
    price: StoragePrice | None = None


@dataclass(frozen=True)
class Effort:
    """How hard to search. With `rounds` set and `seconds` not, the same seed gives the same plan."""

    seconds: float | None = None  # None: as long as the method thinks the network deserves
    rounds: int | None = None
    seed: int = 0
    workers: int = 1


@dataclass(frozen=True)
class Problem:
    state: State
    prices: Prices
    actuators: tuple[Actuator, ...]
    limits: Limits = field(default_factory=Limits)
    forecast: DemandForecast = field(default_factory=DemandForecast)
    horizon: int = DAY  # s
    period: int = HOUR  # s until the next plan
    end: End = field(default_factory=End)
    # In closed loop, starts count over any 24 hours, from `state.starts` on. Otherwise they count in each day of
    # the plan, and a plan of up to one day counts as if it were repeated.
    closed_loop: bool = False
    timezone: str = "UTC"
    effort: Effort = field(default_factory=Effort)
    previous: Plan | None = None  # the plan in force, to start from
    readings: tuple[Reading, ...] = ()  # checked samples since the last plan, oldest first, for methods that learn
    memory: Mapping[str, Any] = field(default_factory=dict)  # the method's last `Plan.memory`

    @property
    def start(self) -> float:
        return self.state.time
