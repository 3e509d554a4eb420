"""Why a plan does what it does, read from its own levels, prices and demand."""

from collections.abc import Collection, Sequence
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from domain.actuator import CLOSED, Setpoint, Setting, is_running
from domain.clock import DAY, HOUR
from domain.plan import Plan
from domain.prices import Prices
from domain.series import Steps
from hydraulics.network import Network
from hydraulics.zones import components, open_pipes
from service.api.models.live import HoldView
from service.api.models.plans import Action
from service.api.models.site import TankView
from service.control.operators.interface import OperatorInterface

MAX_ACTIONS = 100
_NEAR_LIMIT = 0.1  # of a tank's allowed range
_PRICE_CHANGE_WINDOW = HOUR / 2  # a price change this close counts as the cause
_HOLDS = {"override": "an override", "maintenance": "maintenance", "limit": "a hold", "fault": "a fault"}
_SHOWN = {"flow": (1000, " L/s"), "speed": (100, "% speed"), "opening": (100, "% open")}  # the rest are in m
_SAME_SETTING = 1e-3  # relative; a tag holds fewer digits than a plan
_MIN_LEVEL_RANGE = 1e-6  # m; it avoids a division by zero


class Reasons:
    def __init__(
        self, hmi: OperatorInterface, plan: Plan, prices: Prices, tanks: Sequence[TankView], holds: Sequence[HoldView]
    ) -> None:
        self._hmi, self._plan, self._prices, self._holds = hmi, plan, prices, holds
        self._tanks = {tank.id: tank for tank in tanks if tank.id in plan.trace.tank_levels}
        self._zone = ZoneInfo(hmi.site.timezone)

    def next_actions(self, left_to_plc: Collection[str]) -> list[Action]:
        """The changes to come. Those due already count too, until the actuator has followed."""
        now, actual = self._hmi.now, self._hmi.live.settings
        commands = [point for point in self._plan.setpoints if point.link not in left_to_plc]
        due = {point.link: point for point in commands if point.time <= now}
        points = [*due.values(), *(point for point in commands if point.time > now)]
        settings = {link: point.setting for link, point in due.items()} | dict(actual)
        actions: list[Action] = []
        for point in points:
            before, settings[point.link] = settings.get(point.link), point.setting
            if not _same(before, point.setting) and len(actions) < MAX_ACTIONS:
                actions.append(Action(**vars(point), reason=self._sentence(point, before)))
        return actions

    def _sentence(self, point: Setpoint, before: Setting | None) -> str:
        link, setting, when = point.link, point.setting, self._clock(point.time)
        actuator = self._hmi.actuators.get(link)
        scale, unit = _SHOWN.get(actuator.kind if actuator else "speed", (1, " m"))
        amount = "" if isinstance(setting, str) else f"{setting * scale:.4g}{unit}"
        if not self._hmi.is_pump(link):
            verb = f"goes to {amount} at" if amount else "closes" if setting == CLOSED else "opens"
            return f"{_named('Valve', link)} {verb} {when}{self._held(point) or self._why_adjust(point, before)}"
        name = _named("Pump", link)
        if not is_running(setting):
            return f"{name} stops {when}{self._held(point) or self._why_stop(point)}"
        if before is None or not is_running(before):
            return f"{name} starts {when}{amount and f' at {amount}'}{self._held(point) or self._why_start(point)}"
        return (
            f"{name} goes to {amount or 'full speed'} at {when}{self._held(point) or self._why_adjust(point, before)}"
        )

    def _held(self, point: Setpoint) -> str:
        for hold in self._holds:
            if hold.link == point.link and hold.start <= point.time + 1 < hold.end:
                return f" because of {_HOLDS[hold.kind]}"
        return ""

    def _why_start(self, point: Setpoint) -> str:
        start, stop = point.time, self._next_switch(point) or self._plan.end
        tanks = self._tanks_fed(point.link)
        if not tanks:
            return " to supply its customers"
        lowest = min(tanks, key=lambda tank: self._fill_fraction(tank, start))
        if self._fill_fraction(lowest, start) < _NEAR_LIMIT:
            return f" because {_named('Tank', lowest.id)} is near its lower limit of {lowest.low:.1f} m"
        tank = max(tanks, key=lambda tank: self._fill_fraction(tank, stop) - self._fill_fraction(tank, start))
        rises = self._fill_fraction(tank, stop) > self._fill_fraction(tank, start)
        purpose = f" to {'fill' if rises else 'slow the fall of'} {_named('Tank', tank.id)}"
        price = self._prices.of(point.link)
        paid, usual = (float(price.means([first, last])[0]) for first, last in ((start, stop), self._span))
        if paid >= usual or np.isclose(paid, usual):
            return purpose
        dearer = [time for time in price.changes(start, self._plan.end) if price.at(time) > usual]
        return (
            f"{purpose} before the price rises at {self._clock(dearer[0])}"
            if dearer
            else f"{purpose} while energy is cheap"
        )

    def _why_stop(self, point: Setpoint) -> str:
        if self._price_trend(point) > 0:
            return " as the price rises"
        tanks = self._tanks_fed(point.link)
        if full := [tank for tank in tanks if self._fill_fraction(tank, point.time) > 1 - _NEAR_LIMIT]:
            return f" because {_named('Tank', full[0].id)} is near its upper limit of {full[0].high:.1f} m"
        restart = self._next_switch(point)
        if restart is None:
            return ": the rest of the plan does without it"
        price = self._prices.of(point.link)
        cheaper = ", when energy is cheaper" if price.at(restart) < price.at(point.time) else ""
        return (
            f" until {self._clock(restart)}{cheaper}"
            if cheaper
            else f": it is not needed again until {self._clock(restart)}"
        )

    def _why_adjust(self, point: Setpoint, before: Setting | None) -> str:
        if isinstance(point.setting, str) or not isinstance(before, float | int):
            return ""
        direction = np.sign(point.setting - before)
        if self._hmi.is_pump(point.link) and self._price_trend(point) == -direction:
            return f" as the price {'falls' if direction > 0 else 'rises'}"
        trace = self._plan.trace
        if trace.demand is not None and len(trace.demand):
            demand = Steps(trace.times[: len(trace.demand)], trace.demand)
            earlier, later = demand.means([point.time - HOUR, point.time, point.time + HOUR])
            if np.sign(later - earlier) == direction:
                return f" as demand {'rises' if direction > 0 else 'falls'}"
        return " to cut leakage" if direction < 0 and self._plan.bill.leakage_cost > 0 else ""

    @property
    def _span(self) -> tuple[float, float]:
        return self._plan.start, self._plan.end

    def _price_trend(self, point: Setpoint) -> float:
        earlier, later = self._prices.of(point.link).at(
            [point.time - _PRICE_CHANGE_WINDOW, point.time + _PRICE_CHANGE_WINDOW]
        )
        return float(np.sign(later - earlier))

    def _next_switch(self, point: Setpoint) -> float | None:
        later = (each for each in self._plan.setpoints if each.link == point.link and each.time > point.time)
        return next((each.time for each in later if is_running(each.setting) != is_running(point.setting)), None)

    def _fill_fraction(self, tank: TankView, time: float) -> float:
        """From 0 at the tank's lower limit to 1 at its upper."""
        level = np.interp(time, self._plan.trace.times, self._plan.trace.tank_levels[tank.id])
        return float(level - tank.low) / max(tank.high - tank.low, _MIN_LEVEL_RANGE)

    def _tanks_fed(self, link: str) -> list[TankView]:
        names = _tanks_downstream(self._hmi.network)[link] if self._hmi.network else self._tanks
        return [self._tanks[name] for name in names if name in self._tanks]

    def _clock(self, time: float) -> str:
        far = time - self._hmi.now >= DAY
        return datetime.fromtimestamp(time, self._zone).strftime("%a %H:%M" if far else "%H:%M")


def _named(kind: str, name: str) -> str:
    return name if name.lower().startswith(kind.lower()) else f"{kind} {name}"


def _same(one: Setting | None, other: Setting) -> bool:
    if one is None:
        return False
    if isinstance(one, str) or isinstance(other, str):
        return one == other or not (is_running(one) or is_running(other))
    return abs(one - other) <= _SAME_SETTING * abs(other)


@lru_cache(maxsize=1)
def _tanks_downstream(network: Network) -> dict[str, list[str]]:
    """For each pump, the tanks of the first zones past it that have any."""
    pipes = open_pipes(network)
    zone_of = components(network, pipes)
    onward: dict[int, set[int]] = {}
    for source, target in zone_of[network.link_ends[~pipes]].tolist():
        onward.setdefault(source, set()).add(target)
    fed: dict[str, list[str]] = {}
    for pump in network.pumps:
        reached: set[int] = set()
        front, tanks = {int(zone_of[network.link_ends[pump.link, 1]])}, []
        while front and not (tanks := [tank.id for tank in network.tanks if zone_of[tank.node] in front]):
            reached |= front
            front = {zone for source in front for zone in onward.get(source, ())} - reached
        fed[pump.id] = tanks
    return fed
