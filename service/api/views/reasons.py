"""Why a plan does what it does. A reason names an order, a limit or a price that the plan itself shows to bear on it.

Where nothing does, the action has no reason.
"""

from collections.abc import Collection, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from domain.actuator import CLOSED, Setpoint, Setting, is_running
from domain.clock import DAY
from domain.plan import Plan
from domain.prices import Prices
from hydraulics.network import LinkKind
from hydraulics.pump_reach import pump_reaches
from service.api.models.live import HoldView
from service.api.models.plans import Action
from service.api.models.site import TankView
from service.api.views.plan_evidence import PriceCourse, TankCourse, tank_courses, tanks_fed
from service.control.operators.interface import OperatorInterface

MAX_ACTIONS = 100
HOLD_NAMES = {"override": "an override", "maintenance": "maintenance", "limit": "a hold", "fault": "a fault"}
_SHOWN = {"flow": (1000, " L/s"), "speed": (100, "% speed"), "opening": (100, "% open")}  # the rest are in m
_SAME_SETTING = 1e-3  # relative; a tag holds fewer digits than a plan
_AT_ONCE = 60.0  # s after the end of a hold
_NOTABLE_MARGIN = 0.15  # m


class Reasons:
    def __init__(
        self, hmi: OperatorInterface, plan: Plan, prices: Prices, tanks: Sequence[TankView], holds: Sequence[HoldView]
    ) -> None:
        self._hmi, self._plan, self._prices, self._holds = hmi, plan, prices, holds
        self._courses = tank_courses(plan, tanks, hmi.live.problem.limits if hmi.live.problem else None)
        self._fed: dict[str, list[TankCourse]] = {}
        self._price_courses: dict[str, PriceCourse] = {}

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
            if not same_setting(before, point.setting) and len(actions) < MAX_ACTIONS:
                actions.append(Action(**vars(point), reason=self._sentence(point, before)))
        return actions

    def why_running(self, pump: str) -> str | None:
        """None unless the plan runs the pump now."""
        now = max(self._hmi.now, self._plan.start)
        if now >= self._plan.end or not is_running(setting := self._plan.settings_at(now).get(pump, CLOSED)):
            return None
        point = Setpoint(now, pump, setting)
        stop = self._next_switch(point)
        return f"The plan runs it {f'until {self._clock(stop)}' if stop else 'to its end'}{self._why_run(point)}"

    def _sentence(self, point: Setpoint, before: Setting | None) -> str:
        link, setting, when = point.link, point.setting, self._clock(point.time)
        actuator = self._hmi.actuators.get(link)
        scale, unit = _SHOWN.get(actuator.kind if actuator else "speed", (1, " m"))
        amount = "" if isinstance(setting, str) else f"{setting * scale:.4g}{unit}"
        if not self._hmi.is_pump(link):
            verb = f"goes to {amount} at" if amount else "closes" if setting == CLOSED else "opens"
            return f"{_named('Valve', link)} {verb} {when}{self._ordered(point) or self._why_throttle(point, before)}"
        name = _named("Pump", link)
        if not is_running(setting):
            return f"{name} stops {when}{self._ordered(point) or self._why_stop(point)}"
        if before is None or not is_running(before):
            return f"{name} starts {when}{amount and f' at {amount}'}{self._ordered(point) or self._why_run(point)}"
        why = self._ordered(point) or self._why_adjust(point, before)
        return f"{name} goes to {amount or 'full speed'} at {when}{why}"

    def _ordered(self, point: Setpoint) -> str:
        """Of two holds at one time, the later in order wins."""
        holds = [hold for hold in reversed(self._holds) if hold.link == point.link]
        for hold in holds:
            if hold.start <= point.time + 1 < hold.end and same_setting(hold.setting, point.setting):
                return f" because of {HOLD_NAMES[hold.kind]}"
        for hold in holds:
            if -1 <= point.time - hold.end <= _AT_ONCE and not same_setting(hold.setting, point.setting):
                return f" as {HOLD_NAMES[hold.kind]} ends"
        return ""

    def _why_run(self, point: Setpoint) -> str:
        start, stop, network = point.time, self._next_switch(point) or self._plan.end, self._hmi.network
        fed = self._tanks_fed(point.link)
        if low := next((course for course in fed if course.is_low(start)), None):
            state = "under" if low.level(start) < low.tank.low - _NOTABLE_MARGIN else "near"
            return f" because {_name_of(low)} is {state} {_lower_limit(low)}"
        price = self._price(point.link)
        cheap = price is not None and price.is_cheap(start, stop)
        restart = self._next_switch(Setpoint(stop, point.link, CLOSED)) or self._plan.end
        for course in () if cheap else fed:
            if (time := course.first_low(start, restart)) is not None:
                return f" because {_name_of(course)} comes down to {_lower_limit(course)} at {self._clock(time)}"
        filled = max(fed, key=lambda course: course.rise(start, stop), default=None)
        if filled is None or filled.rise(start, stop) <= 0:
            if fed:
                return " while energy is cheap" if cheap else ""
            boosts = network is not None and pump_reaches(network)[point.link].boosts
            return " to supply a zone that has no tank" if boosts else ""
        purpose = f" to fill {_name_of(filled)}"
        if not (price and cheap):
            return purpose
        rise = price.rise_after(start, stop)
        return (
            f"{purpose} before the price rises at {self._clock(rise)}" if rise else f"{purpose} while energy is cheap"
        )

    def _why_stop(self, point: Setpoint) -> str:
        for event in self._hmi.orders.events:
            stays_off = (self._next_switch(point) or self._plan.end) >= event.end - _AT_ONCE
            if point.link in event.pumps and abs(point.time - event.start) <= _AT_ONCE and stays_off:
                return " as a demand-response event begins"
        price = self._price(point.link)
        if price and price.step(point.time) > 0:
            return " as the price rises"
        fed = self._tanks_fed(point.link)
        high = [course for course in fed if course.is_high(point.time)]
        # A brimming tank shuts its own inlet, so it stops no pump that has another to fill.
        if full := next((course for course in high if high == fed or course.ceiling < course.tank.full), None):
            return f" because {_name_of(full)} is near its upper limit of {full.tank.high:.1f} m"
        if (restart := self._next_switch(point)) is None:
            return ": the rest of the plan does without it"
        cheaper = ", when energy is cheaper" if price and price.is_cheaper(restart, point.time) else ""
        return f" until {self._clock(restart)}{cheaper}"

    def _why_adjust(self, point: Setpoint, before: Setting) -> str:
        price = self._price(point.link)
        if price is None or isinstance(point.setting, str) or isinstance(before, str):
            return ""
        more = point.setting > before
        return f" as the price {'falls' if more else 'rises'}" if price.step(point.time) == (-1 if more else 1) else ""

    def _why_throttle(self, point: Setpoint, before: Setting | None) -> str:
        """Only `slp` plans for leakage, and only where lost water has a price."""
        network, plan = self._hmi.network, self._plan
        if network is None or isinstance(point.setting, str) or not isinstance(before, float | int):
            return ""
        kind = network.kind_of(point.link)
        lowers = point.setting < before if kind == LinkKind.PRV else kind == LinkKind.PBV and point.setting > before
        return " to cut leakage" if lowers and plan.method == "slp" and plan.bill.leakage_cost > 0 else ""

    def _price(self, pump: str) -> PriceCourse | None:
        """None where the plan was made with no regard to prices."""
        plan = self._plan
        plain_rules = plan.method == "hysteresis" and not self._hmi.site.hysteresis.price_aware
        if plain_rules or plan.method == "equitable" or plan.details.get("phase") == "level-rules":
            return None
        if pump not in self._price_courses:
            self._price_courses[pump] = PriceCourse(self._prices.of(pump), plan)
        return self._price_courses[pump]

    def _next_switch(self, point: Setpoint) -> float | None:
        later = (each for each in self._plan.setpoints if each.link == point.link and each.time > point.time)
        return next((each.time for each in later if is_running(each.setting) != is_running(point.setting)), None)

    def _tanks_fed(self, pump: str) -> list[TankCourse]:
        if pump not in self._fed:
            self._fed[pump] = tanks_fed(self._hmi.network, self._plan, pump, self._courses)
        return self._fed[pump]

    def _clock(self, time: float) -> str:
        return site_clock(self._hmi, time)


def site_clock(hmi: OperatorInterface, time: float) -> str:
    far = time - hmi.now >= DAY
    return datetime.fromtimestamp(time, ZoneInfo(hmi.site.timezone)).strftime("%a %H:%M" if far else "%H:%M")


def same_setting(one: Setting | None, other: Setting) -> bool:
    if one is None:
        return False
    if isinstance(one, str) or isinstance(other, str):
        return one == other or not (is_running(one) or is_running(other))
    return abs(one - other) <= _SAME_SETTING * abs(other)


def _lower_limit(course: TankCourse) -> str:
    margin = course.floor - course.tank.low
    limit = f"its lower limit of {course.tank.low:.1f} m"
    return f"{limit} plus a margin of {margin:.1f} m" if margin > _NOTABLE_MARGIN else limit


def _name_of(course: TankCourse) -> str:
    return _named("Tank", course.tank.id)


def _named(kind: str, name: str) -> str:
    return name if name.lower().startswith(kind.lower()) else f"{kind} {name}"
