"""The measured saving, by day and by month."""

from datetime import date

from service.api.models.fields import Answer, Number, Time
from service.control.records.fitted_baseline import BaselineKind


class BaselineView(Answer):
    """What the saving is measured against at present."""

    kind: BaselineKind | None
    """`history` and `shadow` are fitted to the utility's own operation. `model` is the network file's controls."""
    description: str
    days: int
    """That it was fitted to, from `first_day` to `last_day`."""
    first_day: date | None
    last_day: date | None
    kwh_per_day: Number
    kwh_per_m3: Number
    cv_rmse_percent: Number
    """The root mean square error of the fit, as a share of a mean day's energy."""


class PeriodView(Answer):
    period: str
    """A day or a month on the site's clocks, such as 2026-03-02 or 2026-03."""
    recorded_hours: float
    """All amounts are of these hours alone."""
    unrecorded_hours: float
    shadow_hours: float
    """Of the recorded ones. They save nothing."""
    demand_m3: float
    energy_kwh: float
    metered_kwh: float
    """Of `energy_kwh`. The rest comes from the model."""
    cost: float
    """What was really spent."""
    demand_charges: float
    """Of `cost`."""
    baseline_cost: Number
    stored_water_value: float
    """Of the water that the tanks gained, beyond what they gain under the baseline."""
    saving: Number
    """`baseline_cost` less `cost`, plus `stored_water_value`."""
    saving_percent: Number
    baselines: list[BaselineKind]
    """Those that were in use."""
    under_limit_hours: float
    """For which a tank or a customer's pressure was under its limit, whether that limit was waived or not."""
    warnings: list[str]
    """Why the baseline is weak, if it is."""


class SavingsView(Answer):
    currency: str
    since: Time | None
    baseline: BaselineView
    total: PeriodView
    months: list[PeriodView]
    """Oldest first."""


class StatementView(Answer):
    site: str
    timezone: str
    currency: str
    baseline: BaselineView
    total: PeriodView
    days: list[PeriodView]
