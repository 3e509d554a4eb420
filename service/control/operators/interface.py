"""All that the API reads of the running service, and every command that it can give.

Call it from the event loop's thread. A bad value raises `InputError`, and a command that the present state does not
allow raises `Refused`. An order is on disk when its call returns, and the loop acts on it at once.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Literal
from uuid import uuid4

from domain.actuator import CLOSED, OPEN, Actuator, Setting
from domain.errors import InputError
from domain.forecast import DemandForecast
from domain.limits import Hold, Limits
from domain.plan import Plan
from domain.problem import Effort, Problem
from domain.series import Steps
from domain.site import Site
from domain.site.control import Mode
from domain.site.limits import LimitsSection
from domain.tariff import DatedPrices, EnergyPrices, Tariff
from estimation.diagnosis.leaks import Sensitivity
from hydraulics.network import LinkKind, Network
from service.control.learning.learned_model import LearnedModel
from service.control.operators.limit_changes import changed_limits
from service.control.operators.orders import Approval, DemandResponseEvent, HoldOrder, Orders
from service.control.records.accounts import Accounts
from service.control.records.ledgers import Ledgers
from service.control.records.status import IssuedPlan, LiveStatus, StationStatus
from service.control.workers.executor import ProcessExecutor, WorkFailed
from service.control.workers.solver_worker import SolverWorker

Change = Literal["scan", "cycle", "orders"]

_PROPOSALS_KEPT = 16  # so that one can still be approved when a newer has come while the operator read it
_STALE_POLLS, _STALE_SECONDS = 3, 5.0
_WHAT_IF_DEADLINE = 600.0
_WHAT_IF_SECONDS = 100.0  # at most, for the search


class Refused(Exception):
    """The command makes sense, but not now."""


class OperatorInterface:
    def __init__(
        self,
        site: Site,
        network: Network | None,
        actuators: Sequence[Actuator],
        tariff: Tariff,
        keep: Callable[[dict[str, Any]], object] = lambda orders: None,
        keep_ledgers: Callable[[dict[str, Any]], object] = lambda ledgers: None,
    ) -> None:
        self.site, self.network = site, network
        self.actuators = {actuator.link: actuator for actuator in actuators}
        self.live = LiveStatus()
        self._checked_limits: tuple[dict[str, Any], LimitsSection] | None = None
        self.orders = Orders(site.control.mode)
        self.proposals: deque[IssuedPlan] = deque(maxlen=_PROPOSALS_KEPT)
        self.ledgers = Ledgers()
        self.accounts = Accounts()
        self._tariff, self._keep, self._keep_ledgers = tariff, keep, keep_ledgers
        self._listeners: list[Callable[[Change], None]] = []
        self.learning = LearnedModel()  # `network` stays as drawn
        self.reset_learning: Callable[[], None] | None = None  # None where nothing is learned
        self.leak_sensitivities: tuple[Sensitivity, ...] = ()
        self.what_if_solver = ProcessExecutor(partial(SolverWorker, site, network))
        self._trying = asyncio.Lock()

    # Reading

    @property
    def now(self) -> float:
        """The plant's time at the last scan, or real time before the first."""
        return time.time() if self.live.time is None else self.live.time

    @property
    def data_age(self) -> float | None:
        """Real seconds since the plant last answered."""
        return None if self.live.read_at is None else max(time.time() - self.live.read_at, 0.0)

    @property
    def stale(self) -> bool:
        poll, timeout = (self.site.scada.poll, self.site.scada.timeout) if self.site.scada else (0.0, 0.0)
        return self.data_age is None or self.data_age > max(_STALE_POLLS * poll, poll + timeout, _STALE_SECONDS)

    @property
    def ready(self) -> bool:
        """Whether the plant answers and a cycle has run. A standby needs only the first."""
        return self.live.connected and not self.stale and (self.live.cycles > 0 or not self.live.leader)

    @property
    def limits_section(self) -> LimitsSection:
        """The site's `[limits]`, with the operators' changes."""
        return self._limits_with({})

    @property
    def limits(self) -> Limits:
        """The limits in force, with every hold. Of two holds on a link at one time, the later in order wins."""
        return self._with_holds(self.limits_section)

    @property
    def tariff(self) -> Tariff:
        """The site's, with the uploads. `tariff.prices(start, end)` gives the prices of any span."""
        tariff = self._tariff
        for upload in self.orders.uploads:
            tariff = tariff.with_upload(upload)
        return tariff

    def holds_with(self, order: HoldOrder) -> tuple[HoldOrder, ...]:
        """The overrides and maintenance that would be in force after this one."""
        kept = [old for old in self.orders.holds if old.hold.end > self.now]
        kept = [old for old in kept if not (old.kind == order.kind == "override" and old.hold.link == order.hold.link)]
        # Maintenance comes last, so that no override can start a pump that people are working on.
        return tuple(sorted([*kept, order], key=lambda each: each.kind == "maintenance"))

    def is_pump(self, link: str) -> bool:
        return self.network is None or self.network.kind_of(link) == LinkKind.PUMP

    @contextmanager
    def subscription(self, listener: Callable[[Change], None]) -> Iterator[None]:
        """Call `listener` after each change. It must not block."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    # Commands

    def set_mode(self, mode: Mode) -> None:
        self._order(mode=mode, approval=self.orders.approval if mode == self.orders.mode else None)
        if mode != "advisory":
            self.proposals.clear()
            self.publish("orders", proposal=None)

    def approve(self, plan_id: str) -> Approval:
        """The plan is checked again on the latest state before any of it is written."""
        issued = self._proposal(plan_id)
        plan = issued.plan
        if self.now >= min(plan.end, plan.start + self.site.control.approval_lasts):
            raise Refused(f"plan {plan_id} is too old to approve")
        approval = Approval(issued, min(self.now + self.site.control.approval_lasts, plan.end))
        self._order(approval=approval)
        self._withdraw(plan_id)
        return approval

    def reject(self, plan_id: str) -> None:
        """Turn a proposal down, or take an approval back."""
        if self.orders.approval and self.orders.approval.plan_id == plan_id:
            self._order(approval=None)
        else:
            self._proposal(plan_id)
        self.proposals = deque((each for each in self.proposals if each.id != plan_id), _PROPOSALS_KEPT)
        self._withdraw(plan_id)

    def override(self, link: str, setting: Setting, until: float) -> HoldOrder:
        """Hold an actuator at `setting`, in SI, from now on. It replaces an earlier override of the same link."""
        return self._hold(self.draft_override(link, setting, until))

    def draft_override(self, link: str, setting: Setting, until: float) -> HoldOrder:
        """Check an override, and order nothing."""
        actuator = self._actuator(link)
        numeric = not isinstance(setting, str) and actuator.kind != "on-off"
        if setting not in (OPEN, CLOSED) and not (numeric and actuator.low <= float(setting) <= actuator.high):
            span = "" if actuator.kind == "on-off" else f", or a number from {actuator.low:g} to {actuator.high:g}"
            raise InputError(f'{link} takes "open" or "closed"{span}')
        return self._draft("override", Hold(link, setting, self.now, until))

    def maintain(self, link: str, start: float | None, end: float) -> HoldOrder:
        """Take an actuator out of service, closed, from `start` or from now."""
        return self._hold(self.draft_maintenance(link, start, end))

    def draft_maintenance(self, link: str, start: float | None, end: float) -> HoldOrder:
        """Check a maintenance window, and order nothing."""
        self._actuator(link)
        return self._draft("maintenance", Hold(link, CLOSED, self.now if start is None else start, end))

    def release(self, hold_id: str) -> HoldOrder:
        """Cancel an override or a maintenance window. Raises `LookupError` if there is none with this id."""
        released = next((order for order in self.orders.holds if order.id == hold_id), None)
        if released is None:
            raise LookupError(f"there is no override or maintenance {hold_id}")
        self._order(holds=tuple(order for order in self.orders.holds if order is not released))
        return released

    def reset_station(self, name: str) -> StationStatus:
        """Release a station's latch. It is taken up once it has recovered. Raises `LookupError` for an unknown one."""
        station = next((station for station in self.live.stations if station.name == name), None)
        if station is None:
            raise LookupError(f"there is no station {name}")
        if station.latch is None or station.latch in self.orders.resets:
            raise Refused(f"station {name} is not latched")
        latched = {each.latch for each in self.live.stations}
        self._order(resets=(*(latch for latch in self.orders.resets if latch in latched), station.latch))
        return station

    def change_limits(self, changes: Mapping[str, Any]) -> LimitsSection:
        """Replace these keys of `[limits]`, given as JSON. One set back to the site file's value follows it again."""
        section = self._limits_with(changes)
        own = self.site.limits.model_dump(mode="json")
        self._order(limits={key: value for key, value in section.model_dump(mode="json").items() if value != own[key]})
        return section

    def upload_prices(self, prices: EnergyPrices, forget_before: float = -math.inf) -> None:
        """See `Tariff.with_upload`. Dated prices that ended before `forget_before` are dropped."""
        earlier = self.orders.uploads if isinstance(prices, DatedPrices) else ()
        if earlier and isinstance(prices, DatedPrices) and isinstance(earlier[-1], DatedPrices):
            earlier, prices = earlier[:-1], prices.over(earlier[-1])
            first = max(min(int((prices.times <= forget_before).sum()) - 1, len(prices.times) - 2), 0)
            prices = replace(prices, times=prices.times[first:], values=prices.values[first:])
        self._order(uploads=(*earlier, prices))

    def set_events(self, events: Sequence[DemandResponseEvent]) -> None:
        """Replace the demand-response events."""
        self._order(events=tuple(events))

    def keep_ledgers(self, replan: bool = False) -> None:
        """Store `ledgers` after a change. An operator's change calls for a new plan."""
        self._keep_ledgers(self.ledgers.to_json())
        if replan:
            self._order()

    async def what_if(
        self,
        pumps_out: Sequence[str] = (),
        demand_factor: float = 1.0,
        limits: Mapping[str, Any] | None = None,
        prices: EnergyPrices | None = None,
    ) -> Plan:
        """Plan `live.problem` again with these changes, in a process of its own. Control is not touched."""
        if (problem := self.live.problem) is None:
            raise Refused("there is no plan yet to compare with")
        if not 0 < demand_factor < math.inf:
            raise InputError("the demand factor must be above 0")
        if demand_factor != 1 and self.network is None:
            raise InputError("demand can be scaled only on a site with a network")
        start, end = problem.start, problem.start + problem.horizon
        changed = self._with_holds(self._limits_with(limits or {}))
        holds = [hold for hold in changed.holds if hold.link not in pumps_out]
        holds += [Hold(self._actuator(link).link, CLOSED, start, end) for link in pumps_out]
        zones = self.network.zones.names if self.network else ()
        forecast = problem.forecast
        bands = (_scaled(band, zones, demand_factor) for band in (forecast.mean, forecast.low, forecast.high))
        problem = replace(
            problem,
            limits=replace(changed, holds=tuple(holds), allowance=problem.limits.allowance),
            prices=self.tariff.with_upload(prices).prices(start, end) if prices else problem.prices,
            forecast=forecast if demand_factor == 1 else DemandForecast(*bands),
            effort=Effort(_WHAT_IF_SECONDS),
            readings=(),
        )
        return await self.plan_aside(problem)

    async def plan_aside(self, problem: Problem) -> Plan:
        """Solve a problem in the what-if process, which takes one at a time."""
        if self._trying.locked():
            raise Refused("another what-if plan is being made")
        async with self._trying:
            try:
                return await self.what_if_solver.call(_WHAT_IF_DEADLINE, SolverWorker.plan, problem)
            except WorkFailed as error:
                raise Refused(f"no what-if plan could be made: {error}") from None

    # The loop's side

    def publish(self, change: Change, **fields: Any) -> None:
        self.live = replace(self.live, **fields)
        for listener in [*self._listeners]:
            listener(change)

    def propose(self, issued: IssuedPlan | None) -> None:
        if issued:
            self.proposals.append(issued)
        self.publish("scan", proposal=issued)

    def end_approval(self) -> None:
        self._order(approval=None)

    def resume(self, kept: Mapping[str, Any] | None) -> list[str]:
        """Take up stored orders. Where the site file has been edited it wins, and the answer says what gave way."""
        orders, dropped = Orders.from_json(kept) if kept else self.orders, []
        if kept and kept["site_mode"] != self.site.control.mode:
            orders = replace(orders, mode=self.site.control.mode, approval=None)
        for order in orders.holds:
            if order.hold.link not in self.actuators:
                dropped.append(f"the {order.kind} of {order.hold.link} is dropped: it is no longer an actuator")
        holds = tuple(order for order in orders.holds if order.hold.link in self.actuators)
        capped = self.actuators.keys() if self.site.control.method == "slp" else set()
        events = tuple(event for event in orders.events if capped >= set(event.pumps))
        for event in (event for event in orders.events if event not in events):
            dropped.append(f"{event.cap.name} is dropped: it no longer fits the site's method or actuators")
        self.orders = replace(orders, holds=holds, limits={}, events=events)
        for keys in (orders.limits, *({key: value} for key, value in orders.limits.items())):
            with suppress(InputError):  # all together first, as one change may rest on another
                self._limits_with(keys)
                self.orders = replace(self.orders, limits={**self.orders.limits, **keys})
        for key in orders.limits.keys() - self.orders.limits.keys():
            dropped.append(f"the change of {key} to {orders.limits[key]} is dropped: it no longer fits the site")
        self._order()
        return dropped

    async def close(self) -> None:
        await self.what_if_solver.close()

    def _order(self, **fields: Any) -> None:
        if not self.live.leader:
            raise Refused("this instance is on standby: give commands to the one that leads")
        self.orders = replace(self.orders, **fields)
        self._keep(self.orders.to_json() | {"site_mode": self.site.control.mode})
        self.publish("orders")

    def _actuator(self, link: str) -> Actuator:
        if link not in self.actuators:
            raise InputError(f"{link} is not one of the actuators")
        return self.actuators[link]

    def _draft(self, kind: Literal["override", "maintenance"], hold: Hold) -> HoldOrder:
        if not math.isfinite(hold.end - hold.start) or hold.end <= max(hold.start, self.now):
            raise InputError(f"the {kind} must end in the future, and after it starts")
        return HoldOrder(uuid4().hex[:12], kind, hold)

    def _hold(self, order: HoldOrder) -> HoldOrder:
        self._order(holds=self.holds_with(order))
        return order

    def _proposal(self, plan_id: str) -> IssuedPlan:
        if self.orders.mode != "advisory":
            raise Refused(f"plans are approved in advisory mode, and the mode is {self.orders.mode}")
        if (found := next((issued for issued in self.proposals if issued.id == plan_id), None)) is None:
            raise Refused(f"plan {plan_id} does not await approval")
        return found

    def _withdraw(self, plan_id: str) -> None:
        if self.live.proposal and self.live.proposal.id == plan_id:
            self.publish("orders", proposal=None)

    def _limits_with(self, changes: Mapping[str, Any]) -> LimitsSection:
        if not changes and not self.orders.limits:
            return self.site.limits
        # Every scan and most requests ask for the limits, and checking them against a large network is slow.
        wanted = {**self.orders.limits, **changes}
        if self._checked_limits is None or self._checked_limits[0] != wanted:
            self._checked_limits = deepcopy(wanted), changed_limits(self.site, self.network, self.actuators, wanted)
        return self._checked_limits[1]

    def _with_holds(self, section: LimitsSection) -> Limits:
        limits = section.to_limits(self.site.timezone)
        ordered = (order.hold for order in self.orders.holds)
        caps = (*limits.power_caps, *(event.cap for event in self.orders.events if event.end > self.now))
        return replace(limits, holds=(*ordered, *limits.holds, *self.live.faults), power_caps=caps)


def _scaled(band: Mapping[str, Steps], zones: Sequence[str], factor: float) -> dict[str, Steps]:
    by_zone = {zone: band.get(zone, Steps.constant(1.0)) for zone in zones}
    return {zone: Steps(steps.times, steps.values * factor) for zone, steps in by_zone.items()}
