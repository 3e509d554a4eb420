"""Snapshots along a trial: what other settings would do there, and the slopes around it."""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from controllers.slp.path_constraints import MIN_MARGIN
from controllers.slp.problem import FULL_TOLERANCE, SchedulingProblem
from controllers.slp.schedule import decode
from controllers.slp.trial import Trial
from domain.actuator import Setting
from domain.arrays import Bools, Floats
from hydraulics.model import LinkState, Snapshot
from hydraulics.network import LinkKind
from hydraulics.project import HydraulicsError
from hydraulics.simulator import VERIFY_STEP

_TOP_CLEARANCE = 0.01  # m
_STALE_LEVEL, _QUICK_STALE_LEVEL = 0.15, 0.5  # m
_NEARBY_LEVEL = 0.1  # m
_LEVELS_A_SLOT = 6
_MAX_CACHED_POINTS, _MAX_CACHED_MARGINS = 8000, 4_000_000
_ROUGH_LEVEL, _ROUGH_HOURS = 1.5, 3  # m, and the hours that share one set of slopes
_SMALL_NETWORK = 300  # nodes
_MAX_CACHED = 2000  # sets of slopes
_STALE_SETTING = 0.002  # of its span
_MAX_POWER = 1e6  # kW


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """What the network does at one instant."""

    rates: Floats  # of the stores
    power: Floats  # kW by pump
    water_cost: float  # per second
    margins: np.ndarray
    converged: bool = True  # or else EPANET did not converge, and the rest means nothing


@dataclass(frozen=True, eq=False)
class OperatingPointSlopes:
    """An `OperatingPoint` and its derivatives: a column for each store (per m), then for each adjustable actuator."""

    levels: Floats
    values: Floats
    # each adjustable actuator's setting or, where that is out of reach, the most that it achieves
    effective_settings: Floats
    base: OperatingPoint
    rates: Floats
    power: Floats
    water_cost: Floats
    margins: Floats


