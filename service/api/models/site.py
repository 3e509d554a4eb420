"""What the site is made of."""

from typing import Literal

from domain.actuator import ActuatorKind
from domain.readings import Quantity
from domain.roles import Role
from domain.site.control import Method
from service.api.models.fields import Answer, Number, Time


class Bearer(Answer):
    """Both are null without a token."""

    name: str | None
    role: Role | None


class TokenView(Answer):
    name: str
    role: Role
    created: Time
    expires: Time | None


class TankView(Answer):
    """Levels in m above the floor: it is built for `empty` to `full`, and plans keep it from `low` to `high`."""

    id: str
    empty: float
    full: float
    low: float
    high: float


class ActuatorView(Answer):
    link: str
    kind: ActuatorKind
    pump: bool
    low: Number
    high: Number
    unit: str
    """Of a numeric setting."""


class SensorView(Answer):
    tag: str
    element: str
    quantity: Quantity
    unit: str


class SiteView(Answer):
    name: str
    version: str
    timezone: str
    method: Method
    period_seconds: float
    horizon_seconds: float
    approval_seconds: float
    """How long an approval lasts, unless its plan ends sooner."""
    poll_seconds: float | None
    has_network: bool
    currency: str
    """Of all costs and prices. Empty where the site names none."""
    tanks: list[TankView]
    actuators: list[ActuatorView]
    sensors: list[SensorView]


class Nodes(Answer):
    ids: list[str]
    kinds: list[Literal["junction", "reservoir", "tank"]]
    x: list[Number]
    y: list[Number]
    customer: list[bool]
    """Whether it has demand, so that the general pressure limits apply."""


class Links(Answer):
    ids: list[str]
    kinds: list[str]
    """pipe, check-valve, pump, prv, psv, pbv, fcv, tcv, gpv or pcv."""
    start: list[int]
    """Places in the lists of nodes."""
    end: list[int]


class NetworkView(Answer):
    """In columns."""

    nodes: Nodes
    links: Links


class Pressures(Answer):
    time: Time | None
    pressures: list[Number]
    """Estimated, in m, in the order of the network's nodes. Empty before the first estimate."""
