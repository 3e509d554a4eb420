"""Plans, and what they were made from."""

from typing import Any

from pydantic import Field

from service.api.models.fields import Answer, Number, Setting, Time


class SetpointView(Answer):
    time: Time
    link: str
    setting: Setting


class Action(SetpointView):
    """A setpoint that changes something."""

    reason: str
    """A sentence, in the site's local time."""


class BillView(Answer):
    cost: Number
    energy_kwh: Number
    leakage_m3: Number
    stored_m3: Number
    peak_kw: Number
    energy_cost: Number
    leakage_cost: Number
    source_cost: Number
    peak_cost: Number
    storage_cost: Number
    other_load_cost: Number = 0.0
    demand_cost: Number = 0.0
    """The share of any new peak's demand charge that this plan bears."""


class TraceView(Answer):
    """Levels are at `times`. The rest are means up to the next time."""

    times: list[Time]
    tank_levels: dict[str, list[Number]]
    pump_power: dict[str, list[Number]]
    """kW."""
    pump_flows: dict[str, list[Number]]
    demand: list[Number] | None
    lowest_pressure: list[Number] | None


class ViolationView(Answer):
    kind: str
    where: str
    time: Time
    value: Number
    limit: Number
    message: str


class WaiverView(Answer):
    """A limit that a plan need not meet, because today's operation does not meet it either."""

    kind: str
    where: str
    value: Number
    limit: Number
    count: int
    message: str


class PlanView(Answer):
    id: str | None
    method: str
    start: Time
    end: Time
    setpoints: list[SetpointView]
    actions: list[Action] = Field(default_factory=list)
    """Those still to come. Empty for a plan from the history."""
    predicted_links: list[str] = Field(default_factory=list)
    """Actuators that are left to their PLCs. Their setpoints only predict the PLCs' rules, and they have no `actions`.
    Empty for a plan from the history."""
    bill: BillView
    trace: TraceView
    violations: list[ViolationView]
    waived: list[WaiverView] = Field(default_factory=list)
    """Empty for a plan from the history."""
    notes: list[str]
    details: dict[str, Any]
    """The method's own."""


class StepsView(Answer):
    """Each value holds from its time to the next."""

    times: list[Time]
    values: list[Number]


class PricesView(Answer):
    """Per kWh."""

    description: str
    energy: StepsView
    by_pump: dict[str, StepsView]
    """Pumps on a tariff of their own."""
    stand_in: str | None
    """Says so if a like day stands in for missing prices."""


class PriceFeedView(Answer):
    source: str
    """A file's name, or a host."""
    answered_at: Time | None
    failures: int
    """The tries that have failed since then."""
    trouble: str | None
    """Why the last try failed."""
    late: str | None
    """Says so if prices that are due have not come."""


class DemandView(Answer):
    """All customers' demand to come in m3/s, with its 80% band. Each value holds from its time to the next."""

    times: list[Time] = Field(default_factory=list)
    mean: list[Number] = Field(default_factory=list)
    low: list[Number] = Field(default_factory=list)
    high: list[Number] = Field(default_factory=list)


class WhatIfView(Answer):
    plan: PlanView
    prices: PricesView
    live: PlanView | None
    """The service's newest plan when the question was put."""
    extra_cost: Number
    """Over the live plan's. Null unless both cover the same hours."""
