"""What each actuator is doing, and since when."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from domain.actuator import Setpoint, Setting, is_running
from domain.clock import DAY
from domain.state import State


@dataclass
class DutyLog:
    settings: dict[str, Setting] = field(default_factory=dict)
    starts: dict[str, list[float]] = field(default_factory=dict)
    switched_at: dict[str, float] = field(default_factory=dict)
    run_seconds: dict[str, float] = field(default_factory=dict)  # of all the runs that have ended
    running_since: dict[str, float] = field(default_factory=dict)  # or since it was first seen

    @classmethod
    def from_json(cls, kept: Mapping[str, Any]) -> Self:
        return cls(**kept)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def note(self, point: Setpoint) -> bool:
        """True if that was a start or a stop. The first setting that is seen of a link is neither."""
        link, running = point.link, is_running(point.setting)
        was_running = is_running(self.settings.get(link, point.setting))
        self.settings[link] = point.setting
        if running:
            self.running_since.setdefault(link, point.time)
        elif link in self.running_since:
            self.run_seconds[link] = self.running_time(link, point.time)
            del self.running_since[link]
        if running == was_running:
            return False
        self.switched_at[link] = point.time
        # A start that is undone in the same instant never turned the pump.
        earlier = [time for time in self.starts_before(link, point.time) if time != point.time]
        self.starts[link] = earlier + [point.time] * running
        return True

    def of(self, link: str) -> Self:
        """One link's part of the log."""
        log = type(self)()
        log.restore(link, self)
        return log

    def restore(self, link: str, kept: "DutyLog") -> None:
        """Make one link's part of the log what it is in `kept`."""
        for name, column in vars(self).items():
            column.pop(link, None)
            if link in getattr(kept, name):
                column[link] = deepcopy(getattr(kept, name)[link])

    def running_time(self, link: str, now: float) -> float:
        """The seconds for which it has been seen to run, with the present run."""
        return self.run_seconds.get(link, 0.0) + max(now - self.running_since.get(link, now), 0.0)

    def after(self, points: Iterable[Setpoint]) -> Self:
        """The log as it would be once these were carried out."""
        log = deepcopy(self)
        for point in points:
            log.note(point)
        return log

    def starts_before(self, link: str, time: float) -> list[float]:
        """In the 24 hours up to `time`."""
        return [start for start in self.starts.get(link, ()) if start > time - DAY]

    def shift(self, seconds: float) -> None:
        self.starts = {link: [time + seconds for time in times] for link, times in self.starts.items()}
        self.switched_at = {link: time + seconds for link, time in self.switched_at.items()}
        self.running_since = {link: time + seconds for link, time in self.running_since.items()}

    def fill_in(self, state: State) -> State:
        starts = {link: tuple(self.starts_before(link, state.time)) for link in self.starts}
        settings = {**state.settings, **self.settings}
        return replace(state, settings=settings, starts=starts, switched_at=dict(self.switched_at))
