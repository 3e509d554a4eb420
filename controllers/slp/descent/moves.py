"""The small changes open to a schedule that keeps its pattern: a switch sooner or later, a setting up or down."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from controllers.slp.path_constraints import GRACE
from controllers.slp.problem import AT_TOP, SchedulingProblem, Trial
from controllers.slp.schedule import SHUT, Schedule, Switch, Track, encode
from controllers.slp.snapshots import OperatingPoint, TrialSnapshots
from domain.arrays import Floats, Ints

_SHORTEST = 45  # s; a run or a rest that shrinks below this is dropped
NEAR_EDGE = 40  # s


@dataclass(frozen=True, eq=False)
class Shift:
    """Moving switches that fall on one second. For each second moved, the network does otherwise by this much."""

    actuators: tuple[int, ...]
    second: int
    direction: int  # 1 for later
    reach: int  # s to the next edge, past which these figures no longer hold
    rates: Floats
    cost: float
    deficits: Floats
    clears: bool  # whether going the whole reach would rid its slot of the fault that it mends

    def clashes(self, other: "Shift") -> bool:
        """Whether the two, of one station and second, would not add up if both were made."""
        mine, theirs = set(self.actuators), set(other.actuators)
        if self.direction != other.direction:
            return bool(mine & theirs)
        return not (mine < theirs or theirs < mine)


@dataclass(frozen=True)
class Piece:
    """A stretch of one adjustable actuator's setting."""

    actuator: int
    first: int
    last: int
    value: float


def switch_seconds(track: Track) -> Ints:
    """When it starts, stops, or takes up or leaves a numeric setting."""
    kinds = np.where(np.isinf(track.values), track.values, 0)
    return track.seconds[1:][kinds[1:] != kinds[:-1]]


def find_pieces(task: SchedulingProblem, schedule: Schedule) -> list[Piece]:
    pieces = []
    for k in task.adjustable:
        track, holds = schedule.tracks[k], task.holds(k)
        cuts = np.unique([*task.hours, *track.seconds, *(second for hold in holds for second in hold[:2])]).tolist()
        for first, last, value in zip(cuts, cuts[1:], track.at(cuts).tolist(), strict=False):
            if np.isfinite(value) and not any(start <= first < end for start, end, _ in holds):
                pieces.append(Piece(k, first, last, value))
    return pieces


def find_shifts(probes: TrialSnapshots, trial: Trial, station_of: Ints) -> list[Shift]:
    task, schedule = trial.task, trial.schedule
    switches = sorted(
        (second, int(station_of[k]), k)
        for k, track in enumerate(schedule.tracks)
        for second in switch_seconds(track).tolist()
    )
    shifts = []
    for second, together in groupby(switches, key=lambda switch: switch[0]):
        groups: list[tuple[int, ...]] = []
        for _, of_station in groupby(together, key=lambda switch: switch[1]):
            members = tuple(switch[2] for switch in of_station)
            groups += [(k,) for k in members] + [members] * (len(members) > 1)
        shifts += _shifts_at(probes, trial, second, groups)
    return [shift for shift in shifts if not _breaks_hold(task, schedule, shift)]


def moved(
    task: SchedulingProblem, schedule: Schedule, offsets: dict[Switch, int], values: dict[Piece, float]
) -> list[Track]:
    """The tracks with each (actuator, second) switch offset, and each piece at its new value."""
    tracks = []
    for k, track in enumerate(schedule.tracks):
        mine = {piece.first: value for piece, value in values.items() if piece.actuator == k}
        seconds = np.union1d(track.seconds, np.array(list(mine), int))
        settings = [mine.get(second, value) for second, value in zip(seconds.tolist(), track.at(seconds), strict=True)]
        shifted = seconds + np.array([offsets.get((k, second), 0) for second in seconds.tolist()])
        tracks.append(Track.of(shifted, settings, task.horizon, _SHORTEST if task.is_pump[k] else 1))
    return tracks


