"""The network as a linear model in time slots, with each station's modes read from snapshots around a trial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controllers.slp.actuator_groups import ActuatorGroup
from controllers.slp.descent.level_triggers import find_triggers
from controllers.slp.descent.tank_saturation import find_fills
from controllers.slp.path_constraints import WORST
from controllers.slp.problem import Trial
from controllers.slp.schedule import SHUT, encode
from controllers.slp.snapshots import OperatingPointSlopes, TrialSnapshots
from domain.arrays import Bools, Floats, Ints

_NODE_SOLVES = 4e6  # nodes times snapshots that one outline may cost; past it, neighbouring hours share snapshots
_WATCHED = 30  # gauges in a slot
_BROKEN = 1.0  # m
_FELT = 0.05  # m; a station that moves a gauge by less has no say in it


@dataclass(frozen=True, eq=False)
class Modes:
    """What each mode of a station does in each slot, against the mix of modes that the trial ran there."""

    shares: Floats  # (slots, modes), in the trial
    rates: Floats  # (slots, modes, stores)
    costs: Floats  # (slots, modes), per second
    margins: Floats  # (slots, modes, watched gauges); against the mode that the slot's snapshot was taken in
    allowed: Bools  # (slots, modes)


@dataclass(frozen=True, eq=False)
class _Table:
    rates: Floats
    power: Floats
    water_costs: Floats
    margins: np.ndarray


class LinearisedModel:
    def __init__(
        self,
        probes: TrialSnapshots,
        trial: Trial,
        stations: list[ActuatorGroup],
        known: Sequence["LinearisedModel"] = (),
    ) -> None:
        """The snapshots of a station's modes are taken from a `known` outline, if one has them."""
        self.trial, self.stations = trial, stations
        task, count = trial.task, trial.task.stores.count
        self.durations = np.diff(task.edges).astype(float)
        self.stores = trial.stores_at(task.edges)
        # Where a tank is dry, it is asked only to be no worse off.
        self.floors = np.where(np.isfinite(trial.floors), trial.floors, np.minimum(self.stores[1:], task.stores.floors))
        self.triggers = find_triggers(trial, task.edges)
        self.fills = find_fills(trial, task.edges)
        self.fills.refused[:, [station.tank for station in stations if station.tank is not None]] = 0
        self._hour_of = np.searchsorted(task.hours[1:-1], task.edges[:-1], "right")
        self._middles = ((task.hours[:-1] + task.hours[1:]) // 2).tolist()
        self._settings = self._telling_settings()
        by_hour = [probes.fresh_slopes(trial, *pair) for pair in zip(self._middles, self._settings, strict=True)]
        slopes = [by_hour[hour] for hour in self._hour_of]
        self.rates = np.array([one.rates[:, :count] for one in slopes])
        self.level_costs = np.array(
            [(prices @ one.power + one.water_cost)[:count] for prices, one in zip(task.prices, slopes, strict=True)]
        )
        self._tables: dict[ActuatorGroup, list[_Table]] = {
            station: tables for other in known for station, tables in other._tables.items()
        }
        self._tables |= self._read_tables(probes, [station for station in stations if station not in self._tables])
        tables = [[self._tables[station][hour] for station in stations] for hour in range(len(by_hour))]
        watched = [self._watch(one, hour, tables[hour]) for hour, one in enumerate(by_hour)]
        self.watched = np.array([watched[hour][0] for hour in self._hour_of])  # (slots, watched gauges)
        self.margin_slopes = np.array([one.margins[at, :count] for one, at in zip(slopes, self.watched, strict=True)])
        # Margins are taken back from the levels of each snapshot to those of the trial.
        probed = np.array([task.stores.of_levels(one.levels) for one in slopes]).reshape(len(slopes), -1)
        away = ((self.stores[:-1] + self.stores[1:]) / 2)[:, : task.stores.tanks] - probed
        self.margins = np.array([watched[hour][1] for hour in self._hour_of])
        self.margins += np.einsum("kgs,ks->kg", self.margin_slopes[:, :, : task.stores.tanks], away)
        self.modes = [self._modes(n, [row[n] for row in tables]) for n in range(len(stations))]

    def _telling_settings(self) -> Floats:
        """For each hour, the modes that ran the longest; or, where the trial broke a gauge, those that did so."""
        trial, hours = self.trial, self.trial.task.hours
        worst, steps = trial.deficits.sum(axis=1), trial.step_at(hours)
        at_worst = np.array([first + worst[first : max(last, first + 1)].argmax() for first, last in pairwise(steps)])
        moments = np.clip(trial.seconds[at_worst], hours[:-1], hours[1:] - 1)
        settings = trial.schedule.at(np.array(self._middles))
        for station in self.stations:
            usual = station.shares(trial, hours).argmax(axis=1)
            guilty = station.shares(trial, np.unique([*moments, *moments + 1, hours[-1]]))
            guilty = guilty[np.searchsorted(np.unique([*moments, *moments + 1]), moments)].argmax(axis=1)
            settings[:, station.actuators] = station.modes[np.where(worst[at_worst] > _BROKEN, guilty, usual)]
        return settings

    def _read_tables(self, probes: TrialSnapshots, stations: list[ActuatorGroup]) -> dict[ActuatorGroup, list[_Table]]:
        """For each station and hour, a snapshot of each mode."""
        trial, hours = self.trial, len(self._middles)
        cost = (len(trial.task.network.node_ids) + 100) * sum(len(station.modes) for station in stations)
        stride = int(np.clip(np.ceil(cost * hours / _NODE_SOLVES), 1, 6))
        tables: dict[ActuatorGroup, list[_Table]] = {station: [] for station in stations}
        for first in range(0, hours, stride):
            hour = min(first + stride // 2, hours - 1)
            second = self._middles[hour]
            levels = probes.inner_levels(trial, second)
            for station in stations:
                values, readings = self._settings[hour].copy(), {}
                topped = np.where(np.arange(len(levels)) == station.tank, trial.task.stores.full, levels)
                # In Gray's order, one pump changes at a time, and EPANET needs the fewest iterations.
                gray = [k ^ k >> 1 for k in range(2 * len(station.modes))]
                for mode in (k for k in gray if k < len(station.modes)):
                    values[station.actuators] = station.modes[mode]
                    readings[mode] = probes.read(trial, second, values, topped if station.shut[mode] else levels)
                # A mode that EPANET cannot solve stands as another that it can, but with every gauge broken.
                sound = next((one for one in readings.values() if one.sound), readings[0])
                barred = replace(sound, margins=np.full_like(sound.margins, WORST))
                readings = {mode: one if one.sound else barred for mode, one in readings.items()}
                parts = zip(
                    *((one.rates, one.power, one.water_cost, one.margins) for _, one in sorted(readings.items())),
                    strict=True,
                )
                tables[station] += [_Table(*map(np.array, parts))] * stride
        return tables

    def _mode_at(self, station: ActuatorGroup, hour: int) -> int:
        return int((station.modes == self._settings[hour, station.actuators]).all(axis=1).argmax())

    def _watch(self, slopes: OperatingPointSlopes, hour: int, tables: list[_Table]) -> tuple[Ints, Floats]:
        """The gauges most likely to bind in this hour, and their margins."""
        task, stores = self.trial.task, self.trial.task.stores
        margins = slopes.base.margins.astype(float)
        for column, k in enumerate(task.adjustable):
            if not any(k in station.actuators for station in self.stations) and np.isfinite(slopes.values[k]):
                # The descent will reset the valves, so their travel counts as margin here.
                travel = np.array([task.actuators[k].low, task.actuators[k].high]) - slopes.values[k]
                margins += np.outer(slopes.margins[:, stores.count + column], travel).max(axis=1)
        by_level = slopes.margins[:, : stores.tanks]
        fall = by_level.clip(0) @ (slopes.levels - stores.empty) + by_level.clip(None, 0) @ (
            slopes.levels - stores.full
        )
        risks = np.full(len(margins), np.inf)
        for lowered in (margins, margins - fall / 3, margins - fall):
            for first, last in zip(task.gauges.group_starts, task.gauges.group_ends, strict=True):
                gauge = first + lowered[first:last].argmin()
                risks[gauge] = margins[gauge] - fall[gauge] / 3
        for station, table in zip(self.stations, tables, strict=True):
            felt = np.flatnonzero(np.ptp(table.margins, axis=0) > _FELT)
            if len(felt):
                changes = table.margins[:, felt] - table.margins[self._mode_at(station, hour), felt]
                after = margins[felt] + changes - fall[felt] / 3
                np.minimum.at(risks, felt[after.argmin(axis=1)], after.min(axis=1).clip(-1))
        watched = np.argsort(risks, kind="stable")[: _WATCHED + 2 * len(self.stations)]
        return watched, np.where(np.isfinite(risks[watched]), margins[watched], 1000.0)

    def _modes(self, number: int, tables: list[_Table]) -> Modes:
        task, station = self.trial.task, self.stations[number]
        shares = station.shares(self.trial, task.edges)
        by_slot = [tables[hour] for hour in self._hour_of]
        rates = np.array([table.rates for table in by_slot])
        running = (station.modes[:, task.is_pump[station.actuators]] != SHUT).sum(axis=1)
        costs = np.array([t.power @ prices + t.water_costs for t, prices in zip(by_slot, task.prices, strict=True)])
        margins = np.array([
            table.margins[:, watched] - table.margins[self._mode_at(station, hour), watched]
            for table, watched, hour in zip(by_slot, self.watched, self._hour_of, strict=True)
        ])  # fmt: skip
        allowed = np.ones(shares.shape, bool)
        for column, k in zip(station.modes.T, station.actuators, strict=True):
            actuator, held = task.actuators[k], np.zeros(len(shares), bool)
            for first, last, setting in task.holds(k):
                during = (task.edges[:-1] >= first) & (task.edges[:-1] < last) & ~held
                allowed[during] &= column == encode(setting)
                held |= during
            if task.holds(k):
                allowed[~held] &= np.isinf(column) | ((column >= actuator.low) & (column <= actuator.high))
        rates -= np.einsum("km,kms->ks", shares, rates)[:, None]
        return Modes(shares, rates, costs + task.idling_cost * running, margins.astype(float), allowed)
