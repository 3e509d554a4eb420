"""Meters, volume rules and demand response."""

from pydantic import Field

from service.api.models.fields import Answer, Moment, Name, Number, Order, Time


class DemandChargeView(Answer):
    number: int
    """Its place among the meter's charges, from 0."""
    hours: str
    price: float
    """Per kW and month."""
    peak_kw: float
    """The highest mean so far in this billing month."""
    peak_time: Time | None
    billed_kw: float
    """The peak, or what the ratchet raises it to."""
    expected_kw: float
    """Early in a month, the peak that plans take to be needed anyway."""
    planned_kw: Number
    """The highest mean in the present plan."""
    cost: float
    """For the whole month, if no higher peak is set."""


class MeterView(Answer):
    name: str
    pumps: list[str]
    currency: str
    month_start: Time
    month_end: Time
    unrecorded_seconds: float
    """Of the billing month so far. The supplier may have seen a higher peak in that time."""
    energy_kwh: float
    measured: bool
    """Whether the site has instruments for the pumps' power. The model stands in where they are late or faulty."""
    demand_charges: list[DemandChargeView]


class PeakOrder(Order):
    meter: Name
    number: int = Field(ge=0)
    """The demand charge's place among the meter's, from 0."""
    peak_kw: float = Field(ge=0, le=1e7)


class VolumeView(Answer):
    """In m3. Time that was not recorded counts pro rata."""

    name: str
    today: Number
    """As of the last plan."""
    least_per_day: float
    most_per_day: Number
    """With the pacing of a licence."""
    licence: Number
    licence_used: Number


class DemandResponseOrder(Order):
    start: Moment
    end: Moment
    max_kw: float = Field(ge=0, le=1e7)
    """The most that the pumps may draw together, in each quarter hour's mean."""
    pumps: list[Name] | None = Field(None, min_length=1, max_length=1000)
    """The default is every pump that the service commands."""


class DemandResponseView(Answer):
    id: str
    pumps: list[str]
    max_kw: float
    start: Time
    end: Time
    posted_by: str


class ShedOfferView(Answer):
    """A plan with the event, beside the present one. Powers are those of the event's pumps during the event."""

    usual_kw: float
    """The mean in the present plan."""
    planned_kw: float
    """The mean with the event."""
    highest_kw: float
    """The highest quarter hour's mean with the event."""
    shed_kw: float
    shed_kwh: float
    keeps_cap: bool
    extra_cost: float
    """Over the horizon, without demand charges."""
    extra_demand_charges: float
    """For the billing month, from any new peak before or after the event."""
    stored_m3: float
    """More in the tanks at the end of the horizon. Where it is negative, some cost is still to come."""
    violations: list[str]


class DemandResponseAnswer(Answer):
    event: DemandResponseView
    currency: str
    offer: ShedOfferView | None
    no_offer: str | None
    """Why there is none."""
    warning: str | None
    """Says so if the service is not free to act on the event."""
