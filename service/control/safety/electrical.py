"""The guard's electrical rules: power caps, new peaks, the time between starts, and pumps that may not run together."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from domain.actuator import CLOSED, Setting, is_running
from domain.limits import Limits
from domain.window import Window
from service.control.operators.interface import OperatorInterface
from service.control.records.duty_log import DutyLog

_POWER_TOLERANCE = 1.05  # a pump's power moves by about this much with the levels
_ESSENTIAL_WAIT = 900.0  # s for which even a low tank can wait for its turn to start


@dataclass(frozen=True)
class PowerCeiling:
    """The most that some pumps should draw together at this moment."""

    ratings: Mapping[str, float]  # the kW that each of them draws
    kw: float
    why: str
    planned_for: bool  # whether the plan in force has weighed it, so that what that plan asks for may pass
    stops_pumps: bool  # whether a running pump is stopped for it, even where no other starts


@dataclass(frozen=True)
class Objection:
    """A pump that must not run for now."""

    link: str
    why: str
    until: float = math.inf


@dataclass(frozen=True)
class PumpFreedom:
    """How far the tanks, and the operators, leave each pump to the electrical rules."""

    essential: Collection[str]  # the supply depends on them
    held: Collection[str]
    may_wait: Collection[str]  # their tanks are clear of their low limits
    may_stop: Collection[str]  # their tanks are well clear, and they have run for their least time


def power_ceilings(hmi: OperatorInterface, limits: Limits, overruled: bool) -> list[PowerCeiling]:
    """The caps in force, and each meter's power that is paid for or planned.

    The meters are left out while a method's plan is followed and not `overruled`, as it has weighed their peaks.
    """
    now, live, ceilings = hmi.now, hmi.live, []
    plan = live.plan.plan if live.plan else None
    fresh = live.rung != "level-rules"
    for cap in limits.power_caps:
        if cap.start <= now < cap.end and cap.window.holds(np.array([now]), hmi.site.timezone)[0]:
            known = live.problem is not None and cap in live.problem.limits.power_caps
            broken = plan is not None and any(fault.where == cap.name for fault in plan.violations)
            weighed = known and (not broken or live.rung == "plan")  # a new plan may break it to save a later supply
            why = f"{cap.name} allows {cap.max_kw:g} kW"
            ceilings.append(PowerCeiling(_ratings(hmi, cap.pumps), cap.max_kw, why, weighed, True))
    for meter in live.problem.prices.meters if live.problem and (overruled or not fresh) else ():
        ratings = _ratings(hmi, meter.terms.pumps)
        for charge in meter.demand_charges:
            if charge.rate.price > 0 and charge.start <= now < charge.end and charge.during.at(now):
                peaks = plan.bill.peaks if plan and fresh else ()
                planned = [p.peak_kw for p in peaks if (p.meter, p.number) == (meter.name, charge.number)]
                free = max(charge.paid_kw, charge.rate.above_kw, *planned)
                free -= float(meter.other_kw.at(now)) if meter.other_kw else 0.0
                if all(window == Window(months=window.months) for window in charge.rate.windows):
                    free = max([free, *ratings.values()])  # one has to run some time
                why = f"meter {meter.name} would set a new peak"
                ceilings.append(PowerCeiling(ratings, free, why, fresh, False))
    return ceilings


def _ratings(hmi: OperatorInterface, pumps: Collection[str]) -> dict[str, float]:
    """The kW that each draws: as it last did, or as planned or, failing both, as the largest of the others."""
    planned = hmi.live.plan.plan.trace.pump_power if hmi.live.plan else {}
    known = {p: hmi.ledgers.pump_kw.get(p) or float(np.max(planned.get(p, 0.0), initial=0.0)) for p in pumps}
    return {pump: kw or max(known.values()) for pump, kw in known.items()}


def keep_under(
    ceiling: PowerCeiling,
    asked: Mapping[str, Setting],
    settings: Mapping[str, Setting],
    duty: DutyLog,
    freedom: PumpFreedom,
) -> Iterator[Objection]:
    """Hold back starts, and then stop pumps, until the rest fit. `settings` are what the guard has made of `asked`."""
    ratings = ceiling.ratings

    def running(by: Mapping[str, Setting]) -> list[str]:
        return [pump for pump in ratings if is_running(by.get(pump, duty.settings.get(pump, CLOSED)))]

    wanted, present = running(settings), running({})
    planned = sum(ratings[pump] for pump in running(asked)) if ceiling.planned_for else 0.0
    excess = sum(ratings[pump] for pump in wanted) - max(ceiling.kw * _POWER_TOLERANCE, planned) - 1e-6
    free = [pump for pump in wanted if pump in settings and pump not in (*freedom.essential, *freedom.held)]
    starting = [pump for pump in free if pump not in present and pump in freedom.may_wait]
    displaced = ceiling.stops_pumps or any(pump not in (*present, *starting) for pump in wanted)
    stopping = [pump for pump in free if displaced and pump in present and pump in freedom.may_stop]
    for pump in (*reversed(starting), *sorted(stopping, key=lambda pump: -ratings[pump])):
        if excess > 0:
            excess -= ratings[pump]
            yield Objection(pump, ceiling.why)


def space_starts(
    limits: Limits, arrivals: Mapping[str, float], settings: Mapping[str, Setting], duty: DutyLog, freedom: PumpFreedom
) -> Iterator[Objection]:
    """`arrivals` are the times at which commands that are sent now take effect."""
    for rule in limits.start_gaps:
        last = max((time for pump in rule.pumps for time in duty.starts.get(pump, ())), default=-math.inf)
        starting = [p for p in rule.pumps if is_running(settings.get(p, CLOSED)) and not _runs(duty, p, settings)]
        for pump in sorted(starting, key=lambda pump: pump not in freedom.essential):
            wait = last + rule.min_gap - arrivals[pump]
            if wait <= 0.5 or (pump in freedom.essential and wait > _ESSENTIAL_WAIT):
                last = arrivals[pump]
            else:
                yield Objection(pump, f"{rule.name} has not passed", last + rule.min_gap)


def keep_interlocks(
    limits: Limits, settings: Mapping[str, Setting], duty: DutyLog, freedom: PumpFreedom
) -> Iterator[Objection]:
    """An interlock protects the plant, so it holds even for a low tank, which only gets the first place."""

    def claim(pump: str) -> tuple[bool, ...]:
        return (
            pump in settings,
            pump not in freedom.held,
            pump not in freedom.essential,
            not _runs(duty, pump, settings),
        )

    for rule in limits.interlocks:
        running = [pump for pump in rule.pumps if is_running(settings.get(pump, duty.settings.get(pump, CLOSED)))]
        for pump in sorted(running, key=claim)[rule.max_running :]:
            if pump in settings:
                yield Objection(pump, f"{rule.name} lets only {rule.max_running} run")


def _runs(duty: DutyLog, pump: str, settings: Mapping[str, Setting]) -> bool:
    return is_running(duty.settings.get(pump, settings.get(pump, CLOSED)))
