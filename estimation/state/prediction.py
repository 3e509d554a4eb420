"""Carrying the last estimate forward to now: the prior, and how sure it is."""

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
from estimation.state.past_trajectory import Changeover, PastTrajectory
from hydraulics.replay import Replay

_FACTOR_MEMORY = DAY  # s in which a factor that nothing measures drifts back to its usual value
_ZONES_ALIKE = 0.3  # the correlation between zones, which share their weather and their calendar
_WEAR_SD, _WEAR_MEMORY = 0.015, 30 * DAY
_FLOW_ERROR = 0.04  # of what passes in or out of a tank in an hour
_GUESSED, _TRIGGERED = 0.4, 0.1  # of the interval: the error in a switch's time, when guessed or found by a control
_MOST_PIECES = 8


@dataclass(frozen=True, eq=False)
class Prior:
    unknowns: Floats
    covariance: Floats
    effects: Floats  # (unknowns, unknowns): how a change at the start of the interval shows now
    settings: Mapping[str, Setting]
    course: PastTrajectory  # by which it was reached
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


def first_prior(model: MeasurementModel, known: State, time: float, demand_sd: float) -> Prior:
    """With nothing to carry forward: whatever `known` has, and otherwise the network file, held loosely."""
    network = model.network
    factors = [known.demand_factors.get(zone, 1.0) for zone in network.zones.names]
    unknowns = np.r_[network.tank_levels(known.tank_levels), factors, np.zeros(len(network.pumps))]
    covariance = _lasting_covariance(model, demand_sd)
    covariance[model.levels, model.levels] = np.diag((0.4 * (model.full - model.empty)) ** 2 + 1e-6)
    return Prior(
        model.clip(unknowns),
        covariance,
        np.eye(model.size),
        {},
        PastTrajectory.still(time, len(model.full), model.size, {}),
    )


def carry_forward(
    model: MeasurementModel, interval: Interval, memory: FilterState, demand_sd: float, lags: Floats
) -> Prior:
    """Replay the interval. A zone's factor holds all through it, so the change in a tank's level measures it.

    `lags` says by how much the model has lately failed to follow each level, and loosens its hold on it.
    """
    seconds = interval.seconds
    if not seconds:
        still = PastTrajectory.still(interval.now.time, len(model.full), model.size, interval.last.settings)
        return Prior(memory.unknowns, memory.covariance, np.eye(model.size), interval.last.settings, still)
    kept, usual = np.ones(model.size), np.zeros(model.size)
    kept[model.factors], kept[model.wear] = np.exp(-seconds / _FACTOR_MEMORY), np.exp(-seconds / _WEAR_MEMORY)
    usual[model.factors] = memory.balance.usual_factors
    lasting, fading = _lasting_covariance(model, demand_sd), np.outer(kept, kept)
    covariance = fading * memory.covariance + (1 - fading) * lasting
    # A value drifts back only as far as it is unknown, or else a lasting change would always be understated.
    unknown = np.minimum(np.diag(covariance) / np.maximum(np.diag(lasting), 1e-12), 1)
    unknowns = usual + kept**unknown * (memory.unknowns - usual)

    replay, switches, timing = _replay(model, interval, unknowns[model.factors])
    edges, stages = _effects(model, interval, unknowns, replay, switches)
    effects = stages[-1]
    levels = np.array([np.interp(seconds, replay.seconds, course) for course in replay.tank_levels.T])
    unknowns[model.levels] = levels + effects[model.levels, model.wear] @ unknowns[model.wear]
    covariance = effects @ covariance @ effects.T

    areas = model.areas(levels)
    passed = replay.durations @ np.abs(replay.tank_inflows) / areas
    drawn = np.abs(effects[model.levels, model.factors]).sum(axis=1)
    drift = (_FLOW_ERROR * (passed + drawn)) ** 2 * max(HOUR / seconds, 1) + (0.002 * model.full) ** 2 * seconds / HOUR
    # Near the brim a tank opens and shuts many times, so slopes say little about where its water went.
    timing = max(timing, _TRIGGERED * (replay.tank_levels > model.full - 1e-3).any())
    mistimed = (timing * seconds * np.ptp(replay.tank_inflows, axis=0) / areas) ** 2
    covariance[model.levels, model.levels] += np.diag(drift + mistimed + (3 * lags) ** 2)

    steps = int(np.searchsorted(replay.seconds, seconds))
    later = replay.tank_inflows[::-1]
    swings = (np.maximum.accumulate(later) - np.minimum.accumulate(later))[::-1][:steps]
    noise = np.outer(1 - replay.seconds[:steps] / seconds, drift + (3 * lags) ** 2)
    noise += (timing * seconds * swings / areas) ** 2
    settings, end = interval.settings_at(np.inf, switches), np.zeros((1, len(levels)))
    course = PastTrajectory(
        times=np.r_[replay.times[:steps], interval.last.time + seconds],
        offsets=np.vstack([replay.tank_levels[:steps] - levels, end]),
        noise=np.vstack([noise, end]),
        knots=interval.last.time + edges,
        slopes=(stages - effects)[:, model.levels],
        settings={**settings, **interval.now.settings},
        changeovers=changeovers(
            interval.last.settings, [*switches, *(p for p in interval.setpoints if p.time == interval.now.time)]
        ),
    )
    worn = np.zeros(model.size)
    worn[model.wear] = unknowns[model.wear]
    return Prior(model.clip(unknowns), covariance, effects, settings, course.moved(worn), seconds)


