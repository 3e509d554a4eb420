"""Settings as the numbers that actuators' tags hold."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from domain.actuator import CLOSED, OPEN, Actuator, Setting
from domain.commands import LevelPair
from domain.site.tags import ActuatorSection
from hydraulics.network import LinkKind, Network

# Shares of full range. On a 4-20 mA signal in raw counts, zero falls between two counts, and the signal drifts.
STANDSTILL = 0.01
UNDER_RANGE = -0.05
_FLOAT_ERROR = 1e-6  # relative, of a Float tag
_ZERO_TOLERANCE = 1e-9  # in the tag's own unit


@dataclass(frozen=True)
class ActuatorTag:
    """A setpoint tag has no word for open or closed, so those become the numbers `wide_open` and `shut`, in SI.

    `numbers` are what the tags that can be read hold, by tag.
    """

    section: ActuatorSection
    wide_open: float
    shut: float
    least: float = 0.0  # the least setpoint that is ever sent, but for `shut`

    def number(self, setting: Setting) -> float:
        if isinstance(setting, str):
            setting = self.wide_open if setting == OPEN else self.shut
        return self.section.from_si(setting)

    def setting(self, number: float) -> Setting:
        value, kind = self.section.to_si(number), self.section.kind
        if kind in ("pressure", "pressure-drop"):
            return value
        if self._is_zero(number, value):
            return CLOSED
        return OPEN if kind == "on-off" else value

    def held_setting(self, numbers: Mapping[str, float]) -> Setting | None:
        tag, run_tag = self.section.tag, self.section.run_tag
        if run_tag and not numbers.get(run_tag):
            return CLOSED if run_tag in numbers else None
        return self.setting(numbers[tag]) if tag in numbers else None

    def held_levels(self, numbers: Mapping[str, float]) -> LevelPair | None:
        section = self.section
        start, stop = numbers.get(section.start_level_tag or ""), numbers.get(section.stop_level_tag or "")
        return None if start is None or stop is None else LevelPair(section.to_si(start), section.to_si(stop))

    def is_local(self, numbers: Mapping[str, float]) -> bool:
        """Unless every switch is known to allow commands."""
        section = self.section
        auto = section.mode_values.auto if section.mode_values else None
        allowing = (section.remote_tag, 1), (section.local_tag, 0), (section.mode_tag, auto)
        return any(tag and numbers.get(tag) != value for tag, value in allowing)

    def is_unavailable(self, numbers: Mapping[str, float]) -> bool:
        """Only where a switch is known to say so."""
        section = self.section
        off = section.mode_values.off if section.mode_values else None
        is_off = off is not None and numbers.get(section.mode_tag or "") == off
        return is_off or numbers.get(section.available_tag or "") == 0 or bool(numbers.get(section.fault_tag or ""))

    def _is_zero(self, number: float, value: float) -> bool:
        zero, full = self.section.from_si(0.0), max(self.wide_open, self.shut)
        if math.isclose(number, zero, rel_tol=_FLOAT_ERROR, abs_tol=_ZERO_TOLERANCE):
            return True
        # Where a very small setpoint may be meant, only the count nearest to zero is taken for it.
        none_so_small = self.section.kind in ("on-off", "speed") or self.least > 2 * STANDSTILL * full
        return UNDER_RANGE * full < value < STANDSTILL * full and (none_so_small or number == round(zero))


def actuator_tags(
    sections: Iterable[ActuatorSection], actuators: Iterable[Actuator], network: Network | None
) -> dict[str, ActuatorTag]:
    """By link. `actuators` give the ranges that the site leaves to the network file."""
    ranges = {actuator.link: actuator for actuator in actuators}
    tags = {}
    for section in sections:
        actuator = ranges.get(section.link) or section.to_actuator()
        high = actuator.high
        if section.kind in ("on-off", "speed", "opening"):
            ends = 1.0, 0.0
        elif section.kind == "pressure-drop" or (network and network.kind_of(section.link) == LinkKind.PSV):
            ends = 0.0, high  # these close as their setpoint rises
        else:
            ends = high, 0.0
        tags[section.link] = ActuatorTag(section, *ends, actuator.low)
    return tags
