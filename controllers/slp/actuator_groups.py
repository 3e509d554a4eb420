"""Groups of actuators whose effects do not add up, so that their combinations must be evaluated one by one."""

from dataclasses import dataclass
from itertools import combinations, product
from math import prod

import numpy as np

from controllers.slp.grouping import Grouping
from controllers.slp.problem import FULL_TOLERANCE, SchedulingProblem
from controllers.slp.schedule import FULL, SHUT, encode
from controllers.slp.snapshots import TrialSnapshots
from controllers.slp.trial import Trial
from domain.arrays import Bools, Floats, Ints
from hydraulics.zones import components, open_pipes

_MAX_MODES = 32
_ALL_PAIRS_UP_TO = 16  # actuators; beyond it, only those between the same two zones are compared
_MIN_COUPLING = 0.04  # the share of the smaller one's effect by which two must fail to add up
_GATE_COUPLING = 0.2
_MAX_WEAKLY_COUPLED_MODES = 16  # a group grows past this only for actuators that are strongly coupled
_CUT_OFF_MARGIN = -20  # m; below it, some node counts as cut off
_STRONG_FACTOR = 3  # times the least coupling


@dataclass(frozen=True, eq=False)
class ActuatorGroup:
    """Actuators that interact hydraulically, with every combination of their options. A combination is a mode.

    A `controllers.scheduling.tank_stations.TankStation` holds the pumps that serve one tank, in the fixed order in
    which they come on. A group is found from measured interactions, may serve any number of tanks, and puts its
    modes in no order.
    """

    actuators: list[int]
    modes: Floats  # (modes, actuators): each combination of their options
    tank: int | None = None  # where set, the second half of the modes repeats the first with this tank full and shut

    @property
    def shut(self) -> Bools:
        """Whether the tank is full and shut in each mode."""
        return (np.arange(len(self.modes)) >= len(self.modes) // 2) & (self.tank is not None)

    def filling(self, tank: int) -> "ActuatorGroup":
        """The same group with each mode repeated, the second time with `tank` full."""
        return ActuatorGroup(self.actuators, np.tile(self.modes, (2, 1)), tank)

    def shares(self, trial: Trial, edges: Ints) -> Floats:
        """Compute the share of each interval that a trial spends in each mode.

        A setting between two options is split between them by linear interpolation.

        Parameters
        ----------
        trial
            The replayed schedule around which to work.
        edges : ndarray, shape (intervals + 1,)
            The bounds of the intervals, in s from the start of the plan.

        Returns
        -------
        ndarray, shape (intervals, modes)
            Shares from 0 to 1.
        """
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
                >= trial.scheduling.storage.full[self.tank] - FULL_TOLERANCE
            )
            weights *= full[:, None] == self.shut
        spent = np.add.reduceat(weights * np.diff(cuts)[:, None], np.searchsorted(cuts, edges[:-1]))
        return spent / np.diff(edges)[:, None]


def options(scheduling: SchedulingProblem, k: int) -> list[float]:
    """The settings between which an actuator switches. A valve that is only ever adjusted has none."""
    actuator, network = scheduling.actuators[k], scheduling.network
    from_file = set(map(encode, network.own_settings(actuator.link)))
    if actuator.kind == "on-off":
        return [SHUT, FULL]
    if scheduling.is_pump[k]:
        low = actuator.low if actuator.low > 0 else actuator.high / 3
        return [SHUT, *np.unique(np.linspace(low, actuator.high, 3)).tolist()]
    if len(from_file) > 1:
        return sorted({v if np.isinf(v) else min(max(v, actuator.low), actuator.high) for v in from_file})
    return []


