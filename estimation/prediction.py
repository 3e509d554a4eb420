"""Carrying the last estimate forward to now: the prior, and how sure it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from domain.actuator import Setpoint, Setting, is_running
from domain.arrays import Floats
from domain.clock import DAY, HOUR
from domain.series import Steps
from domain.state import State
from estimation.linear_model import LinearModel
from hydraulics.replay import Replay

_FACTOR_MEMORY = DAY  # s in which a factor that nothing measures drifts back to its usual value
_ZONES_ALIKE = 0.3  # the correlation between zones, which share their weather and their calendar
_WEAR_SD, _WEAR_MEMORY = 0.015, 30 * DAY
_FLOW_ERROR = 0.03  # of what passes in or out of a tank in an hour
_MOST_PIECES = 8


@dataclass(frozen=True, eq=False)
class Prior:
    unknowns: Floats
    covariance: Floats
    effects: Floats  # (unknowns, unknowns): how a change at the start of the interval shows now
    settings: Mapping[str, Setting]
    untimed: bool = False  # whether a link switched at an unknown time


def first_prior(model: LinearModel, known: State, demand_sd: float) -> Prior:
    """With nothing to carry forward: whatever `known` has, and otherwise the network file, held loosely."""
    network = model.network
    factors = [known.demand_factors.get(zone, 1.0) for zone in network.zones.names]
    unknowns = np.r_[network.tank_levels(known.tank_levels), factors, np.zeros(len(network.pumps))]
    covariance = _lasting_covariance(model, demand_sd)
    covariance[model.levels, model.levels] = np.diag((0.4 * (model.full - model.empty)) ** 2 + 1e-6)
    return Prior(unknowns, covariance, np.eye(model.size), {})


def carry_forward(
    model: LinearModel,
    last: State,
    unknowns: Floats,
    covariance: Floats,
    usual_factors: Floats,
    now: State,
    setpoints: Sequence[Setpoint],
    demand_sd: float,
) -> Prior:
    """Replay from `last` to `now`. A zone's factor holds through the interval, so a level's change measures it."""
    seconds = round(now.time - last.time)
    if not seconds:
        return Prior(unknowns, covariance, np.eye(model.size), last.settings)
    kept, usual = np.ones(model.size), np.zeros(model.size)
    kept[model.factors], kept[model.wear] = np.exp(-seconds / _FACTOR_MEMORY), np.exp(-seconds / _WEAR_MEMORY)
    usual[model.factors] = usual_factors
    unknowns = usual + kept * (unknowns - usual)
    fading = np.outer(kept, kept)
    covariance = fading * covariance + (1 - fading) * _lasting_covariance(model, demand_sd)

    commands, untimed = _commands(model, last, now, setpoints)
    zones = zip(model.network.zones.names, unknowns[model.factors], strict=True)
    replay = model.simulator.replay(last, commands, seconds, {zone: Steps.constant(factor) for zone, factor in zones})
    switches = sorted([*commands, *replay.file_setpoints], key=lambda point: point.time)
    settings = _settings_at(last, switches, now.time)
    untimed |= any(is_running(settings.get(link, known)) != is_running(known) for link, known in now.settings.items())

    effects = _effects(model, last, unknowns, replay, switches)
    unknowns[model.levels] = replay.tank_levels[-1] + effects[model.levels, model.wear] @ unknowns[model.wear]
    covariance = effects @ covariance @ effects.T
    passed = replay.durations @ np.abs(replay.tank_inflows) / model.areas(replay.tank_levels[-1])
    drawn = np.abs(effects[model.levels, model.factors]).sum(axis=1)
    drift = (_FLOW_ERROR * (passed + drawn)) ** 2 * max(HOUR / seconds, 1) + (0.001 * model.full) ** 2 * seconds / HOUR
    covariance[model.levels, model.levels] += np.diag(drift)
    return Prior(model.clip(unknowns), covariance, effects, settings, untimed)


def _lasting_covariance(model: LinearModel, demand_sd: float) -> Floats:
    """How far factors and wear stray in the long run."""
    covariance = np.zeros((model.size, model.size))
    zones, pumps = len(model.network.zones.names), len(model.network.pumps)
    covariance[model.factors, model.factors] = demand_sd**2 * (_ZONES_ALIKE + (1 - _ZONES_ALIKE) * np.eye(zones))
    covariance[model.wear, model.wear] = _WEAR_SD**2 * np.eye(pumps)
    return covariance


def _commands(
    model: LinearModel, last: State, now: State, setpoints: Sequence[Setpoint]
) -> tuple[list[Setpoint], bool]:
    """What the known links did since `last`, and whether one of them switched at a time that had to be guessed."""
    commands = sorted((point for point in setpoints if point.time < now.time), key=lambda point: point.time)
    ended = _settings_at(last, commands, now.time)
    commanded = {point.link for point in setpoints}
    automatic = {*model.network.switched_links, *model.network.speed_patterned} - commanded
    untimed = False
    for link, setting in now.settings.items():
        before = ended.get(link, setting)
        if before == setting:
            commands.insert(0, Setpoint(last.time, link, last.settings.get(link, setting)))
        elif link not in automatic:  # the file's own controls find the time of a switch that they made
            latest = max([last.time, *(point.time for point in commands if point.link == link)])
            commands.append(Setpoint((latest + now.time) / 2, link, setting))
            untimed = True
    return commands, untimed


def _settings_at(last: State, switches: Sequence[Setpoint], time: float) -> dict[str, Setting]:
    return {**last.settings, **{point.link: point.setting for point in switches if point.time <= time}}


def _effects(model: LinearModel, last: State, unknowns: Floats, replay: Replay, switches: Sequence[Setpoint]) -> Floats:
    """The levels' slopes at the end of `replay` by the unknowns at its start, from a snapshot between switches."""
    seconds = int(replay.seconds[-1])
    moments = [min(max(point.time - last.time, 0), seconds) for point in switches]
    edges = np.unique(np.r_[moments, np.arange(0, seconds, HOUR), seconds])
    while len(edges) > _MOST_PIECES + 1:
        edges = np.delete(edges, 1 + np.argmin(edges[2:] - edges[:-2]))
    effects, point = np.eye(model.size), unknowns.copy()
    for start, end in pairwise(edges):
        middle = (start + end) / 2
        point[model.levels] = replay.tank_levels[np.searchsorted(replay.seconds, middle, "right") - 1]
        linear = model.at(last.model_second + int(middle), point, _settings_at(last, switches, last.time + middle))
        rates = np.zeros((model.size, model.size))
        rates[model.levels] = linear.inflow_slopes / model.areas(point[model.levels])[:, None]
        effects = expm(rates * (end - start)) @ effects
    return effects
