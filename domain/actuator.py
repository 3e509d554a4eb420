"""What can be commanded, and the commands."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final, Literal

ActuatorKind = Literal["on-off", "speed", "flow", "head", "pressure", "pressure-drop", "opening"]

OPEN: Final = "open"
CLOSED: Final = "closed"

# A number means, by kind: relative speed; m3/s; a pump's head gain in m; a PRV's or PSV's pressure in m;
# a PBV's drop in m; a valve's opening from 0 to 1. A pump that is `open` runs at its rated speed.
Setting = float | Literal["open", "closed"]


@dataclass(frozen=True)
class Actuator:
    """A link that plans may command. `low` and `high` bound a numeric setting; any pump may also be `closed`."""

    link: str
    kind: ActuatorKind = "on-off"
    low: float = 0.0
    high: float = 1.0
    max_travel: float | None = None  # the most that a numeric setting may change in one step of a plan
    max_starts_per_day: int | None = None  # these three replace the general limits, for this link
    min_run: float | None = None  # s
    min_rest: float | None = None  # s
    rangeability: float = 50.0  # of an equal-percentage valve, for `opening` on a TCV


@dataclass(frozen=True)
class Setpoint:
    """`link` takes `setting` from `time` on."""

    time: float
    link: str
    setting: Setting


def is_running(setting: Setting) -> bool:
    """Whether a pump at this setting turns."""
    return setting != CLOSED and setting != 0


def by_second(setpoints: Iterable[Setpoint], start: float) -> dict[int, list[Setpoint]]:
    """The setpoints in order, by their second of a run from `start`. Earlier ones fall on its second 0."""
    grouped: dict[int, list[Setpoint]] = {}
    for point in sorted(setpoints, key=lambda point: point.time):
        grouped.setdefault(max(round(point.time - start), 0), []).append(point)
    return grouped