def _shifts_at(probes: TrialSnapshots, trial: Trial, second: int, groups: list[tuple[int, ...]]) -> list[Shift]:
    task = trial.task
    before, after = trial.schedule.at(np.array([second - 1, second]))
    step, levels = int(trial.step_at(second)), trial.levels_at(second)
    alone = np.count_nonzero(before != after) == 1 and _quiet(trial, step)
    shifts = []
    for direction, now, other in ((1, after, before), (-1, before, after)):
        # A switch that is all but at an edge looks past it.
        slot = task.slot(second + direction * NEAR_EDGE - (direction < 0))
        first, last = task.edges[slot : slot + 2].tolist()
        when = min(max(second - (direction < 0), first), last - 1)
        reach = last - second if direction > 0 else second - first
        recorded = alone and first < second < last
        brimming = trial.brimming(min(max(second + direction * trial.step, 0), task.horizon - 1)) & trial.brimming(when)
        mine, theirs = (step, step - 1) if direction > 0 else (step - 1, step)
        base = _recorded(trial, mine) if recorded else probes.read_brimming(trial, when, now, levels, brimming)
        for group in groups:
            values = now.copy()
            values[list(group)] = other[list(group)]
            reading = (
                _recorded(trial, theirs) if recorded else probes.read_brimming(trial, when, values, levels, brimming)
            )
            if not (base.sound and reading.sound):
                continue
            running = np.count_nonzero(values[task.is_pump] != SHUT) - np.count_nonzero(now[task.is_pump] != SHUT)
            cost = task.prices[slot] @ (reading.power - base.power) + reading.water_cost - base.water_cost
            cost += task.idling_cost * running
            deficits = task.gauges.deficits(reading.margins) - task.gauges.deficits(base.margins)
            # What a move does within the grace is left to the rows, which know how it depends on the levels.
            deficits[np.abs(deficits) < GRACE] = 0
            lasts, clears = _fault_extent(trial, mine, direction, deficits)
            rates = reading.rates - base.rates
            shifts.append(Shift(group, second, direction, min(reach, lasts), rates, float(cost), deficits, clears))
    return shifts


def _fault_extent(trial: Trial, step: int, direction: int, changes: Floats) -> tuple[int, bool]:
    """For how many seconds from this step on, or back, a move has a fault to mend; and if it is the slot's only one."""
    group = changes.argmin()
    if changes[group] >= 0:
        return trial.task.horizon, False
    faulty = trial.deficits[:, group] > trial.deficits[step, group] + changes[group] / 2
    steps = np.arange(len(faulty))[step::direction]
    steps = steps[np.cumprod(faulty[steps], dtype=bool)]
    faulty[steps] = False
    in_slot = trial.task.slot(trial.seconds[:-1]) == trial.task.slot(trial.seconds[step])
    return max(int(trial.replay.durations[steps].sum()), 1), not faulty[in_slot].any()


def _quiet(trial: Trial, step: int) -> bool:
    """Whether the steps on either side differ by the switch alone, so that the replay already shows its effect."""
    task, replay = trial.task, trial.replay
    at_top = replay.tank_levels[step - 1 : step + 1] >= task.stores.full - AT_TOP
    return (
        replay.demand[step] == replay.demand[step - 1]
        and (at_top[0] == at_top[1]).all()
        and not replay.unbalanced[step - 1 : step + 1].any()
        and all(point.time != replay.times[step] for point in replay.file_setpoints)
        and len(task.network.node_ids) > 200  # on a small network a snapshot is cheap, and exact
    )


def _recorded(trial: Trial, step: int) -> OperatingPoint:
    return OperatingPoint(trial.rates[step], trial.power[step], trial.water_costs[step], trial.margins[step])


def _breaks_hold(task: SchedulingProblem, schedule: Schedule, shift: Shift) -> bool:
    entered, left = (shift.second, shift.second - 1)[:: shift.direction]
    return any(
        first <= entered < last and schedule.tracks[k].at(left) != encode(setting)
        for k in shift.actuators
        for first, last, setting in task.holds(k)
    )
