"""The network as a linear model in time slots, with each group's modes read from snapshots around a trial."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controllers.slp.actuator_groups import ActuatorGroup
from controllers.slp.level_triggers import find_triggers
from controllers.slp.path_constraints import MIN_MARGIN
from controllers.slp.schedule import SHUT, encode
from controllers.slp.snapshots import OperatingPointSlopes, TrialSnapshots
from controllers.slp.tank_saturation import find_saturation
from controllers.slp.trial import Trial
from domain.arrays import Bools, Floats, Ints

# nodes times snapshots that one linearised model may cost; past it, neighbouring hours share snapshots
_NODE_SOLVES, _QUICK_NODE_SOLVES = 4e6, 5e5
_MONITORED = 30  # constraints in a slot
_LARGE_VIOLATION = 1.0  # m
_MIN_EFFECT = 0.05  # m; a group that moves a constraint by less has no say in it
_MAX_STRIDE = 6  # hours that may share snapshots
# A closed loop will plan each hour again, so its hours share snapshots unless these cost next to nothing.
_LIVE_STRIDE, _LIVE_NODE_SOLVES = 3, 1e5
_UNMONITORED_MARGIN = 1000.0  # m


@dataclass(frozen=True, eq=False)
class ModeEffects:
    """What each mode of a group does in each slot, against the mix of modes that the trial ran there."""

    shares: Floats  # (slots, modes), in the trial
    rates: Floats  # (slots, modes, stores)
    costs: Floats  # (slots, modes), per second
    margins: Floats  # (slots, modes, monitored constraints); against the mode that the slot's snapshot was taken in
    allowed: Bools  # (slots, modes)
    power: Floats  # (slots, modes, pumps), kW; not against anything


@dataclass(frozen=True, eq=False)
class _ModeTable:
    rates: Floats
    power: Floats
    water_costs: Floats
    margins: np.ndarray


ModeTables = dict[ActuatorGroup, list[_ModeTable]]  # for each hour


class LinearisedModel:
    """A linear time-varying model of the stores, margins and cost around a trial, with each group's modes as inputs.

    `rates` (slots, stores, stores), in 1/s, is K_x in Korotaj and Vašak (2025), equation 71. `level_costs` (slots,
    stores) is the cost per second of a metre more in a store. Only the constraints most likely to bind are
    monitored: `margins` (slots, monitored) is in m, and `margin_slopes` (slots, monitored, stores) in m/m.

    Parameters
    ----------
    snapshots
        Solves the network at single instants.
    trial
        The replayed schedule around which to work.
    groups
        The groups whose modes are to be chosen. Other actuators keep the trial's settings.
    known
        The snapshots of the groups' modes that earlier models took. Those that are missing are added to it.
    """

    def __init__(
        self,
        snapshots: TrialSnapshots,
        trial: Trial,
        groups: list[ActuatorGroup],
        known: ModeTables,
    ) -> None:
        self.trial, self.groups = trial, groups
        scheduling, count = trial.scheduling, trial.scheduling.storage.count
        self.durations = np.diff(scheduling.edges).astype(float)
        self.stores = trial.stores_at(scheduling.edges)
        # Where a tank is dry, it is asked only to be no worse off.
        self.floors = np.where(
            np.isfinite(trial.floors), trial.floors, np.minimum(self.stores[1:], scheduling.storage.floors)
        )
        self.triggers = find_triggers(trial, scheduling.edges)
        self.saturation = find_saturation(trial, scheduling.edges)
        self.saturation.refused[:, [group.tank for group in groups if group.tank is not None]] = 0
        self._hour_of = np.searchsorted(scheduling.hours[1:-1], scheduling.edges[:-1], "right")
        self._middles = ((scheduling.hours[:-1] + scheduling.hours[1:]) // 2).tolist()
        self._settings = self._linearisation_settings()
        by_hour = [snapshots.fresh_slopes(trial, *pair) for pair in zip(self._middles, self._settings, strict=True)]
        slopes = [by_hour[hour] for hour in self._hour_of]
        self._counting = scheduling.storage.counting(scheduling.edges[:-1])
        self.rates = np.array([one.rates[:, :count] for one in slopes]) * self._counting[:, :, None]
        self.level_costs = np.array(
            [
                (prices @ one.power + one.water_cost)[:count]
                for prices, one in zip(scheduling.prices, slopes, strict=True)
            ]
        )
        known |= self._read_tables(snapshots, [group for group in groups if group not in known])
        tables = [[known[group][hour] for group in groups] for hour in range(len(by_hour))]
        monitored = [self._select_constraints(one, hour, tables[hour]) for hour, one in enumerate(by_hour)]
        self.monitored = np.array([monitored[hour][0] for hour in self._hour_of])  # (slots, monitored constraints)
        self.margin_slopes = np.array([one.margins[at, :count] for one, at in zip(slopes, self.monitored, strict=True)])
        # Margins are taken back from the levels of each snapshot to those of the trial.
        snapshot_stores = np.array([scheduling.storage.of_levels(one.levels) for one in slopes]).reshape(
            len(slopes), -1
        )
        away = ((self.stores[:-1] + self.stores[1:]) / 2)[:, : scheduling.storage.tanks] - snapshot_stores
        self.margins = np.array([monitored[hour][1] for hour in self._hour_of])
        self.margins += np.einsum("kgs,ks->kg", self.margin_slopes[:, :, : scheduling.storage.tanks], away)
        self.modes = [self._modes(n, [row[n] for row in tables]) for n in range(len(groups))]

    def _linearisation_settings(self) -> Floats:
        """For each hour, the modes that ran the longest; or, where the trial broke a constraint, those that did so."""
        trial, hours = self.trial, self.trial.scheduling.hours
        worst, steps = trial.deficits.sum(axis=1), trial.step_at(hours)
        at_worst = np.array([first + worst[first : max(last, first + 1)].argmax() for first, last in pairwise(steps)])
        moments = np.clip(trial.seconds[at_worst], hours[:-1], hours[1:] - 1)
        settings = trial.schedule.at(np.array(self._middles))
        for group in self.groups:
            usual = group.shares(trial, hours).argmax(axis=1)
            violating = group.shares(trial, np.unique([*moments, *moments + 1, hours[-1]]))
            violating = violating[np.searchsorted(np.unique([*moments, *moments + 1]), moments)].argmax(axis=1)
            settings[:, group.actuators] = group.modes[np.where(worst[at_worst] > _LARGE_VIOLATION, violating, usual)]
        return settings

    def _read_tables(self, snapshots: TrialSnapshots, groups: list[ActuatorGroup]) -> ModeTables:
        """For each group and hour, a snapshot of each mode."""
        trial, hours = self.trial, len(self._middles)
        cost = (trial.scheduling.simulators.size + 100) * sum(len(group.modes) for group in groups)
        solves = _NODE_SOLVES if trial.scheduling.thorough else _QUICK_NODE_SOLVES
        stride = int(np.clip(np.ceil(cost * hours / solves), 1, _MAX_STRIDE))
        if trial.scheduling.problem.closed_loop and cost * hours > _LIVE_NODE_SOLVES:
            stride = max(stride, _LIVE_STRIDE)
        tables: ModeTables = {group: [] for group in groups}
        for first in range(0, hours, stride):
            hour = min(first + stride // 2, hours - 1)
            second = self._middles[hour]
            levels = snapshots.inner_levels(trial, second)
            for group in groups:
                values, points = self._settings[hour].copy(), {}
                topped = np.where(np.arange(len(levels)) == group.tank, trial.scheduling.storage.full, levels)
                # In Gray's order, one pump changes at a time, and EPANET needs the fewest iterations.
                gray = [k ^ k >> 1 for k in range(2 * len(group.modes))]
                for mode in (k for k in gray if k < len(group.modes)):
                    values[group.actuators] = group.modes[mode]
                    points[mode] = snapshots.read(trial, second, values, topped if group.shut[mode] else levels)
                # A mode that EPANET cannot solve stands as another that it can, but with every constraint broken.
                solved = next((one for one in points.values() if one.converged), points[0])
                barred = replace(solved, margins=np.full_like(solved.margins, MIN_MARGIN))
                points = {mode: one if one.converged else barred for mode, one in points.items()}
                parts = zip(
                    *((one.rates, one.power, one.water_cost, one.margins) for _, one in sorted(points.items())),
                    strict=True,
                )
                tables[group] += [_ModeTable(*map(np.array, parts))] * stride
        return tables

    def _mode_at(self, group: ActuatorGroup, hour: int) -> int:
        return int((group.modes == self._settings[hour, group.actuators]).all(axis=1).argmax())

    def _select_constraints(
        self, slopes: OperatingPointSlopes, hour: int, tables: list[_ModeTable]
    ) -> tuple[Ints, Floats]:
        """The constraints most likely to bind in this hour, and their margins."""
        scheduling, storage = self.trial.scheduling, self.trial.scheduling.storage
        margins = slopes.base.margins.astype(float)
        for column, k in enumerate(scheduling.adjustable):
            if not any(k in group.actuators for group in self.groups) and np.isfinite(slopes.values[k]):
                # The descent will reset the valves, so their travel counts as margin here.
                travel = np.array([scheduling.actuators[k].low, scheduling.actuators[k].high]) - slopes.values[k]
                margins += np.outer(slopes.margins[:, storage.count + column], travel).max(axis=1)
        by_level = slopes.margins[:, : storage.tanks]
        fall = by_level.clip(0) @ (slopes.levels - storage.empty) + by_level.clip(None, 0) @ (
            slopes.levels - storage.full
        )
        risks = np.full(len(margins), np.inf)
        for lowered in (margins, margins - fall / 3, margins - fall):
            for first, last in zip(scheduling.constraints.group_starts, scheduling.constraints.group_ends, strict=True):
                constraint = first + lowered[first:last].argmin()
                risks[constraint] = margins[constraint] - fall[constraint] / 3
        for group, table in zip(self.groups, tables, strict=True):
            affected = np.flatnonzero(np.ptp(table.margins, axis=0) > _MIN_EFFECT)
            if len(affected):
                changes = table.margins[:, affected] - table.margins[self._mode_at(group, hour), affected]
                after = margins[affected] + changes - fall[affected] / 3
                np.minimum.at(risks, affected[after.argmin(axis=1)], after.min(axis=1).clip(-1))
        monitored = np.argsort(risks, kind="stable")[: _MONITORED + 2 * len(self.groups)]
        return monitored, np.where(np.isfinite(risks[monitored]), margins[monitored], _UNMONITORED_MARGIN)

    def _modes(self, number: int, tables: list[_ModeTable]) -> ModeEffects:
        scheduling, group = self.trial.scheduling, self.groups[number]
        shares = group.shares(self.trial, scheduling.edges)
        by_slot = [tables[hour] for hour in self._hour_of]
        rates = np.array([table.rates for table in by_slot]) * self._counting[:, None]
        power = np.array([table.power for table in by_slot])
        running = (group.modes[:, scheduling.is_pump[group.actuators]] != SHUT).sum(axis=1)
        costs = np.array(
            [t.power @ prices + t.water_costs for t, prices in zip(by_slot, scheduling.prices, strict=True)]
        )
        costs += scheduling.power_costs.export_loss(np.arange(len(costs))[:, None], power)
        margins = np.array([
            table.margins[:, monitored] - table.margins[self._mode_at(group, hour), monitored]
            for table, monitored, hour in zip(by_slot, self.monitored, self._hour_of, strict=True)
        ])  # fmt: skip
        allowed = np.ones(shares.shape, bool)
        for column, k in zip(group.modes.T, group.actuators, strict=True):
            actuator, held = scheduling.actuators[k], np.zeros(len(shares), bool)
            for first, last, setting in scheduling.holds(k):
                during = (scheduling.edges[:-1] >= first) & (scheduling.edges[:-1] < last) & ~held
                allowed[during] &= column == encode(setting)
                held |= during
            if scheduling.holds(k):
                allowed[~held] &= np.isinf(column) | ((column >= actuator.low) & (column <= actuator.high))
        rates -= np.einsum("km,kms->ks", shares, rates)[:, None]
        return ModeEffects(
            shares, rates, costs + scheduling.idling_cost * running, margins.astype(float), allowed, power
        )