class TrialSnapshots:
    """Solves and linearises the network at single instants of a trial, and caches the slopes."""

    def __init__(self, scheduling: SchedulingProblem) -> None:
        self.scheduling = scheduling
        self._known: dict[tuple[int, bytes], OperatingPointSlopes] = {}
        self._points: dict[tuple[object, ...], OperatingPoint] = {}
        self._most_points = min(_MAX_CACHED_MARGINS // scheduling.constraints.count, _MAX_CACHED_POINTS)
        self._levels_read: defaultdict[int, deque[Floats]] = defaultdict(lambda: deque(maxlen=_LEVELS_A_SLOT))
        self._large = scheduling.simulators.size > _SMALL_NETWORK
        self._has_two_pipes = np.bincount(scheduling.network.link_ends.ravel())[scheduling.network.tank_nodes] > 1
        self._spans = np.array(
            [scheduling.actuators[k].high - scheduling.actuators[k].low for k in scheduling.adjustable]
        )

    @property
    def _rough(self) -> bool:
        """A quick search takes only a few steps from each pattern, and rougher slopes serve for those."""
        return self._large and not (self.scheduling.thorough or self.scheduling.adjustable)

    def read(self, trial: Trial, second: int, values: Floats, levels: Floats) -> OperatingPoint:
        """Solve the steady hydraulics at one instant: Korotaj and Vašak (2025), equation 35.

        Parameters
        ----------
        trial
            Gives the settings of the links that the file controls.
        second
            The time, in s from the start of the plan.
        values : ndarray, shape (actuators,)
            The encoded settings.
        levels : ndarray, shape (tanks,)
            The tank levels, in m.

        Returns
        -------
        OperatingPoint
            The stores' rates in m/s, the power in kW, the water's cost per second and the margins in m. Where
            EPANET fails, they are the trial's own, with every constraint broken.
        """
        scheduling = self.scheduling
        factors = scheduling.factors(second)
        key = (
            scheduling.network.pattern_period(scheduling.problem.state.model_second + second),
            None if factors is None else factors.tobytes(),
            values.tobytes(),
            levels.tobytes(),
            scheduling.constraints.power_cap,
            id(scheduling.simulators.bottomless),  # which is opened again when a tank is found to spill
            *trial.file_settings(second).items(),
        )
        if known := self._points.get(key):
            return known
        if len(self._points) > self._most_points:
            self._points.clear()
        try:
            point = self._points[key] = self._operating_point(self._snapshot(trial, second, values, levels)[0])
            return point
        except HydraulicsError:
            step = int(trial.step_at(second))
            broken = np.full_like(trial.margins[step], MIN_MARGIN)
            return OperatingPoint(trial.rates[step], trial.power[step], trial.water_costs[step], broken, False)

    def read_saturated(
        self, trial: Trial, second: int, values: Floats, levels: Floats, saturated: Bools
    ) -> OperatingPoint:
        """Like `read`, with the tanks in `saturated` (tanks,) full.

        EPANET opens and shuts a full tank's inlet by turns, so that it stays full. The result is the time average of
        the two states, with the lesser of their margins.
        """
        if not saturated.any():
            return self.read(trial, second, values, levels)
        full = self.scheduling.storage.full
        shut = self.read(trial, second, values, np.where(saturated, full, levels))
        rates, power, water_cost, margins = shut.rates, shut.power, shut.water_cost, shut.margins
        for tank in np.flatnonzero(saturated & (shut.rates[: len(full)] < -1e-9)):
            if not self._has_two_pipes[tank]:
                continue
            dipped = np.where(saturated, full, levels) - _TOP_CLEARANCE * (np.arange(len(full)) == tank)
            filling = self.read(trial, second, values, dipped)
            if filling.converged and filling.rates[tank] > shut.rates[tank] + 1e-9:
                share = min(shut.rates[tank] / (shut.rates[tank] - filling.rates[tank]), 1.0)
                rates, power = (
                    rates + share * (filling.rates - shut.rates),
                    power + share * (filling.power - shut.power),
                )
                water_cost += share * (filling.water_cost - shut.water_cost)
                margins = np.minimum(margins, filling.margins)
        return OperatingPoint(rates, power, water_cost, margins, shut.converged)

    def nearby_levels(self, trial: Trial, second: int) -> Floats:
        """The trial's levels or, in a quick search, others near them at which `read` may have the answer already."""
        scheduling, levels = self.scheduling, trial.levels_at(second)
        if scheduling.thorough or trial.step == VERIFY_STEP:
            return levels
        earlier, top = self._levels_read[int(scheduling.slot(second))], scheduling.storage.full - FULL_TOLERANCE
        for other in earlier:
            if np.abs(other - levels).max(initial=0) <= _NEARBY_LEVEL and ((other >= top) == (levels >= top)).all():
                return other
        earlier.appendleft(levels)
        return levels

    def inner_levels(self, trial: Trial, second: int) -> Floats:
        """The trial's levels, moved off each tank's top and floor, where EPANET would shut its pipes."""
        storage = self.scheduling.storage
        clearance = np.minimum(_TOP_CLEARANCE, (storage.full - storage.empty) / 2)
        return trial.levels_at(second).clip(storage.empty + clearance, storage.full - clearance)

    def slopes(self, trial: Trial, second: int, values: Floats) -> OperatingPointSlopes:
        """Like `fresh_slopes`, but from the cache if it has a state in the same hour that is near enough."""
        scheduling, hour, key_settings = (
            self.scheduling,
            int(np.searchsorted(self.scheduling.hours, second, "right")),
            values,
        )
        if self._rough:
            hour = min((hour - 1) // _ROUGH_HOURS * _ROUGH_HOURS + 1 + _ROUGH_HOURS // 2, len(scheduling.hours) - 1)
        if self._large:  # which pumps run changes the slopes too little to pay for a factorisation each time
            second, key_settings = int(scheduling.hours[hour - 1 : hour + 1].mean()), values[scheduling.adjustable]
        levels = self.inner_levels(trial, second)
        key = hour, np.where(np.isinf(key_settings), key_settings, 0).tobytes()
        known = self._known.get(key)
        if known is None or not self._near(known, levels, values):
            if len(self._known) > _MAX_CACHED:
                self._known.clear()
            known = self._known[key] = self.fresh_slopes(trial, second, values)
        return known

    def fresh_slopes(self, trial: Trial, second: int, values: Floats) -> OperatingPointSlopes:
        """Linearise the network at one instant, from its Jacobian.

        Parameters
        ----------
        trial
            Gives the tank levels, and the settings of the links that the file controls.
        second
            The time, in s from the start of the plan.
        values : ndarray, shape (actuators,)
            The encoded settings.

        Returns
        -------
        OperatingPointSlopes
            Its `rates` are K_x and K_u, side by side, of Korotaj and Vašak (2025), equation 71.
        """
        scheduling, storage, levels = self.scheduling, self.scheduling.storage, self.inner_levels(trial, second)
        snapshot, settings = self._snapshot(trial, second, values, levels)
        found = scheduling.simulators.jacobian.at(
            snapshot, settings, [scheduling.links[k] for k in scheduling.adjustable]
        )
        per_store = storage.level_slopes(levels)
        rates = storage.rates(found.tank_inflows, found.source_flows, found.leakage)
        if storage.tallies.stores:
            rates = np.concatenate([rates, storage.tallies.rates(snapshot, found)])

        def columns(by_level: Floats) -> Floats:
            by_level = _finite(by_level)
            supply = np.zeros((*by_level.shape[:-1], storage.count - storage.tanks))
            parts = by_level[..., : storage.tanks] * per_store, supply, by_level[..., storage.tanks :]
            return np.concatenate(parts, axis=-1)

        return OperatingPointSlopes(
            levels=levels,
            values=values,
            effective_settings=np.array(
                [self._effective_setting(snapshot, k, values[k]) for k in scheduling.adjustable]
            ),
            base=self._operating_point(snapshot),
            rates=columns(rates),
            power=columns(found.pump_power),
            water_cost=columns(scheduling.water_cost(found.source_flows, found.leakage)),
            margins=columns(scheduling.constraints.slopes(found)),
        )

    def _effective_setting(self, snapshot: Snapshot, actuator: int, value: float) -> float:
        network, kind = self.scheduling.network, self.scheduling.actuators[actuator].kind
        link = network.link_index[self.scheduling.links[actuator]]
        inlet, outlet = network.link_ends[link]
        if int(snapshot.states[link]) <= LinkState.CLOSED:
            return value
        if kind == "flow":
            return min(value, snapshot.flows[link])
        if kind == "head":
            return min(value, snapshot.heads[outlet] - snapshot.heads[inlet])
        if network.kind_of(self.scheduling.links[actuator]) == LinkKind.PRV:
            return min(value, snapshot.pressures[outlet])
        return (
            max(value, snapshot.pressures[inlet])
            if network.kind_of(self.scheduling.links[actuator]) == LinkKind.PSV
            else value
        )

    def _near(self, known: OperatingPointSlopes, levels: Floats, values: Floats) -> bool:
        stale = _STALE_LEVEL if self.scheduling.thorough else _QUICK_STALE_LEVEL
        tolerance = _ROUGH_LEVEL if self._rough else 2 * stale if self._large else stale
        if np.abs(known.levels - levels).max(initial=0) > tolerance:
            return False
        if not self.scheduling.adjustable:
            return True
        then, now = (_finite(v[self.scheduling.adjustable]) for v in (known.values, values))
        return bool((np.abs(then - now) <= _STALE_SETTING * self._spans).all())

    def _snapshot(
        self, trial: Trial, second: int, values: Floats, levels: Floats
    ) -> tuple[Snapshot, dict[str, Setting]]:
        scheduling = self.scheduling
        settings = {**scheduling.problem.state.settings, **trial.file_settings(second)}
        settings.update(zip(scheduling.links, map(decode, values.tolist()), strict=True))
        model_second = scheduling.problem.state.model_second + int(second)
        return scheduling.simulators.bottomless.snapshot(
            model_second, levels, settings, scheduling.factors(second)
        ), settings

    def _operating_point(self, snapshot: Snapshot) -> OperatingPoint:
        scheduling, network = self.scheduling, self.scheduling.network
        sources, leakage = -snapshot.outflows[network.source_nodes], float(snapshot.leakage.sum())
        margins = scheduling.constraints.of_snapshot(snapshot)
        converged = snapshot.balanced and bool(np.isfinite(snapshot.heads).all())
        rates = scheduling.storage.rates(snapshot.outflows[network.tank_nodes], sources, leakage)
        if scheduling.storage.tallies.stores:
            rates = np.concatenate([rates, scheduling.storage.tallies.rates(snapshot)])
        return OperatingPoint(
            rates=_finite(rates),
            power=scheduling.charged_power(
                np.minimum(np.maximum(_finite(snapshot.pump_power), 0), _MAX_POWER), snapshot.flows[network.pump_links]
            ),
            water_cost=float(scheduling.water_cost(np.maximum(sources, 0), leakage)),
            margins=margins,
            converged=converged,
        )


def _finite(values: Floats) -> Floats:
    """With zero for what is not finite. `np.nan_to_num` takes as long as a small network's snapshot."""
    return np.where(np.isfinite(values), values, 0.0)


def transitions(rates: Floats, durations: Floats) -> tuple[Floats, Floats]:
    """Discretise x' = A x + u with a zero-order hold: Korotaj and Vašak (2025), equations 72 to 74.

    The exponential is replaced by its (0, 2) Padé approximant, which stays stable for tanks that equalise in
    seconds. A may be singular.

    Parameters
    ----------
    rates : ndarray, shape (intervals, stores, stores)
        A in each interval, in 1/s.
    durations : ndarray, shape (intervals,)
        The intervals' lengths, in s.

    Returns
    -------
    transition : ndarray, shape (intervals, stores, stores)
        Takes x from the start of an interval to its end.
    input_matrix : ndarray, shape (intervals, stores, stores)
        Takes a constant u, in m/s, to the change in x that it causes. It is in s.
    """
    identity, scaled = np.eye(rates.shape[-1]), rates * durations[:, None, None]
    transition = np.asarray(np.linalg.inv(identity - scaled + scaled @ scaled / 2), float)
    return transition, transition @ (identity - scaled / 2) * durations[:, None, None]
