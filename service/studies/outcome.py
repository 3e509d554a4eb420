"""A finished run beside today's operation: what `--out DIR` and the report are made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from controllers.evaluation.baseline import EndOption
from controllers.evaluation.waivers import Waiver, waivers
from controllers.evaluation.weak_baseline import baseline_warnings, negative_limits
from domain.actuator import Actuator
from domain.limits import Limits
from domain.plan import Plan
from domain.prices import Prices
from domain.problem import End
from hydraulics.network import Network
from hydraulics.replay import Replay
from service.studies.rule_results import RuleResult
from service.studies.storage import StorageUse, storage_by_tank

Command = Literal["plan", "simulate", "demo", "backtest"]


@dataclass(frozen=True)
class Outcome:
    """Both runs are `Plan`s, as `controllers.verification.judge` makes them: setpoints, bill, trace and violations."""

    command: Command
    name: str  # of the site, or of the network file
    timezone: str
    network: Network
    actuators: tuple[Actuator, ...]
    limits: Limits
    prices: Prices
    end_option: EndOption
    end: End
    run: Plan  # what was planned or applied, with the method's name, notes and details
    today: Plan | None  # the network file's own operation; None where it is no usable baseline
    solve_seconds: float
    no_baseline: str | None = None  # why, if so
    replay: Replay | None = None  # of `run`, step by step
    today_replay: Replay | None = None
    notes: tuple[str, ...] = ()  # how the inputs were read and what was assumed; the method's are in `run.notes`
    inputs: Mapping[str, str] = field(default_factory=dict)  # what else the report should list, by label
    extra: Mapping[str, Any] = field(default_factory=dict)  # more JSON for the top level of summary.json
    files: tuple[Path, ...] = ()  # all that was read, which the output must not replace
    rules: tuple[RuleResult, ...] = ()

    @cached_property
    def waived(self) -> tuple[Waiver, ...]:
        """The limits that the run falls short of with no violation."""
        return waivers(self.network, self.limits, self.run.trace, self.replay)

    @cached_property
    def baseline_warnings(self) -> list[str]:
        if self.today is None or self.today_replay is None:
            return []
        return baseline_warnings(self.network, self.today_replay, self.end_option in ("baseline", "priced"))

    @property
    def warnings(self) -> list[str]:
        """Why the result may say less than it seems to."""
        return [*negative_limits(self.network, self.limits), *self.baseline_warnings]

    @cached_property
    def storage(self) -> dict[str, StorageUse]:
        return storage_by_tank(self.network, self.run.trace, self.replay)

    @cached_property
    def today_storage(self) -> dict[str, StorageUse]:
        return storage_by_tank(self.network, self.today.trace, self.today_replay) if self.today else {}

    @property
    def saving_percent(self) -> float | None:
        """None where `no_saving` gives a reason. Positive is cheaper, even under negative prices."""
        if self.today is None or self.no_saving:
            return None
        return 100 * (self.today.bill.cost - self.run.bill.cost) / abs(self.today.bill.cost)

    @property
    def no_saving(self) -> str | None:
        """Why no saving is claimed, if so."""
        if self.today is None:
            return (self.no_baseline or "there is no baseline").rstrip(".")
        if not self.today.bill.cost:
            return "today's operation costs nothing at these prices"
        short = any(violation.kind in ("cut-off", "supply") for violation in self.run.violations)
        return "customers go short of water" if short and self.run.bill.cost < self.today.bill.cost else None
