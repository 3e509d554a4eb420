"""What operators have asked for. It outlasts a restart."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

import numpy as np

from adapters.database.plan_document import plan_from_json, plan_to_json
from domain.limits import Hold
from domain.rules import PowerCap
from domain.site.control import Mode
from domain.tariff import CalendarPrices, DatedPrices, EnergyPrices, Rate, RepeatingPrices
from service.control.records.status import IssuedPlan


@dataclass(frozen=True)
class HoldOrder:
    id: str
    kind: Literal["override", "maintenance"]
    hold: Hold


@dataclass(frozen=True)
class DemandResponseEvent:
    id: str
    pumps: tuple[str, ...]
    max_kw: float
    start: float
    end: float
    posted_by: str

    @property
    def cap(self) -> PowerCap:
        return PowerCap(f"demand-response event {self.id}", self.pumps, self.max_kw, start=self.start, end=self.end)


@dataclass(frozen=True)
class Approval:
    issued: IssuedPlan
    until: float

    @property
    def plan_id(self) -> str:
        return self.issued.id


@dataclass(frozen=True, eq=False)
class Orders:
    mode: Mode
    holds: tuple[HoldOrder, ...] = ()
    limits: Mapping[str, Any] = field(default_factory=dict)  # keys of `[limits]` that replace the site file's
    uploads: tuple[EnergyPrices, ...] = ()  # laid over the site's tariff, in this order
    approval: Approval | None = None
    resets: tuple[str, ...] = ()  # the ids of the latches that operators have released
    events: tuple[DemandResponseEvent, ...] = ()

    def to_json(self) -> dict[str, Any]:
        return {
            "mode": self.mode,
            "holds": [asdict(order) for order in self.holds],
            "limits": dict(self.limits),
            "uploads": [_prices_to_json(upload) for upload in self.uploads],
            "approval": self.approval and _approval_to_json(self.approval),
            "resets": list(self.resets),
            "events": [asdict(event) for event in self.events],
        }

    @classmethod
    def from_json(cls, kept: Mapping[str, Any]) -> Self:
        return cls(
            kept["mode"],
            tuple(HoldOrder(order["id"], order["kind"], Hold(**order["hold"])) for order in kept["holds"]),
            kept["limits"],
            tuple(_prices_from_json(upload) for upload in kept["uploads"]),
            kept["approval"] and _approval_from_json(kept["approval"]),
            tuple(kept.get("resets", ())),
            tuple(DemandResponseEvent(**event | {"pumps": tuple(event["pumps"])}) for event in kept.get("events", ())),
        )


def _approval_to_json(approval: Approval) -> dict[str, Any]:
    return {"id": approval.plan_id, "plan": plan_to_json(approval.issued.plan), "until": approval.until}


def _approval_from_json(kept: Mapping[str, Any]) -> Approval:
    return Approval(IssuedPlan(kept["id"], plan_from_json(kept["plan"])), kept["until"])


def _prices_to_json(prices: EnergyPrices) -> dict[str, Any]:
    if isinstance(prices, DatedPrices):
        values = [None if np.isnan(value) else value for value in prices.values.tolist()]
        return {
            "times": prices.times.tolist(),
            "values": values,
            "description": prices.description,
            "zone": prices.timezone,
        }
    if isinstance(prices, RepeatingPrices):
        return asdict(prices) | {"seconds": prices.seconds.tolist(), "values": prices.values.tolist()}
    return asdict(prices)


def _prices_from_json(kept: Mapping[str, Any]) -> EnergyPrices:
    if "rates" in kept:
        rates = (Rate(r["price"], r["start"], r["end"], tuple(r["days"]), tuple(r["months"])) for r in kept["rates"])
        return CalendarPrices(tuple(rates), kept["description"])
    values = np.array(kept["values"], float)
    if "times" in kept:
        return DatedPrices(np.array(kept["times"], float), values, kept["description"], kept["zone"])
    seconds = np.array(kept["seconds"], float)
    return RepeatingPrices(seconds, values, kept["cycle"], kept["pattern_start"], kept["description"])
