"""What the service has learned of its network."""

from estimation.calibration.findings import Part
from service.api.models.fields import Answer, Number, Time


class FittedValueView(Answer):
    part: Part
    element: str
    """A pump, a tank, the node that a group of mains is nearest, or a zone."""
    drawn: Number
    """A pump's head in m or its efficiency from 0 to 1, at its usual flow; an area in m2; 1 for a head loss; or a
    zone's mean demand in m3/s."""
    fitted: Number
    sd: Number
    """The standard deviation of `fitted`. That of a demand is for the mean of any one hour of the week."""


class PumpCurves(Answer):
    """At rated speed. A learned curve is null while the drawn one is in use."""

    link: str
    flows: list[float]
    """In m3/s. Each curve has a value for each."""
    drawn_heads: list[float]
    heads: list[float] | None
    drawn_efficiencies: list[float]
    efficiencies: list[float] | None
    duty_flow: Number
    """The flow at which it usually runs. Its curves are measured near that, and keep their drawn shape elsewhere."""
    wear_cost_per_year: Number
    """What it would save at its drawn efficiency, at its use and prices of the last week. It needs a power meter."""


class DistrictView(Answer):
    """The least bursts that would have been named within six hours, had they begun in the district's last week.

    Each is null for the first two days, and where no burst up to six times the mean use would have been enough.
    """

    name: str
    zones: list[str]
    metered: bool
    """Whether its meters and gauges close its water balance. Otherwise its use comes from the estimate."""
    mean_use: Number
    """In m3/s, as are the bursts."""
    burst_seen_half_the_time: Number
    burst_seen_nine_in_ten: Number


class LearningView(Answer):
    enabled: bool
    fitted_at: Time | None
    """When the model was last fitted to the readings."""
    changed_at: Time | None
    """When a fit last changed it."""
    values: list[FittedValueView]
    """Whatever is not listed is as drawn."""
    pumps: list[PumpCurves]
    suspect_sensors: dict[str, str]
    """Those that the last fit did not believe, by tag, and why."""
    districts: list[DistrictView]
    """Those that are watched for bursts, with learning on or off."""