def changeovers(settings: Mapping[str, Setting], setpoints: Sequence[Setpoint]) -> tuple[Changeover, ...]:
    """Those of the `setpoints` that change anything, starting from `settings`."""
    present, found = dict(settings), []
    for (time, link), setting in sorted({(p.time, p.link): p.setting for p in setpoints}.items()):
        if present.setdefault(link, setting) != setting:
            found.append(Changeover(time, link, present[link], setting))
            present[link] = setting
    return tuple(found)


def _lasting_covariance(model: MeasurementModel, demand_sd: float) -> Floats:
    """How far factors and wear stray in the long run."""
    covariance = np.zeros((model.size, model.size))
    zones, pumps = len(model.network.zones.names), len(model.network.pumps)
    covariance[model.factors, model.factors] = demand_sd**2 * (_ZONES_ALIKE + (1 - _ZONES_ALIKE) * np.eye(zones))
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
            triggered = any(last.time < point.time < now.time for point in replay.file_setpoints)
            return replay, switches, _GUESSED if guessed else _TRIGGERED * triggered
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


def _effects(
    model: MeasurementModel, interval: Interval, unknowns: Floats, replay: Replay, switches: Sequence[Setpoint]
) -> tuple[Floats, Floats]:
    """Seconds into the interval, and at each the slopes by the unknowns at its start. A snapshot gives each piece."""
    last, seconds = interval.last, interval.seconds
    moments = np.clip([point.time - last.time for point in switches], 0, seconds)
    edges = np.unique(np.r_[moments, np.arange(0, seconds, HOUR), seconds])
    while len(edges) > _MOST_PIECES + 1:
        edges = np.delete(edges, 1 + np.argmin(edges[2:] - edges[:-2]))
    stages, point = [np.eye(model.size)], unknowns.copy()
    for start, end in pairwise(edges):
        middle = (start + end) / 2
        point[model.levels] = replay.tank_levels[np.searchsorted(replay.seconds, middle, "right") - 1]
        linear = model.at(last.model_second + int(middle), point, interval.settings_at(last.time + middle, switches))
        rates = np.zeros((model.size, model.size))
        rates[model.levels] = linear.inflow_slopes / model.areas(point[model.levels])[:, None]
        stages.append(expm(rates * (end - start)) @ stages[-1])
    brimming = np.flatnonzero((replay.tank_levels[-4:] > model.full - 1e-3).any(axis=0))
    for stage in stages:
        stage[brimming, model.levels.stop :] = 0  # a full tank's level tells nothing of demand or of wear
    return edges, np.array(stages)
