"""The prior, once late news of the links and the doubt in their switching times are allowed for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from domain.actuator import Setpoint, Setting
from domain.clock import HOUR
from domain.state import State
from estimation.state.estimate import FilterState
from estimation.state.link_feedback import LinkSensors, ObservedSetting
from estimation.state.measurement_model import MeasurementModel
from estimation.state.past_trajectory import Changeover
from estimation.state.prediction import Interval, Prior, carry_forward, changeovers
from estimation.state.scan import Scan
from estimation.state.sensor_weights import SensorWeights
from estimation.state.switch_uncertainty import SwitchDoubts

_SURELY_AFTER = 2.5  # standard deviations of a switch's time
_LONGEST_OWED = 2 * HOUR
_ONE_SCAN = 30.0  # s


@dataclass(frozen=True, eq=False)
class Carried:
    prior: Prior
    settings: Mapping[str, Setting]  # that links are known to have now
    doubts: SwitchDoubts
    sightings: Mapping[str, ObservedSetting]  # each link's last
    due: tuple[Changeover, ...] = ()  # expected soon, so that they may have happened already


def start_afresh(
    model: MeasurementModel, links: LinkSensors, prior: Prior, now: State, last: State, scan: Scan
) -> Carried:
    """With no past to replay, a link is as it was last seen."""
    seen = links.sightings(scan, scan.late, last.settings)
    shown = links.shown(np.where(scan.fresh, scan.values, np.nan), last.settings)
    settings = {**{link: each.setting for link, each in seen.items()}, **shown, **now.settings}
    return Carried(prior, settings, SwitchDoubts(model, replace(prior, settings=settings), now.model_second, ()), seen)


def catch_up(
    model: MeasurementModel,
    trust: SensorWeights,
    links: LinkSensors,
    interval: Interval,
    memory: FilterState,
    scan: Scan,
    switch_sd: Mapping[str, float],
    demand_sd: float,
) -> Carried:
    """`interval` holds what the caller knows. The links' own sensors add to it, and never overrule it."""
    last, now, tanks = interval.last, interval.now, len(model.full)
    seen = links.sightings(scan, memory.used.news(scan), last.settings)
    shown = links.shown(np.where(scan.fresh, scan.values, np.nan), last.settings)
    if scan.late.any():  # a slow link that happens to report just now switched at any time since its last report
        slow = {link for link, each in memory.sightings.items() if each.time < last.time - _ONE_SCAN}
        shown = {link: setting for link, setting in shown.items() if link not in slow}
    else:
        seen = {link: each for link, each in seen.items() if link in shown}
    known = {**shown, **now.settings}
    told = {point.link: point.time for point in sorted(interval.setpoints, key=lambda point: point.time)}
    defiant = [link for link, each in memory.sightings.items() if each.defiant and link in last.settings]
    setpoints = [Setpoint(last.time, k, last.settings[k]) for k in defiant if k not in known and k not in told]
    setpoints += interval.setpoints
    lags, sd = trust.level_lags(memory.sensors, tanks), dict(switch_sd)

    def carry() -> Prior:
        ordered = sorted(setpoints, key=lambda point: point.time)
        replayed = [replace(point, time=max(point.time, last.time)) for point in ordered]
        known_part = replace(interval, now=replace(now, settings=known), setpoints=replayed)
        prior = carry_forward(model, known_part, memory, demand_sd, lags)
        # A switch that was learned of late is replayed from the interval's start, but keeps its own time.
        early = {p.link: max(p.time, last.time - _LONGEST_OWED) for p in ordered if p.time <= last.time}
        dated = [
            replace(each, time=early.get(each.link, each.time)) if each.time <= last.time else each
            for each in prior.course.changeovers
        ]
        return replace(prior, course=replace(prior.course, changeovers=tuple(dated)))

    prior, sightings, amended = carry(), {**memory.sightings, **seen}, False
    course = prior.course.following(memory.course)
    for link, sighting in seen.items():
        if link in known or sighting.time <= told.get(link, -np.inf) + _SURELY_AFTER * sd.get(link, 0.0):
            continue
        sightings[link], missed, doubt = links.amend(link, sighting, memory.sightings.get(link), course)
        if missed:
            if link in told:
                missed = replace(missed, time=max(missed.time, told[link] + 1))
            else:
                own = [each for each in prior.course.changeovers if each.link == link and each.time < missed.time]
                setpoints = [point for point in setpoints if point.link != link]
                setpoints += [Setpoint(each.time, link, each.after) for each in own]
            setpoints.append(missed)
            sd[link], amended = doubt, True
            if missed.time >= now.time:
                known[link] = missed.setting
    if amended:
        prior = carry()

    free = set(model.network.switched_links) - {*interval.held, *told}
    doubts = SwitchDoubts(model, replace(prior, settings=prior.course.settings), now.model_second, free)
    own_course = doubts.timed(prior.course, sd, trust.by_tank(scan.late, tanks))
    gauged = np.full(tanks, -np.inf)
    np.maximum.at(gauged, trust.tanks[trust.gauges], memory.used.times[trust.gauges])
    prior = replace(prior, course=own_course.following(memory.course))
    if prior.seconds:
        prior = doubts.widen(prior, own_course.changeovers, last.time, gauged)
    coming = changeovers(own_course.settings, [point for point in interval.setpoints if point.time > now.time])
    return Carried(prior, known, doubts, sightings, tuple(replace(c, sd=sd.get(c.link, 0.0)) for c in coming))
