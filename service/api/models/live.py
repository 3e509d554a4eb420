"""What is happening now."""

from typing import Literal

from domain.readings import Quantity
from domain.site.control import Mode
from service.api.models.fields import Answer, Number, Setting, Time
from service.api.models.stations import DelayView, StationView
from service.control.records.fitted_baseline import BaselineKind
from service.control.records.status import Rung


class TallyView(Answer):
    """What was spent, beside the baseline. `/savings` has each day and month."""

    since: Time
    energy_kwh: Number
    metered_kwh: Number
    """Of `energy_kwh`. The rest comes from the model."""
    cost: Number
    """What was really spent."""
    baseline_cost: Number
    stored_water_value: Number
    """Of the water that the tanks have gained, beyond what they gain under the baseline."""
    saving: Number
    """`baseline_cost` less `cost`, plus `stored_water_value`."""
    saving_percent: Number
    """Null in the first hour, and while `stored_water_value` outweighs `baseline_cost`."""
    baselines: list[BaselineKind]
    """Those that were in use."""
    under_limit_hours: float
    """For which a tank or a customer's pressure was under its limit, whether that limit was waived or not."""
    warnings: list[str]
    """Why the baseline is weak, if it is."""


class ApprovalView(Answer):
    plan_id: str
    until: Time


class DatabaseView(Answer):
    reachable: bool
    spooled: int
    """Records that wait for it."""
    lease_blocked: bool
    """A leader that had no standby has gone silent. Only an admin can let this instance take over."""


class Status(Answer):
    time: Time
    """The plant's clock, which in a simulation may run fast."""
    mode: Mode
    rung: Rung
    """The step of the fallback chain."""
    reason: str
    """Why it is on that step."""
    in_control: bool
    """Whether any heartbeat is counting. Some `stations` may still be with their PLCs."""
    stations: list[StationView]
    leader: bool
    connected: bool
    data_age_seconds: Number
    """Real time since the plant last answered."""
    stale: bool
    cycles: int
    solve_seconds: Number
    plan_id: str | None
    proposal_id: str | None
    """The plan that awaits approval."""
    approval: ApprovalView | None
    open_alarms: int
    unacknowledged_alarms: int
    today: TallyView | None
    total: TallyView | None
    """Since the service started."""
    database: DatabaseView


class TankState(Answer):
    id: str
    level: Number
    """Estimated, in m above the floor."""
    sd: Number
    measured: Number


class ZoneState(Answer):
    id: str
    demand_factor: Number
    sd: Number


class ActuatorState(Answer):
    link: str
    setting: Setting | None
    """What it is doing."""
    commanded: Setting | None
    supervised: bool
    """Whether the service commands it. If not, its PLC runs it."""
    delay: DelayView | None
    """Null before the first scan."""


class RunningPump(Answer):
    link: str
    reason: str | None
    """Why it runs now, in the site's local time. Null where that is not known."""


class SensorState(Answer):
    tag: str
    element: str
    quantity: Quantity
    time: Time
    value: Number
    """Null while it has a fault."""
    fault: str | None
    estimated: Number


class HoldView(Answer):
    """An actuator that plans leave at `setting`."""

    id: str | None
    """For cancelling an override or maintenance."""
    kind: Literal["override", "maintenance", "limit", "fault"]
    link: str
    setting: Setting
    start: Time
    end: Time


class StateView(Answer):
    time: Time
    estimated_at: Time | None
    tanks: list[TankState]
    zones: list[ZoneState]
    unobservable: list[str]
    actuators: list[ActuatorState]
    holds: list[HoldView]
    sensors: list[SensorState]


class Alarm(Answer):
    id: str
    time: Time
    kind: str
    subject: str
    message: str
    acknowledged_by: str | None = None
    acknowledged_at: Time | None = None
    inherited: bool = False
    """It was open before a restart or a change of leader, and not raised since. Acknowledging it closes it."""
