"""The setpoints that are being carried out, and the hand-over from one plan to the next."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import inf

from domain.actuator import Setpoint, Setting, is_running
from domain.limits import Hold
from domain.plan import Plan

_HALF_SECOND = 0.5  # plans and plants both round to whole seconds


class SetpointSchedule:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.plan_id: str | None = None
        self.end = -inf
        self._points: list[Setpoint] = []
        self._pause = inf, inf
        self._sent_until: dict[str, float] = {}

    def expect(self, hand_over: float, grace: float) -> None:
        """The next plan starts at `hand_over`. If it is late, hold still a while: it may not want the old switches."""
        self._pause = hand_over - 2 * _HALF_SECOND, hand_over + grace

    def adopt(self, plan_id: str, plan: Plan, now: float, settings: Mapping[str, Setting], lead: float = 0.0) -> None:
        """The old setpoints hold until the plan starts. With none, it starts now. Commands take `lead` s to arrive."""
        old = [point for point in self.from_on(min(now, plan.start)) if point.time < plan.start - _HALF_SECOND]
        new = list(plan.setpoints)
        going = {point.link for point in old}
        new = [p if p.link in going or p.time > plan.start else replace(p, time=min(now, p.time)) for p in new]
        self.plan_id, self.end, self._pause = plan_id, plan.end, (inf, inf)
        if now + lead > plan.start + _HALF_SECOND:
            new = _without_brief_switches(new, plan.start, now + lead, settings)
        self._points = sorted(old + new, key=lambda point: point.time)

    def settings_at(self, now: float) -> dict[str, Setting]:
        if self._pause[0] < now < self._pause[1]:
            now = self._pause[0]
        return {point.link: point.setting for point in self._points[: self._count(now)]}

    def commands_at(self, now: float, delays: Mapping[str, float]) -> dict[str, Setting]:
        """What to send now, so that each link has its setting on time. A delay that shrinks takes no command back."""
        until = {link: max(now + delay, self._sent_until.get(link, -inf)) for link, delay in delays.items()}
        self._sent_until = {link: time for link, time in until.items() if time > now}
        settings = {time: self.settings_at(time) for time in set(until.values())}
        return {link: settings[time][link] for link, time in until.items() if link in settings[time]}

    def next_command(self, now: float, delays: Mapping[str, float]) -> float:
        return min(self.next_change(now + delay) - delay for delay in {0.0, *delays.values()})

    def from_on(self, time: float) -> list[Setpoint]:
        return remainder(self._points, time)

    def next_change(self, now: float) -> float:
        later = [point.time for point in self._points[self._count(now) :][:1]]
        return min((time for time in (*later, self._pause[1], self.end) if time > now), default=inf)

    def shift(self, seconds: float) -> None:
        self._points = [replace(point, time=point.time + seconds) for point in self._points]
        self.end, self._pause = self.end + seconds, (inf, inf)
        self._sent_until = {}

    def _count(self, now: float) -> int:
        return bisect_right(self._points, now + _HALF_SECOND, key=lambda point: point.time)


def remainder(setpoints: Sequence[Setpoint], time: float) -> list[Setpoint]:
    """Each link's setting at `time`, and every later setpoint."""
    present = {point.link: replace(point, time=time) for point in setpoints if point.time <= time + _HALF_SECOND}
    return [*present.values(), *(point for point in setpoints if point.time > time + _HALF_SECOND)]


def overlaid(setpoints: Sequence[Setpoint], holds: Iterable[Hold], start: float) -> list[Setpoint]:
    """These setpoints from `start` on, as the holds leave them."""
    points = remainder(setpoints, start)
    for hold in holds:
        if hold.end > start:
            first, own = max(hold.start, start), [point for point in points if point.link == hold.link]
            points = [point for point in points if point.link != hold.link or point.time < first]
            points += [Setpoint(first, hold.link, hold.setting), *remainder(own, hold.end)]
    return sorted(points, key=lambda point: point.time)


def without_overlaps(holds: Iterable[Hold], start: float) -> tuple[Hold, ...]:
    """Those that last beyond `start`. Where two are on one link at one time, the later in order wins."""
    kept: list[Hold] = []
    for new in holds:
        pieces = [hold for hold in kept if hold.link != new.link]
        for old in (hold for hold in kept if hold.link == new.link):
            pieces += [replace(old, end=min(old.end, new.start)), replace(old, start=max(old.start, new.end))]
        kept = [hold for hold in (*pieces, new) if hold.end > max(hold.start, start)]
    return tuple(kept)


def _without_brief_switches(
    points: list[Setpoint], start: float, now: float, settings: Mapping[str, Setting]
) -> list[Setpoint]:
    """A plan that comes late may be in a run or a rest that is mostly over. That one is not worth a start."""
    points = remainder(points, now)
    for k, point in enumerate(points):
        present = settings.get(point.link, point.setting)
        if point.time == now and is_running(point.setting) != is_running(present):
            back = (p.time for p in points if p.link == point.link and is_running(p.setting) == is_running(present))
            if next(back, inf) - now < min(now - start, 600):
                points[k] = replace(point, setting=present)
    return points
