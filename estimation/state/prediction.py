"""The Kalman time update: the prior mean and covariance, from a replay of the interval since the last estimate."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from domain.actuator import Setpoint, Setting, is_running
from domain.arrays import Floats
from domain.clock import DAY, HOUR
from domain.series import Steps
from domain.state import State
from estimation.state.estimate import FilterState
from estimation.state.measurement_model import MeasurementModel
from estimation.state.past_trajectory import PastTrajectory, SettingChange
from hydraulics.replay import Replay

_FACTOR_TIME_CONSTANT = DAY  # s, with which an unmeasured factor reverts to its usual value
_ZONE_CORRELATION = 0.3  # the correlation between zones, which share their weather and their calendar
_WEAR_SD, _WEAR_TIME_CONSTANT = 0.015, 30 * DAY  # as a share of a pump's speed; s
_FLOW_ERROR = 0.04  # of what passes in or out of a tank in an hour
# The standard deviation of a switch's time, as a share of the interval, when guessed or found by a control.
_GUESSED_TIMING_SD, _TRIGGERED_TIMING_SD = 0.4, 0.1
_MOST_PIECES = 8
_INITIAL_LEVEL_SD = 0.4  # of a tank's range
_LEVEL_RANDOM_WALK = 0.002  # of a tank's height: the standard deviation that a level gains in an hour
_LAG_WEIGHT = 3  # the standard deviation of process noise, per m that an estimate trails its gauge
_FULL_TOLERANCE = 1e-3  # m
_FULL_STEPS = 4  # a tank counts as full if it was in any of this many last hydraulic steps


@dataclass(frozen=True, eq=False)
class Prior:
    unknowns: Floats
    covariance: Floats
    transition: Floats  # (unknowns, unknowns): the derivative of the unknowns now by those at the start
    settings: Mapping[str, Setting]
    trajectory: PastTrajectory  # by which it was reached
    seconds: int = 0  # since the estimate that it carries forward


@dataclass(frozen=True)
class Interval:
    """What is known of the links from `last` to `now`. `now.settings` need not name them all."""

    last: State
    now: State
    setpoints: Sequence[Setpoint]
    held: Collection[str]  # links that have changed only as `setpoints` say, whatever the file's controls would do

    @property
    def seconds(self) -> int:
        return round(self.now.time - self.last.time)

    def settings_at(self, time: float, switches: Sequence[Setpoint]) -> dict[str, Setting]:
        due = sorted((point for point in switches if point.time <= time), key=lambda point: point.time)
        return {**self.last.settings, **{point.link: point.setting for point in due}}


def initial_prior(model: MeasurementModel, known: State, time: float, demand_sd: float) -> Prior:
    """Give a wide prior, for when there is no estimate to predict from.

    Parameters
    ----------
    model : MeasurementModel
        The network, and the layout of the unknowns.
    known : State
        Levels and demand factors to take as the mean. The rest are as in the network file.
    time : float
        In s since 1970.
    demand_sd : float
        The stationary standard deviation of a demand factor.

    Returns
    -------
    Prior
        Its transition matrix is the identity.
    """
    network = model.network
    factors = [known.demand_factors.get(zone, 1.0) for zone in network.zones.names]
    unknowns = np.r_[network.tank_levels(known.tank_levels), factors, np.zeros(len(network.pumps))]
    covariance = _stationary_covariance(model, demand_sd)
    covariance[model.levels, model.levels] = np.diag((_INITIAL_LEVEL_SD * (model.full - model.empty)) ** 2 + 1e-6)
    return Prior(
        model.clip(unknowns),
        covariance,
        np.eye(model.size),
        {},
        PastTrajectory.constant(time, len(model.full), model.size, {}),
    )


def predict(model: MeasurementModel, interval: Interval, memory: FilterState, demand_sd: float, lags: Floats) -> Prior:
    """Predict the unknowns and their covariance at the end of the interval.

    Demand factors and wear are first-order Gauss-Markov processes. They take their step first and then hold all
    through the interval, so the change in a tank's level measures its zone's factor. EPANET replays the levels.
    With transition matrix F and the levels' process noise Q, the covariance P then becomes

        F P F' + Q

    Parameters
    ----------
    model : MeasurementModel
        The network, and the layout of the unknowns.
    interval : Interval
        The last state, and what is known of the links since.
    memory : FilterState
        The last posterior.
    demand_sd : float
        The stationary standard deviation of a demand factor.
    lags : (tanks,) array
        The m by which each estimate has lately trailed its gauge. They add to Q.

    Returns
    -------
    Prior
        The mean, the covariance, F, and the trajectory of the levels.
    """
    seconds = interval.seconds
    if not seconds:
        constant = PastTrajectory.constant(interval.now.time, len(model.full), model.size, interval.last.settings)
        return Prior(memory.unknowns, memory.covariance, np.eye(model.size), interval.last.settings, constant)
    decay, usual = np.ones(model.size), np.zeros(model.size)
    decay[model.factors], decay[model.wear] = (
        np.exp(-seconds / _FACTOR_TIME_CONSTANT),
        np.exp(-seconds / _WEAR_TIME_CONSTANT),
    )
    usual[model.factors] = memory.usual_factors
    stationary, covariance_decay = _stationary_covariance(model, demand_sd), np.outer(decay, decay)
    covariance = covariance_decay * memory.covariance + (1 - covariance_decay) * stationary
    # A value drifts back only as far as it is unknown, or else a lasting change would always be understated.
    variance_ratio = np.minimum(np.diag(covariance) / np.maximum(np.diag(stationary), 1e-12), 1)
    unknowns = usual + decay**variance_ratio * (memory.unknowns - usual)

    replay, switches, timing_sd = _replay(model, interval, unknowns[model.factors])
    edges, transitions = _transition_matrices(model, interval, unknowns, replay, switches)
    transition = transitions[-1]
    levels = np.array([np.interp(seconds, replay.seconds, series) for series in replay.tank_levels.T])
    unknowns[model.levels] = levels + transition[model.levels, model.wear] @ unknowns[model.wear]
    covariance = transition @ covariance @ transition.T

    areas = model.areas(levels)
    throughput = replay.durations @ np.abs(replay.tank_inflows) / areas
    demand_sensitivity = np.abs(transition[model.levels, model.factors]).sum(axis=1)
    flow_variance = (_FLOW_ERROR * (throughput + demand_sensitivity)) ** 2 * max(HOUR / seconds, 1) + (
        _LEVEL_RANDOM_WALK * model.full
    ) ** 2 * seconds / HOUR
    # A nearly full tank opens and shuts many times, so derivatives say little about where its water went.
    if (replay.tank_levels > model.full - _FULL_TOLERANCE).any():
        timing_sd = max(timing_sd, _TRIGGERED_TIMING_SD)
    timing_variance = (timing_sd * seconds * np.ptp(replay.tank_inflows, axis=0) / areas) ** 2
    covariance[model.levels, model.levels] += np.diag(flow_variance + timing_variance + (_LAG_WEIGHT * lags) ** 2)

    steps = int(np.searchsorted(replay.seconds, seconds))
    # The process noise from each step to the end, which separates a late reading from the present level.
    later = replay.tank_inflows[::-1]
    inflow_ranges = (np.maximum.accumulate(later) - np.minimum.accumulate(later))[::-1][:steps]
    noise = np.outer(1 - replay.seconds[:steps] / seconds, flow_variance + (_LAG_WEIGHT * lags) ** 2)
    noise += (timing_sd * seconds * inflow_ranges / areas) ** 2
    settings, end = interval.settings_at(np.inf, switches), np.zeros((1, len(levels)))
    trajectory = PastTrajectory(
        times=np.r_[replay.times[:steps], interval.last.time + seconds],
        offsets=np.vstack([replay.tank_levels[:steps] - levels, end]),
        noise=np.vstack([noise, end]),
        knots=interval.last.time + edges,
        jacobian=(transitions - transition)[:, model.levels],
        settings={**settings, **interval.now.settings},
        setting_changes=setting_changes(
            interval.last.settings, [*switches, *(p for p in interval.setpoints if p.time == interval.now.time)]
        ),
    )
    worn = np.zeros(model.size)
    worn[model.wear] = unknowns[model.wear]
    return Prior(model.clip(unknowns), covariance, transition, settings, trajectory.moved(worn), seconds)


def setting_changes(settings: Mapping[str, Setting], setpoints: Sequence[Setpoint]) -> tuple[SettingChange, ...]:
    """Those of the `setpoints` that change anything, starting from `settings`."""
    present, found = dict(settings), []
    for (time, link), setting in sorted({(p.time, p.link): p.setting for p in setpoints}.items()):
        if present.setdefault(link, setting) != setting:
            found.append(SettingChange(time, link, present[link], setting))
            present[link] = setting
    return tuple(found)


def _stationary_covariance(model: MeasurementModel, demand_sd: float) -> Floats:
    """The stationary covariance of the factors and wear, of shape (unknowns, unknowns), with zeros for levels."""
    covariance = np.zeros((model.size, model.size))
    zones, pumps = len(model.network.zones.names), len(model.network.pumps)
    covariance[model.factors, model.factors] = demand_sd**2 * (
        _ZONE_CORRELATION + (1 - _ZONE_CORRELATION) * np.eye(zones)
    )
    covariance[model.wear, model.wear] = _WEAR_SD**2 * np.eye(pumps)
    return covariance


def _replay(model: MeasurementModel, interval: Interval, factors: Floats) -> tuple[Replay, list[Setpoint], float]:
    """The run, all its switches, and how well their times are known.

    A link that is only seen now and then follows the file's controls, unless they leave it other than it is seen.
    """
    network, last, now = model.network, interval.last, interval.now
    demand = {zone: Steps.constant(factor) for zone, factor in zip(network.zones.names, factors, strict=True)}
    free = {*network.switched_links, *network.speed_patterned}
    free -= {*interval.held, *(point.link for point in interval.setpoints)}
    while True:
        commands, guessed = _commands(interval, free)
        # The further second shows what the file's timers and patterns do just now.
        replay = model.simulator.replay(last, commands, interval.seconds + 1, demand)
        switches = [*commands, *replay.file_setpoints]
        ended = interval.settings_at(np.inf, switches)
        wrong = {link for link in free & now.settings.keys() if _differ(ended.get(link), now.settings[link])}
        if not wrong:
            if guessed:
                return replay, switches, _GUESSED_TIMING_SD
            triggered = any(last.time < point.time < now.time for point in replay.file_setpoints)
            return replay, switches, _TRIGGERED_TIMING_SD if triggered else 0.0
        free -= wrong


def _commands(interval: Interval, free: Collection[str]) -> tuple[list[Setpoint], bool]:
    """What the known links did, and whether one of them switched at a time that had to be guessed."""
    last, now = interval.last, interval.now
    changes = [point for point in interval.setpoints if point.time < now.time]
    ended = interval.settings_at(now.time, interval.setpoints)
    commands, guessed = [], False
    for link, setting in now.settings.items():
        if link in free:
            continue
        commands.append(Setpoint(last.time, link, last.settings.get(link, setting)))
        if ended.get(link, setting) != setting:
            latest = max([last.time, *(point.time for point in changes if point.link == link)])
            changes.append(Setpoint((latest + now.time) / 2, link, setting))
            guessed = True
    return [*commands, *changes], guessed


def _differ(modelled: Setting | None, seen: Setting) -> bool:
    return modelled is not None and is_running(modelled) != is_running(seen)


def _transition_matrices(
    model: MeasurementModel, interval: Interval, unknowns: Floats, replay: Replay, switches: Sequence[Setpoint]
) -> tuple[Floats, Floats]:
    """Compute the transition matrix from the start of the interval to the end of each of its pieces.

    Pieces end at switches and after each hour, and are merged where there are too many. In each, a snapshot at
    its middle gives the Jacobian A of the levels' rates, and the matrix is multiplied by expm(A dt).

    Returns
    -------
    edges : (pieces + 1,) array
        Seconds into the interval.
    transitions : (pieces + 1, unknowns, unknowns) array
        The derivative of the unknowns at each edge by those at the start.
    """
    last, seconds = interval.last, interval.seconds
    moments = np.clip([point.time - last.time for point in switches], 0, seconds)
    edges = np.unique(np.r_[moments, np.arange(0, seconds, HOUR), seconds])
    while len(edges) > _MOST_PIECES + 1:
        edges = np.delete(edges, 1 + np.argmin(edges[2:] - edges[:-2]))
    transitions, point = [np.eye(model.size)], unknowns.copy()
    for start, end in pairwise(edges):
        middle = (start + end) / 2
        point[model.levels] = replay.tank_levels[np.searchsorted(replay.seconds, middle, "right") - 1]
        linear = model.at(last.model_second + int(middle), point, interval.settings_at(last.time + middle, switches))
        rates = np.zeros((model.size, model.size))
        rates[model.levels] = linear.inflow_jacobian / model.areas(point[model.levels])[:, None]
        transitions.append(expm(rates * (end - start)) @ transitions[-1])
    near_full = np.flatnonzero((replay.tank_levels[-_FULL_STEPS:] > model.full - _FULL_TOLERANCE).any(axis=0))
    for matrix in transitions:
        matrix[near_full, model.levels.stop :] = 0  # a full tank's level tells nothing of demand or of wear
    return edges, np.array(transitions)
