"""Stations: actuators whose effects do not add up, so that their combinations must be weighed one by one."""

from dataclasses import dataclass
from itertools import combinations, product
from math import prod

import numpy as np

from controllers.slp.problem import AT_TOP, SchedulingProblem, Trial
from controllers.slp.schedule import FULL, SHUT, encode
from controllers.slp.snapshots import TrialSnapshots
from domain.arrays import Bools, Floats, Ints
from hydraulics.zones import components, open_pipes

_MOST_MODES = 32
_ALL_PAIRS_UP_TO = 16  # actuators; beyond it, only those between the same two zones are compared
_TIGHT = 0.04  # the share of the smaller one's effect by which two must fail to add up
_GATE_TIGHT = 0.2
_LOOSE_MODES = 16  # a station grows past this only for actuators that are thrice as tight


@dataclass(frozen=True, eq=False)
class ActuatorGroup:
    actuators: list[int]
    modes: Floats  # (modes, actuators): each combination of their options
    tank: int | None = None  # where set, the second half of the modes repeats the first with this tank full and shut

    @property
    def shut(self) -> Bools:
        return (np.arange(len(self.modes)) >= len(self.modes) // 2) & (self.tank is not None)

    def filling(self, tank: int) -> "ActuatorGroup":
        return ActuatorGroup(self.actuators, np.tile(self.modes, (2, 1)), tank)

    def shares(self, trial: Trial, edges: Ints) -> Floats:
        """The share of each interval that `trial` spends in each mode. A setting between options is split."""
        schedule, cuts = trial.schedule, np.union1d(edges, trial.seconds[trial.seconds >= edges[0]])
        weights = np.ones((len(cuts) - 1, len(self.modes)))
        for column, k in zip(self.modes.T, self.actuators, strict=True):
            values, numbers = schedule.tracks[k].at(cuts[:-1]), np.unique(column[np.isfinite(column)])
            for option in np.unique(column):
                weight = (values == option).astype(float)
                if np.isfinite(option):
                    weight = np.where(np.isfinite(values), np.interp(values, numbers, numbers == option), 0)
                weights[:, column == option] *= weight[:, None]
        if self.tank is not None:
            full = (
                trial.replay.tank_levels[trial.step_at(cuts[:-1]), self.tank]
                >= trial.task.stores.full[self.tank] - AT_TOP
            )
            weights *= full[:, None] == self.shut
        spent = np.add.reduceat(weights * np.diff(cuts)[:, None], np.searchsorted(cuts, edges[:-1]))
        return spent / np.diff(edges)[:, None]


def options(task: SchedulingProblem, k: int) -> list[float]:
    """The settings between which an actuator switches. A valve that is only ever adjusted has none."""
    actuator, network = task.actuators[k], task.network
    from_file = set(map(encode, network.own_settings(actuator.link)))
    if actuator.kind == "on-off":
        return [SHUT, FULL]
    if task.is_pump[k]:
        low = actuator.low if actuator.low > 0 else actuator.high / 3
        return [SHUT, *np.unique(np.linspace(low, actuator.high, 3)).tolist()]
    if len(from_file) > 1:
        return sorted({v if np.isinf(v) else min(max(v, actuator.low), actuator.high) for v in from_file})
    return []


@dataclass(frozen=True)
class Grouping:
    groups: list[list[int]]
    gates: list[int]  # valves that change what too many others do, such as one that isolates a tank; each is alone


def find_groups(probes: TrialSnapshots, trial: Trial) -> Grouping:
    """Join actuators by how much they are seen to interact, the tightest first."""
    task = trial.task
    choices = {k: found for k in range(len(task.actuators)) if (found := options(task, k))}
    group_of = {k: [k] for k in choices}
    second = int(trial.seconds[trial.replay.pump_running.sum(axis=1).argmin()])
    base = trial.schedule.at(second)
    pairs = _interactions(probes, trial, second, base, choices)
    tied = [k for tightness, *pair in pairs if tightness > _GATE_TIGHT for k in pair]
    gates = [k for k in choices if not task.is_pump[k] and 2 ** tied.count(k) >= _MOST_MODES]
    if gates:
        base[gates] = [choices.pop(k)[-1] for k in gates]
        pairs = _interactions(probes, trial, second, base, choices)
    for tightness, one, other in sorted(pairs, reverse=True):
        joined = sorted({*group_of[one], *group_of[other]})
        most = _MOST_MODES if tightness > 3 * _TIGHT else _LOOSE_MODES
        if tightness > _TIGHT and prod(len(choices[k]) for k in joined) <= most:
            group_of.update(dict.fromkeys(joined, joined))
    return Grouping([group for k, group in group_of.items() if k == group[0]], gates)


def make_stations(task: SchedulingProblem, groups: list[list[int]]) -> list[ActuatorGroup]:
    def with_holds(k: int) -> list[float]:
        return sorted({*options(task, k), *(encode(setting) for _, _, setting in task.holds(k))})

    return [ActuatorGroup(group, np.array(list(product(*map(with_holds, group))))) for group in groups]


def _interactions(
    probes: TrialSnapshots, trial: Trial, second: int, base: Floats, choices: dict[int, list[float]]
) -> list[tuple[float, int, int]]:
    task, network = trial.task, trial.task.network
    levels = probes.inner_levels(trial, second)
    zones = components(network, open_pipes(network))
    zones[np.isin(zones, zones[network.source_nodes])] = -1
    between = [frozenset(zones[network.link_ends[network.link_index[link]]].tolist()) for link in task.links]

    def effect(*flipped: int) -> tuple[Floats, Floats, bool]:
        values = base.copy()
        for k in flipped:
            values[k] = choices[k][-1] if values[k] == choices[k][0] else choices[k][0]
        reading = probes.read(trial, second, values, levels)
        return reading.rates * task.stores.areas, reading.power, bool(reading.margins.min() < -20)

    neither, single = effect(), {k: effect(k) for k in choices}
    found = []
    for one, other in combinations(choices, 2):
        if len(choices) > _ALL_PAIRS_UP_TO and between[one] != between[other]:
            continue
        both, tightness = effect(one, other), 0.0
        for part in (0, 1):
            corners = [np.asarray(corner[part]) for corner in (neither, single[one], single[other], both)]
            sizes = [
                max(np.abs(corners[alone] - corners[0]).sum(), np.abs(corners[3] - corners[3 - alone]).sum())
                for alone in (1, 2)
            ]
            misfit = np.abs(corners[3] - corners[1] - corners[2] + corners[0]).sum()
            tightness = max(tightness, misfit / (np.sqrt(sizes[0] * sizes[1]) + 1e-4))
        backs_up = both[2] + neither[2] != single[one][2] + single[other][2]  # either keeps a zone supplied
        found.append((float(tightness + backs_up), one, other))
    return found
