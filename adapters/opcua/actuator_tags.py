"""Settings as the numbers that actuators' tags hold."""

from collections.abc import Iterable
from dataclasses import dataclass

from domain.actuator import CLOSED, OPEN, Actuator, Setting
from domain.site.tags import ActuatorSection
from hydraulics.network import LinkKind, Network

_ZERO = 1e-9  # what `scale` and `offset` may leave of 0


@dataclass(frozen=True)
class ActuatorTag:
    """A setpoint tag has no word for open or closed, so those become the numbers `wide_open` and `shut`, in SI."""

    section: ActuatorSection
    wide_open: float
    shut: float

    def number(self, setting: Setting) -> float:
        if isinstance(setting, str):
            setting = self.wide_open if setting == OPEN else self.shut
        return self.section.from_si(setting)

    def setting(self, number: float) -> Setting:
        value, kind = self.section.to_si(number), self.section.kind
        if kind in ("pressure", "pressure-drop"):
            return value
        if abs(value) < _ZERO:
            return CLOSED
        return OPEN if kind == "on-off" else value


def actuator_tags(
    sections: Iterable[ActuatorSection], actuators: Iterable[Actuator], network: Network | None
) -> dict[str, ActuatorTag]:
    """By link. `actuators` give the ranges that the site leaves to the network file."""
    highs = {actuator.link: actuator.high for actuator in actuators}
    tags = {}
    for section in sections:
        high = highs.get(section.link, section.to_actuator().high)
        if section.kind in ("on-off", "speed", "opening"):
            ends = 1.0, 0.0
        elif section.kind == "pressure-drop" or (network and network.kind_of(section.link) == LinkKind.PSV):
            ends = 0.0, high  # these close as their setpoint rises
        else:
            ends = high, 0.0
        tags[section.link] = ActuatorTag(section, *ends)
    return tags
