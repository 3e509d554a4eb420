"""Snapshots along a trial: what other settings would do there, and the slopes around it."""

from dataclasses import dataclass

import numpy as np

from controllers.slp.problem import SchedulingProblem, Trial
from controllers.slp.schedule import decode
from domain.actuator import Setting
from domain.arrays import Bools, Floats
from hydraulics.model import LinkState, Snapshot
from hydraulics.network import LinkKind

_SHY_OF_FULL = 0.01  # m
_STALE_LEVEL = 0.15  # m
_SMALL_NETWORK = 300  # nodes


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """What the network does at one instant."""

    rates: Floats  # of the stores
    power: Floats  # kW by pump
    water_cost: float  # per second
    margins: np.ndarray
    sound: bool = True  # or else EPANET did not converge, and the rest means nothing


@dataclass(frozen=True, eq=False)
class OperatingPointSlopes:
    """A `OperatingPoint`, and its derivatives: a column for each store, then for each adjustable actuator."""

    levels: Floats
    values: Floats
    felt: Floats  # each adjustable actuator's setting or, where that is out of reach, the most that it achieves
    base: OperatingPoint
    rates: Floats
    power: Floats
    water_cost: Floats
    margins: Floats


class TrialSnapshots:
    def __init__(self, task: SchedulingProblem) -> None:
        self.task = task
        self._known: dict[tuple[int, bytes], OperatingPointSlopes] = {}
        self._large = len(task.network.node_ids) > _SMALL_NETWORK
        self._has_two_pipes = np.bincount(task.network.link_ends.ravel())[task.network.tank_nodes] > 1
        self._spans = np.array([task.actuators[k].high - task.actuators[k].low for k in task.adjustable])

    def read(self, trial: Trial, second: int, values: Floats, levels: Floats) -> OperatingPoint:
        return self._reading(self._snapshot(trial, second, values, levels)[0])

    def read_brimming(
        self, trial: Trial, second: int, values: Floats, levels: Floats, brimming: Bools
    ) -> OperatingPoint:
        """With full tanks, whose inlets EPANET opens and shuts by turns so that they stay full: the mean of that."""
        if not brimming.any():
            return self.read(trial, second, values, levels)
        full = self.task.stores.full
        shut = self.read(trial, second, values, np.where(brimming, full, levels))
        rates, power, water_cost, margins = shut.rates, shut.power, shut.water_cost, shut.margins
        for tank in np.flatnonzero(brimming & (shut.rates[: len(full)] < -1e-9)):
            if not self._has_two_pipes[tank]:
                continue
            dipped = np.where(brimming, full, levels) - _SHY_OF_FULL * (np.arange(len(full)) == tank)
            taking = self.read(trial, second, values, dipped)
            if taking.sound and taking.rates[tank] > shut.rates[tank] + 1e-9:
                share = min(shut.rates[tank] / (shut.rates[tank] - taking.rates[tank]), 1.0)
                rates, power = rates + share * (taking.rates - shut.rates), power + share * (taking.power - shut.power)
                water_cost += share * (taking.water_cost - shut.water_cost)
                margins = np.minimum(margins, taking.margins)
        return OperatingPoint(rates, power, water_cost, margins, shut.sound)

    def inner_levels(self, trial: Trial, second: int) -> Floats:
        """The trial's levels, moved off each tank's top and floor, where EPANET would shut its pipes."""
        stores = self.task.stores
        shy = np.minimum(_SHY_OF_FULL, (stores.full - stores.empty) / 2)
        return trial.levels_at(second).clip(stores.empty + shy, stores.full - shy)

    def slopes(self, trial: Trial, second: int, values: Floats) -> OperatingPointSlopes:
        """At `second`, or at a state in the same hour that is near enough to stand in for it."""
        task, hour, telling = self.task, int(np.searchsorted(self.task.hours, second, "right")), values
        if self._large:  # which pumps run changes the slopes too little to pay for a factorisation each time
            second, telling = int(task.hours[hour - 1 : hour + 1].mean()), values[task.adjustable]
        levels = self.inner_levels(trial, second)
        key = hour, np.where(np.isinf(telling), telling, 0).tobytes()
        known = self._known.get(key)
        if known is None or not self._near(known, levels, values):
            if len(self._known) > 2000:
                self._known.clear()
            known = self._known[key] = self.fresh_slopes(trial, second, values)
        return known

    def fresh_slopes(self, trial: Trial, second: int, values: Floats) -> OperatingPointSlopes:
        task, stores, levels = self.task, self.task.stores, self.inner_levels(trial, second)
        snapshot, settings = self._snapshot(trial, second, values, levels)
        found = task.bench.jacobian.at(snapshot, settings, [task.links[k] for k in task.adjustable])
        per_store = stores.level_slopes(levels)

        def columns(by_level: Floats) -> Floats:
            by_level = np.nan_to_num(by_level, posinf=0, neginf=0)
            supply = np.zeros((*by_level.shape[:-1], stores.count - stores.tanks))
            parts = by_level[..., : stores.tanks] * per_store, supply, by_level[..., stores.tanks :]
            return np.concatenate(parts, axis=-1)

        return OperatingPointSlopes(
            levels=levels,
            values=values,
            felt=np.array([self._felt(snapshot, k, values[k]) for k in task.adjustable]),
            base=self._reading(snapshot),
            rates=columns(stores.rates(found.tank_inflows, found.source_flows, found.leakage)),
            power=columns(found.pump_power),
            water_cost=columns(task.water_cost(found.source_flows, found.leakage)),
            margins=columns(task.gauges.slopes(found)),
        )

    def _felt(self, snapshot: Snapshot, actuator: int, value: float) -> float:
        network, kind = self.task.network, self.task.actuators[actuator].kind
        link = network.link_index[self.task.links[actuator]]
        inlet, outlet = network.link_ends[link]
        if int(snapshot.states[link]) <= LinkState.CLOSED:
            return value
        if kind == "flow":
            return min(value, snapshot.flows[link])
        if kind == "head":
            return min(value, snapshot.heads[outlet] - snapshot.heads[inlet])
        if network.kind_of(self.task.links[actuator]) == LinkKind.PRV:
            return min(value, snapshot.pressures[outlet])
        return (
            max(value, snapshot.pressures[inlet])
            if network.kind_of(self.task.links[actuator]) == LinkKind.PSV
            else value
        )

    def _near(self, known: OperatingPointSlopes, levels: Floats, values: Floats) -> bool:
        if np.abs(known.levels - levels).max(initial=0) > _STALE_LEVEL * (1 + self._large):
            return False
        if not self.task.adjustable:
            return True
        then, now = (np.nan_to_num(v[self.task.adjustable], posinf=0, neginf=0) for v in (known.values, values))
        return bool((np.abs(then - now) <= 0.002 * self._spans).all())

    def _snapshot(
        self, trial: Trial, second: int, values: Floats, levels: Floats
    ) -> tuple[Snapshot, dict[str, Setting]]:
        task = self.task
        settings = {**task.problem.state.settings, **trial.file_settings(second)}
        settings.update(zip(task.links, map(decode, values.tolist()), strict=True))
        model_second = task.problem.state.model_second + int(second)
        return task.bench.bottomless.snapshot(model_second, levels, settings, task.factors(second)), settings

    def _reading(self, snapshot: Snapshot) -> OperatingPoint:
        task, network = self.task, self.task.network
        sources, leakage = -snapshot.outflows[network.source_nodes], float(snapshot.leakage.sum())
        margins = task.gauges.of_snapshot(snapshot)
        sound = snapshot.balanced and bool(np.isfinite(snapshot.heads).all())
        return OperatingPoint(
            rates=np.nan_to_num(task.stores.rates(snapshot.outflows[network.tank_nodes], sources, leakage)),
            power=task.charged_power(
                np.nan_to_num(snapshot.pump_power).clip(0, 1e6), snapshot.flows[network.pump_links]
            ),
            water_cost=float(task.water_cost(np.maximum(sources, 0), leakage)),
            margins=margins,
            sound=sound,
        )


def transitions(rates: Floats, durations: Floats) -> tuple[Floats, Floats]:
    """For x' = rates @ x + u over each duration, the matrices that carry x and u to its end.

    A Padé form of the exponential that stays stable for tanks that equalise in seconds.
    """
    identity, scaled = np.eye(rates.shape[-1]), rates * durations[:, None, None]
    carry = np.asarray(np.linalg.inv(identity - scaled + scaled @ scaled / 2), float)
    return carry, carry @ (identity - scaled / 2) * durations[:, None, None]
