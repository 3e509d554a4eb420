"""The running cost, and what today's rules would have spent on the same estimated demand."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np

from controllers.evaluation.billing import bill
from domain.actuator import Setpoint
from domain.clock import HOUR
from domain.prices import Prices
from domain.problem import StoragePrice
from domain.readings import Reading
from domain.series import Steps
from domain.state import State
from hydraulics.simulator import Simulator
from service.control.records.meter_ledger import accrue_demand_charges
from service.control.records.status import CostSummary


@dataclass(frozen=True)
class Totals:
    time: float
    energy_kwh: float = 0.0
    cost: float = 0.0
    baseline_cost: float = 0.0
    lacking_m3: float = 0.0  # what today's rules would have in the tanks, less what is there


@dataclass(frozen=True)
class Accounts:
    first: Totals
    midnight: Totals
    now: Totals
    twin: Mapping[str, Any] = field(default_factory=dict)  # the levels and settings that today's rules would have
    ledgers: Sequence[Mapping[str, Any]] = ({}, {})  # of the meters: under what was done, and under today's rules

    @classmethod
    def opened(cls, time: float) -> Self:
        return cls(Totals(time), Totals(time), Totals(time))

    @classmethod
    def from_json(cls, kept: Mapping[str, Any]) -> Self:
        totals = Totals(**kept["first"]), Totals(**kept["midnight"]), Totals(**kept["now"])
        return cls(*totals, kept["twin"], kept.get("ledgers", ({}, {})))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def replayed(
        self, simulator: Simulator, last: State, state: State, done: Sequence[Setpoint], prices: Prices
    ) -> Self:
        """Carried on from `last` to `state`, by replaying both what was `done` and the network file's own rules."""
        network, seconds = simulator.network, round(state.time - last.time)
        factors = state.demand_factors.items()
        demand = {zone: Steps.constant((factor + last.demand_factors.get(zone, 1.0)) / 2) for zone, factor in factors}
        own = simulator.replay(last, done, seconds, demand)
        twin = simulator.replay(replace(last, **self.twin), (), seconds, demand)
        # A peak charge falls on a billing period, not on each cycle.
        meters = tuple(replace(meter, demand_charges=()) for meter in prices.meters)
        spent, usual = (bill(network, run, replace(prices, peak=0.0, meters=meters)) for run in (own, twin))
        own_ledgers, own_charges = accrue_demand_charges(self.ledgers[0], network, own, prices)
        twin_ledgers, twin_charges = accrue_demand_charges(self.ledgers[1], network, twin, prices)
        totals = Totals(
            time=state.time,
            energy_kwh=self.now.energy_kwh + spent.energy_kwh,
            cost=self.now.cost + spent.cost + own_charges,
            baseline_cost=self.now.baseline_cost + usual.cost + twin_charges,
            lacking_m3=network.stored(twin.tank_levels[-1]) - network.stored(network.tank_levels(state.tank_levels)),
        )
        levels = dict(zip((tank.id for tank in network.tanks), twin.tank_levels[-1].tolist(), strict=True))
        settings = {point.link: point.setting for point in twin.file_setpoints}
        ledgers = own_ledgers, twin_ledgers
        return replace(self, now=totals, twin={"tank_levels": levels, "settings": settings}, ledgers=ledgers)

    def metered(self, time: float, samples: Sequence[Reading], prices: Prices) -> Self:
        """Carried on to `time` by the power meters, for a site with no model."""
        energy = cost = 0.0
        metered = [
            each for each in samples if each.quantity == "power" and not each.fault and each.time > self.now.time
        ]
        for tag in {reading.tag for reading in metered}:
            own = [reading for reading in metered if reading.tag == tag]
            times = np.array([reading.time for reading in own])
            kwh = np.diff(times, prepend=self.now.time) * [reading.value for reading in own] / HOUR
            energy, cost = energy + kwh.sum(), cost + kwh @ prices.of(own[0].element).at(times - 1)
        return replace(self, now=Totals(time, float(self.now.energy_kwh + energy), float(self.now.cost + cost)))

    def dated(self, time: float, timezone: str) -> Self:
        """With a new day opened, if `time` falls in one."""
        opened, today = (datetime.fromtimestamp(t, ZoneInfo(timezone)).date() for t in (self.midnight.time, time))
        return self if opened == today else replace(self, midnight=replace(self.now, time=time))

    def summary(self, since: Totals, storage: StoragePrice | None) -> CostSummary:
        """`storage` is None where there is no baseline."""
        now = self.now
        energy, cost = now.energy_kwh - since.energy_kwh, now.cost - since.cost
        if storage is None:
            return CostSummary(since.time, energy, cost)
        stored = replace(storage, reference_m3=now.lacking_m3 - since.lacking_m3).cost(0.0)
        return CostSummary(since.time, energy, cost + stored, now.baseline_cost - since.baseline_cost)
