"""The `[[sensors]]` and `[[actuators]]` sections."""

from domain.actuator import ActuatorKind
from domain.readings import Quantity
from domain.site.estimation import SensorChecks
from domain.site.section import Section


class SensorSection(SensorChecks):
    tag: str
    node: str | None = None
    link: str | None = None
    quantity: Quantity
    unit: str | None = None


class ActuatorSection(Section):
    tag: str
    link: str
    kind: ActuatorKind = "on-off"
