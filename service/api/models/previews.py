"""What an order would lead to."""

from service.api.models.fields import Answer, Number, Time
from service.api.models.live import HoldView
from service.api.models.plans import ViolationView, WaiverView


class TankOutlook(Answer):
    """Levels in m above the floor."""

    id: str
    lowest: Number
    """With the order."""
    live_lowest: Number
    limit: Number


class PreviewView(Answer):
    """The plan that would follow an order, beside the live one. It tells nothing of the time after `end`."""

    hold: HoldView
    """As it would be ordered. It expires at its own `end`."""
    start: Time
    end: Time
    cost: Number
    extra_cost: Number
    """Over the live plan's. Null unless both cover the same hours."""
    extra_stored_m3: Number
    """In the tanks at the end, over the live plan's. Null with `extra_cost`."""
    violations: list[ViolationView]
    live_violations: list[ViolationView]
    waived: list[WaiverView]
    tanks: list[TankOutlook]
