"""The small changes open to a schedule that keeps its pattern: a switch sooner or later, a setting up or down."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from controllers.slp.path_constraints import MARGIN_TOLERANCE
from controllers.slp.problem import FULL_TOLERANCE, SchedulingProblem
from controllers.slp.schedule import SHUT, Schedule, Switch, Track, encode
from controllers.slp.snapshots import OperatingPoint, TrialSnapshots
from controllers.slp.trial import Trial
from domain.arrays import Floats, Ints

_SHORTEST = 45  # s; a run or a rest that shrinks below this is dropped
NEAR_EDGE = 40  # s
_SMALL_NETWORK = 200  # nodes


@dataclass(frozen=True, eq=False)
class SwitchShift:
    """A move of switches that fall on one second, with the changes in the network's rates while they are displaced."""

    actuators: tuple[int, ...]
    second: int
    direction: int  # 1 for later
    reach: int  # s to the next edge, past which these figures no longer hold
    rates: Floats  # (stores,), m/s
    cost: float  # per second
    deficits: Floats  # (constraint groups,), m
    clears: bool  # whether going the whole reach would rid its slot of the violation that it repairs
    power: Floats  # (pumps,), kW

    def clashes(self, other: "SwitchShift") -> bool:
        """Whether the two, of one group and second, would not add up if both were made."""
        mine, theirs = set(self.actuators), set(other.actuators)
        if self.direction != other.direction:
            return bool(mine & theirs)
        return not (mine < theirs or theirs < mine)


@dataclass(frozen=True)
class SettingPiece:
    """A stretch of one adjustable actuator's setting."""

    actuator: int
    first: int
    last: int
    value: float


def switch_seconds(track: Track) -> Ints:
    """When it starts, stops, or takes up or leaves a numeric setting."""
    kinds = np.where(np.isinf(track.values), track.values, 0)
    return track.seconds[1:][kinds[1:] != kinds[:-1]]


def find_pieces(scheduling: SchedulingProblem, schedule: Schedule) -> list[SettingPiece]:
    """Cut each adjustable actuator's numeric settings at the hours and its changes, leaving out its holds."""
    pieces = []
    for k in scheduling.adjustable:
        track, holds = schedule.tracks[k], scheduling.holds(k)
        hours = scheduling.hours[[0, -1]] if k in scheduling.steady else scheduling.hours
        cuts = np.unique([*hours, *track.seconds, *(second for hold in holds for second in hold[:2])]).tolist()
        for first, last, value in zip(cuts, cuts[1:], track.at(cuts).tolist(), strict=False):
            if np.isfinite(value) and not any(start <= first < end for start, end, _ in holds):
                pieces.append(SettingPiece(k, first, last, value))
    return pieces


def find_shifts(snapshots: TrialSnapshots, trial: Trial, group_of: Ints) -> list[SwitchShift]:
    """Compute the one-sided derivatives of the stores and the cost with respect to each switch time.

    Moving a switch prolongs one combination of settings at the expense of another, so the derivative is the
    difference between their two operating points.

    Parameters
    ----------
    snapshots
        Solves the network at single instants.
    trial
        The replayed schedule around which to work.
    group_of : ndarray, shape (actuators,)
        The number of each actuator's group.

    Returns
    -------
    list of SwitchShift
        A shift each way for each switch, and for the simultaneous switches of a group together. Those that would
        violate a hold, or that EPANET cannot solve, are left out.
    """
    scheduling, schedule = trial.scheduling, trial.schedule
    switches = sorted(
        (second, int(group_of[k]), k)
        for k, track in enumerate(schedule.tracks)
        for second in switch_seconds(track).tolist()
    )
    shifts = []
    for second, together in groupby(switches, key=lambda switch: switch[0]):
        groups: list[tuple[int, ...]] = []
        for _, of_group in groupby(together, key=lambda switch: switch[1]):
            members = tuple(switch[2] for switch in of_group)
            groups += [(k,) for k in members]
            if len(members) > 1:
                groups.append(members)
        shifts += _shifts_at(snapshots, trial, second, groups)
    return [shift for shift in shifts if not _breaks_hold(scheduling, schedule, shift)]


def moved(
    scheduling: SchedulingProblem, schedule: Schedule, offsets: dict[Switch, int], values: dict[SettingPiece, float]
) -> list[Track]:
    """Apply a step to a schedule.

    Parameters
    ----------
    scheduling
        The scheduling problem.
    schedule
        The schedule to change.
    offsets
        The seconds by which each switch moves; positive is later.
    values
        The new setting of each piece.

    Returns
    -------
    list of Track
        A track for each actuator.
    """
    tracks = []
    for k, track in enumerate(schedule.tracks):
        mine = {piece.first: value for piece, value in values.items() if piece.actuator == k}
        seconds = np.union1d(track.seconds, np.array(list(mine), int))
        settings = [mine.get(second, value) for second, value in zip(seconds.tolist(), track.at(seconds), strict=True)]
        shifted = seconds + np.array([offsets.get((k, second), 0) for second in seconds.tolist()])
        tracks.append(Track.of(shifted, settings, scheduling.horizon, _SHORTEST if scheduling.is_pump[k] else 1))
    return tracks