def find_groups(snapshots: TrialSnapshots, trial: Trial) -> Grouping:
    """Cluster the actuators by their pairwise coupling, joining the most strongly coupled first.

    Parameters
    ----------
    snapshots
        Solves the network at single instants.
    trial
        The coupling is measured at the step of this trial in which the fewest pumps run.

    Returns
    -------
    Grouping
        The groups, of at most `_MAX_MODES` modes where actuators were joined. An actuator with no options is in
        none.
    """
    scheduling = trial.scheduling
    choices = {k: found for k in range(len(scheduling.actuators)) if (found := options(scheduling, k))}
    group_of = {k: [k] for k in choices}
    second = int(trial.seconds[trial.replay.pump_running.sum(axis=1).argmin()])
    base = trial.schedule.at(second)
    pairs = _interactions(snapshots, trial, second, base, choices)
    coupled = [k for coupling, *pair in pairs if coupling > _GATE_COUPLING for k in pair]
    gates = [k for k in choices if not scheduling.is_pump[k] and 2 ** coupled.count(k) >= _MAX_MODES]
    if gates:
        base[gates] = [choices.pop(k)[-1] for k in gates]
        pairs = _interactions(snapshots, trial, second, base, choices)
    for coupling, one, other in sorted(pairs, reverse=True):
        joined = sorted({*group_of[one], *group_of[other]})
        max_modes = _MAX_MODES if coupling > _STRONG_FACTOR * _MIN_COUPLING else _MAX_WEAKLY_COUPLED_MODES
        if coupling > _MIN_COUPLING and prod(len(choices[k]) for k in joined) <= max_modes:
            group_of.update(dict.fromkeys(joined, joined))
    return Grouping([group for k, group in group_of.items() if k == group[0]], gates)


def make_groups(scheduling: SchedulingProblem, groups: list[list[int]]) -> list[ActuatorGroup]:
    """List the modes of each group of actuator numbers. A setting at which an actuator is held is an option too."""

    def with_holds(k: int) -> list[float]:
        return sorted({*options(scheduling, k), *(encode(setting) for _, _, setting in scheduling.holds(k))})

    return [ActuatorGroup(group, np.array(list(product(*map(with_holds, group))))) for group in groups]


def _interactions(
    snapshots: TrialSnapshots, trial: Trial, second: int, base: Floats, choices: dict[int, list[float]]
) -> list[tuple[float, int, int]]:
    """Measure the coupling of each pair of actuators as the interaction term of a two-by-two factorial design.

    With f the tank inflows or the pump powers, the coupling is |f(both) - f(one) - f(other) + f(neither)| over the
    geometric mean of the two separate effects, in the 1-norm. The larger of the two couplings counts. It is raised
    by 1 where the pair's effects on whether some node is cut off do not add up.

    Parameters
    ----------
    snapshots
        Solves the network at single instants.
    trial
        The replayed schedule around which to work.
    second
        The time, in s from the start of the plan.
    base : ndarray, shape (actuators,)
        The encoded settings from which each actuator is switched.
    choices
        The options of each actuator to be compared.

    Returns
    -------
    list of (float, int, int)
        The dimensionless coupling and the two actuators.
    """
    scheduling, network = trial.scheduling, trial.scheduling.network
    levels = snapshots.inner_levels(trial, second)
    zones = components(network, open_pipes(network))
    zones[np.isin(zones, zones[network.source_nodes])] = -1
    between = [frozenset(zones[network.link_ends[network.link_index[link]]].tolist()) for link in scheduling.links]

    def effect(*flipped: int) -> tuple[Floats, Floats, bool]:
        values = base.copy()
        for k in flipped:
            values[k] = choices[k][-1] if values[k] == choices[k][0] else choices[k][0]
        point = snapshots.read(trial, second, values, levels)
        return point.rates * scheduling.storage.areas, point.power, bool(point.margins.min() < _CUT_OFF_MARGIN)

    neither, single = effect(), {k: effect(k) for k in choices}
    found = []
    for one, other in combinations(choices, 2):
        if len(choices) > _ALL_PAIRS_UP_TO and between[one] != between[other]:
            continue
        both, coupling = effect(one, other), 0.0
        for part in (0, 1):
            corners = [np.asarray(corner[part]) for corner in (neither, single[one], single[other], both)]
            sizes = [
                max(np.abs(corners[alone] - corners[0]).sum(), np.abs(corners[3] - corners[3 - alone]).sum())
                for alone in (1, 2)
            ]
            interaction = np.abs(corners[3] - corners[1] - corners[2] + corners[0]).sum()
            coupling = max(coupling, interaction / (np.sqrt(sizes[0] * sizes[1]) + 1e-4))
        backs_up = both[2] + neither[2] != single[one][2] + single[other][2]  # either keeps a zone supplied
        found.append((float(coupling + backs_up), one, other))
    return found
