"""The time update, allowing for late reports of the links and for the uncertainty of their switching times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from domain.actuator import Setpoint, Setting
from domain.clock import HOUR
from domain.state import State
from estimation.state.estimate import FilterState
from estimation.state.link_feedback import LinkSensors, ObservedSetting
from estimation.state.measurement_model import MeasurementModel
from estimation.state.past_trajectory import SettingChange
from estimation.state.prediction import Interval, Prior, predict, setting_changes
from estimation.state.scan import Scan
from estimation.state.sensor_weights import SensorWeights
from estimation.state.switch_uncertainty import SwitchUncertainty

_SURELY_AFTER = 2.5  # standard deviations of a switch's time
_LONGEST_BACKDATING = 2 * HOUR
_ONE_SCAN = 30.0  # s


@dataclass(frozen=True, eq=False)
class TimeUpdate:
    prior: Prior
    settings: Mapping[str, Setting]  # that links are known to have now
    uncertainty: SwitchUncertainty
    observations: Mapping[str, ObservedSetting]  # each link's last
    due: tuple[SettingChange, ...] = ()  # expected soon, so that they may have happened already


def initialise(
    model: MeasurementModel, links: LinkSensors, prior: Prior, now: State, last: State, scan: Scan
) -> TimeUpdate:
    """With no past to replay, a link is as it was last seen."""
    seen = links.observations(scan, scan.late, last.settings)
    shown = links.shown(np.where(scan.fresh, scan.values, np.nan), last.settings)
    settings = {**{link: each.setting for link, each in seen.items()}, **shown, **now.settings}
    return TimeUpdate(
        prior, settings, SwitchUncertainty(model, replace(prior, settings=settings), now.model_second, ()), seen
    )


def predict_with_feedback(
    model: MeasurementModel,
    weights: SensorWeights,
    links: LinkSensors,
    interval: Interval,
    memory: FilterState,
    scan: Scan,
    switch_sd: Mapping[str, float],
    demand_sd: float,
) -> TimeUpdate:
    """Make the time update, and repeat it if the links' own sensors show a switch that the replay missed.

    Parameters
    ----------
    model, weights, links : MeasurementModel, SensorWeights, LinkSensors
        The network and its sensors.
    interval : Interval
        What the caller knows. The links' own sensors add to it, and never overrule it.
    memory, scan : FilterState, Scan
        The last posterior, and the newest readings.
    switch_sd : mapping
        By link, the standard deviation of its switching times, in s.
    demand_sd : float
        The stationary standard deviation of a demand factor.

    Returns
    -------
    TimeUpdate
        The prior, with the links' settings and the uncertainty of their switches.
    """
    last, now, tanks = interval.last, interval.now, len(model.full)
    seen = links.observations(scan, memory.used.unused(scan), last.settings)
    shown = links.shown(np.where(scan.fresh, scan.values, np.nan), last.settings)
    if scan.late.any():  # a slow link that happens to report just now switched at any time since its last report
        slow = {link for link, each in memory.observations.items() if each.time < last.time - _ONE_SCAN}
        shown = {link: setting for link, setting in shown.items() if link not in slow}
    else:
        seen = {link: each for link, each in seen.items() if link in shown}
    known = {**shown, **now.settings}
    commanded_at = {point.link: point.time for point in sorted(interval.setpoints, key=lambda point: point.time)}
    ignores_controls = [
        link for link, each in memory.observations.items() if each.ignores_controls and link in last.settings
    ]
    setpoints = [
        Setpoint(last.time, k, last.settings[k]) for k in ignores_controls if k not in known and k not in commanded_at
    ]
    setpoints += interval.setpoints
    lags, sd = weights.level_lags(memory.sensors, tanks), dict(switch_sd)

    def replay_interval() -> Prior:
        ordered = sorted(setpoints, key=lambda point: point.time)
        replayed = [replace(point, time=max(point.time, last.time)) for point in ordered]
        known_part = replace(interval, now=replace(now, settings=known), setpoints=replayed)
        prior = predict(model, known_part, memory, demand_sd, lags)
        # A switch that was learned of late is replayed from the interval's start, but keeps its own time.
        early = {p.link: max(p.time, last.time - _LONGEST_BACKDATING) for p in ordered if p.time <= last.time}
        dated = [
            replace(each, time=early.get(each.link, each.time)) if each.time <= last.time else each
            for each in prior.trajectory.setting_changes
        ]
        return replace(prior, trajectory=replace(prior.trajectory, setting_changes=tuple(dated)))

    prior, observations, reconciled = replay_interval(), {**memory.observations, **seen}, False
    trajectory = prior.trajectory.following(memory.trajectory)
    for link, observation in seen.items():
        if link in known or observation.time <= commanded_at.get(link, -np.inf) + _SURELY_AFTER * sd.get(link, 0.0):
            continue
        observations[link], missed, time_sd = links.reconcile(
            link, observation, memory.observations.get(link), trajectory
        )
        if missed:
            if link in commanded_at:
                missed = replace(missed, time=max(missed.time, commanded_at[link] + 1))
            else:
                own = [
                    each for each in prior.trajectory.setting_changes if each.link == link and each.time < missed.time
                ]
                setpoints = [point for point in setpoints if point.link != link]
                setpoints += [Setpoint(each.time, link, each.after) for each in own]
            setpoints.append(missed)
            sd[link], reconciled = time_sd, True
            if missed.time >= now.time:
                known[link] = missed.setting
    if reconciled:
        prior = replay_interval()

    free = set(model.network.switched_links) - {*interval.held, *commanded_at}
    uncertainty = SwitchUncertainty(model, replace(prior, settings=prior.trajectory.settings), now.model_second, free)
    own_trajectory = uncertainty.timed(prior.trajectory, sd, weights.by_tank(scan.late, tanks))
    last_gauged = np.full(tanks, -np.inf)
    np.maximum.at(last_gauged, weights.tanks[weights.gauges], memory.used.times[weights.gauges])
    prior = replace(prior, trajectory=own_trajectory.following(memory.trajectory))
    if prior.seconds:
        prior = uncertainty.add_process_noise(prior, own_trajectory.setting_changes, last.time, last_gauged)
    coming = setting_changes(own_trajectory.settings, [point for point in interval.setpoints if point.time > now.time])
    return TimeUpdate(
        prior, known, uncertainty, observations, tuple(replace(c, sd=sd.get(c.link, 0.0)) for c in coming)
    )