def _shifts_at(
    snapshots: TrialSnapshots, trial: Trial, second: int, groups: list[tuple[int, ...]]
) -> list[SwitchShift]:
    scheduling = trial.scheduling
    before, after = trial.schedule.at(np.array([second - 1, second]))
    step, levels = int(trial.step_at(second)), snapshots.nearby_levels(trial, second)
    alone = np.count_nonzero(before != after) == 1 and _only_switch_changes(trial, step)
    shifts = []
    for direction, now, other in ((1, after, before), (-1, before, after)):
        affected_second = second - 1 if direction < 0 else second
        # A switch that is all but at an edge looks past it.
        slot = scheduling.slot(affected_second + direction * NEAR_EDGE)
        first, last = scheduling.edges[slot : slot + 2].tolist()
        when = min(max(affected_second, first), last - 1)
        reach = last - second if direction > 0 else second - first
        recorded = alone and first < second < last
        saturated = trial.saturated(
            min(max(second + direction * trial.step, 0), scheduling.horizon - 1)
        ) & trial.saturated(when)
        mine, theirs = (step, step - 1) if direction > 0 else (step - 1, step)
        base = _recorded(trial, mine) if recorded else snapshots.read_saturated(trial, when, now, levels, saturated)
        for group in groups:
            values = now.copy()
            values[list(group)] = other[list(group)]
            point = (
                _recorded(trial, theirs)
                if recorded
                else snapshots.read_saturated(trial, when, values, levels, saturated)
            )
            if not (base.converged and point.converged):
                continue
            running = np.count_nonzero(values[scheduling.is_pump] != SHUT) - np.count_nonzero(
                now[scheduling.is_pump] != SHUT
            )
            cost = scheduling.prices[slot] @ (point.power - base.power) + point.water_cost - base.water_cost
            cost += scheduling.idling_cost * running
            cost += scheduling.power_costs.export_loss(slot, point.power)
            cost -= scheduling.power_costs.export_loss(slot, base.power)
            deficits = scheduling.constraints.deficits(point.margins) - scheduling.constraints.deficits(base.margins)
            # What a move does within the tolerance is left to the rows, which know how it depends on the levels.
            deficits[np.abs(deficits) < MARGIN_TOLERANCE] = 0
            lasts, clears = _violation_extent(trial, mine, direction, deficits)
            rates, power = (
                (point.rates - base.rates) * scheduling.storage.counting(np.array(when)),
                point.power - base.power,
            )
            shifts.append(
                SwitchShift(group, second, direction, min(reach, lasts), rates, float(cost), deficits, clears, power)
            )
    return shifts


def _violation_extent(trial: Trial, step: int, direction: int, changes: Floats) -> tuple[int, bool]:
    """For how many seconds on, or back, a move reduces a violation, and whether the slot has no other."""
    group = changes.argmin()
    if changes[group] >= 0:
        return trial.scheduling.horizon, False
    violating = trial.deficits[:, group] > trial.deficits[step, group] + changes[group] / 2
    steps = np.arange(len(violating))[step::direction]
    steps = steps[np.cumprod(violating[steps], dtype=bool)]
    violating[steps] = False
    in_slot = trial.scheduling.slot(trial.seconds[:-1]) == trial.scheduling.slot(trial.seconds[step])
    return max(int(trial.replay.durations[steps].sum()), 1), not violating[in_slot].any()


def _only_switch_changes(trial: Trial, step: int) -> bool:
    """Whether the steps on either side differ by the switch alone, so that the replay already shows its effect."""
    scheduling, replay = trial.scheduling, trial.replay
    at_top = replay.tank_levels[step - 1 : step + 1] >= scheduling.storage.full - FULL_TOLERANCE
    return (
        replay.demand[step] == replay.demand[step - 1]
        and (at_top[0] == at_top[1]).all()
        and not replay.unbalanced[step - 1 : step + 1].any()
        and all(point.time != replay.times[step] for point in replay.file_setpoints)
        and scheduling.simulators.size > _SMALL_NETWORK  # on a small network a snapshot is cheap, and exact
    )


def _recorded(trial: Trial, step: int) -> OperatingPoint:
    return OperatingPoint(trial.rates[step], trial.power[step], trial.water_costs[step], trial.margins[step])


def _breaks_hold(scheduling: SchedulingProblem, schedule: Schedule, shift: SwitchShift) -> bool:
    entered, left = (shift.second, shift.second - 1) if shift.direction > 0 else (shift.second - 1, shift.second)
    return any(
        first <= entered < last and schedule.tracks[k].at(left) != encode(setting)
        for k in shift.actuators
        for first, last, setting in scheduling.holds(k)
    )
