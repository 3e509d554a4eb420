"""From a relaxed day to one station's real runs, by dynamic programming over quarter hours."""

import numpy as np

from controllers.slp.patterns.linearised_model import LinearisedModel
from controllers.slp.patterns.relaxation import Relaxation, Relaxed
from controllers.slp.patterns.start_limit_tracker import StartLimitTracker
from controllers.slp.problem import SchedulingProblem
from controllers.slp.schedule import Schedule, Track
from controllers.slp.snapshots import transitions
from domain.arrays import Floats, Ints
from domain.clock import HOUR

_TICK = 900  # s
_BINS = 24  # across a tank's range


def round_stations(relaxation: Relaxation, order: list[int], beam: int, leeway: float) -> Schedule:
    """Round one station at a time, and let those still relaxed make up for it."""
    outline = relaxation.outline
    task, tracks = outline.trial.task, list(outline.trial.schedule.tracks)
    ticks = _ticks(task)
    slots = task.slot(ticks[:-1])
    chosen: dict[int, Ints] = {}
    levels = outline.trial.schedule.start_levels
    for number in order:
        relaxed = relaxation.solve()
        if task.problem.end.rule == "periodic":
            levels = task.stores.to_levels(relaxed.stores[0])
        relaxation.hold_start()
        modes = chosen[number] = _Rounding(relaxation, relaxed, number, chosen, ticks, leeway).best_modes(beam)
        station = outline.stations[number]
        spent = np.zeros((len(outline.durations), len(station.modes)))
        np.add.at(spent, (slots, modes), np.diff(ticks))
        relaxation.fix(number, spent / outline.durations[:, None])
        for k, values in zip(station.actuators, station.modes[modes].T, strict=True):
            tracks[k] = Track.of(ticks[:-1], values, task.horizon)
    return Schedule(tuple(tracks), levels)


def authority(outline: LinearisedModel, station: int) -> Floats:
    """How fast a station can move each store, in metres a second."""
    return np.median(np.ptp(outline.modes[station].rates, axis=1), axis=0)


def _ticks(task: SchedulingProblem) -> Ints:
    counts = np.ceil(np.diff(task.edges) / _TICK).astype(int)
    parts = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(task.edges, task.edges[1:], counts, strict=False)]
    return np.round(np.concatenate([*parts, [task.horizon]])).astype(np.int64)


class _Rounding:
    """Scores a sequence of modes by what it adds to the relaxed optimum.

    That is the modes' regrets, the price of leaving a binding limit slack, and a penalty for breaking one. The last
    two begin only past a tolerance, since the descent will move each switch off the quarter hour.
    """

    def __init__(
        self, relaxation: Relaxation, relaxed: Relaxed, number: int, chosen: dict[int, Ints], ticks: Ints, leeway: float
    ) -> None:
        outline = relaxation.outline
        self.task = task = outline.trial.task
        self.station, self.modes, self.ticks = outline.stations[number], outline.modes[number], ticks
        self.slots = slots = task.slot(ticks[:-1])
        self.lengths = lengths = np.diff(ticks).astype(float)
        stores = task.stores

        own = authority(outline, number)
        waiting = sum(
            (authority(outline, n) for n in range(len(outline.stations)) if n != number and n not in chosen), 0 * own
        )
        carry, drive = transitions(outline.rates[slots], lengths)
        last = ticks[1:] == task.edges[slots + 1]
        carry[last], drive[last] = outline.triggers.carry @ carry[last], outline.triggers.carry @ drive[last]
        hourly = np.abs(transitions(outline.rates.mean(axis=0)[None], np.array([3.0 * HOUR]))[1][0]) / (3 * HOUR)
        own, waiting = hourly @ own, hourly @ waiting
        self.felt = felt = np.flatnonzero(own * stores.areas >= 0.02 * (own * stores.areas).max(initial=0))
        say = (own / (own + waiting + 1e-12))[felt]

        def pushes(station: int) -> Floats:
            rates = outline.modes[station].rates
            beyond = rates - np.einsum("km,kms->ks", relaxed.shares[station], rates)[:, None]
            return beyond[slots] @ drive.transpose(0, 2, 1)

        # A full tank forgets: it takes what it needs, whatever this station does.
        remembers = (relaxed.spilled[slots] <= 1e-6)[:, felt]
        self.pushes = pushes(number)[:, :, felt] * remembers[:, None]
        self.carry = (carry[:, felt][:, :, felt] * remembers[:, :, None]).transpose(0, 2, 1)
        self.regrets = (
            relaxed.regrets[number][slots].clip(-np.inf if self.station.tank is None else 0) * lengths[:, None]
        )
        through = ((ticks[1:] - task.edges[slots]) / outline.durations[slots])[:, None]
        path = relaxed.stores[slots] * (1 - through) + relaxed.stores[slots + 1] * through
        self.tolerance = (
            leeway * np.minimum(own * _TICK / 2, stores.ranges / 4)[felt] + (1 - say) * stores.ranges[felt] / 8
        )
        self.above_floor = (path - outline.floors[slots])[:, felt].clip(None, 1e3)
        self.below_ceiling = (stores.ceilings - path)[:, felt].clip(None, 1e3)
        self.level_penalties = relaxation.penalties.stores[felt] * lengths[:, None] / HOUR * 2
        self.level_prices = (relaxed.level_prices[slots] * (through == 1))[:, felt] * say
        self.stray_costs = 0.1 * stores.worth[felt]

        rows = stores.end_rows[:, felt]
        self.end_rows = rows.T
        self.end_slack = stores.end_rows @ relaxed.stores[-1] - stores.end_targets - stores.periodic @ relaxed.stores[0]
        self.end_tolerance = rows @ self.tolerance
        self.end_prices = relaxed.end_prices * (rows @ say)
        self.end_penalties = np.where(stores.end_prices > 0, stores.end_prices, 2 * relaxation.penalties.stores)
        self.end_penalties = np.maximum(self.end_penalties - relaxed.end_prices, 0)

        changes = path - (outline.stores[slots] * (1 - through) + outline.stores[slots + 1] * through)
        margins = outline.margins[slots] + np.einsum("tgs,ts->tg", outline.margin_slopes[slots], changes)
        for other, modes in enumerate(outline.modes):
            if other in chosen:
                margins += modes.margins[slots, chosen[other]]
            elif other != number:
                margins += np.einsum("km,kmg->kg", relaxed.shares[other], modes.margins)[slots]
        self.margins = margins[:, None] + self.modes.margins[slots]
        self.margin_slopes = outline.margin_slopes[slots][:, :, felt]
        self.gauge_penalties = relaxation.gauge_penalties[slots] * lengths[:, None] * 2
        self.gauge_prices = (
            (relaxed.gauge_prices / outline.durations[:, None])[slots] * lengths[:, None] * (not waiting.any())
        )
        self.bins = self._bins(stores.ranges[felt])

    def best_modes(self, beam: int) -> Ints:
        task, duty = self.task, StartLimitTracker(self.task, self.station)
        switching = self._switching_costs()
        strays, scores, modes = np.zeros((1, len(self.felt))), np.zeros(1), np.array([-1])
        width = max(beam // len(self.station.modes), 30)
        history = []
        for tick, second in enumerate(self.ticks[:-1].tolist()):
            held = self.modes.allowed[self.slots[tick]]
            allowed = duty.allowed(second) & held & np.isfinite(switching[modes])
            # A hold outranks the limits on starts.
            parents, taken = np.nonzero(allowed if allowed.any() else np.broadcast_to(held, allowed.shape))
            after = (strays @ self.carry[tick])[parents] + self.pushes[tick][taken]
            totals = (
                scores[parents]
                + np.nan_to_num(switching[modes[parents], taken], posinf=0)
                + self._cost(tick, after, taken)
            )
            outlooks = totals + np.abs(after) @ self.stray_costs + task.switching_cost * duty.unevenness()[parents]
            used = duty.used(second, parents, taken)
            if second == self.ticks[-2]:
                totals += self._end_cost(after)
                kept = totals.argmin(keepdims=True)
            else:
                kept = self._survivors(outlooks, used, taken, after, width)
            strays, scores, modes = after[kept], totals[kept], taken[kept]
            duty.advance(second, parents[kept], modes)
            history.append((parents[kept], modes))
        sequence, place = [], 0
        for parents, modes in reversed(history):
            sequence.append(modes[place])
            place = parents[place]
        return np.array(sequence[::-1])

    def _cost(self, tick: int, strays: Floats, modes: Ints) -> Floats:
        above, below = self.above_floor[tick] + strays, self.below_ceiling[tick] - strays
        cost = (
            self.regrets[tick][modes]
            + np.maximum(-np.minimum(above, below) - self.tolerance, 0) @ self.level_penalties[tick]
        )
        if self.station.tank is not None and self.station.tank in self.felt:  # only a full tank is shut
            tank = np.searchsorted(self.felt, self.station.tank)
            room = below[:, tank] + self.pushes[tick][modes, tank] - self.tolerance[tank]
            cost += self.station.shut[modes] * np.maximum(room, 0) * self.level_penalties[tick][tank]
        if (prices := self.level_prices[tick]).any():
            cost += np.maximum(np.where(prices > 0, above, below) - self.tolerance, 0) @ np.abs(prices)
        slopes, margins = self.margin_slopes[tick], self.margins[tick]
        near = (margins.min(axis=0) < np.abs(slopes) @ np.abs(strays).max(axis=0)) | (self.gauge_prices[tick] > 0)
        if near.any():
            reached = margins[:, near][modes] + strays @ slopes[near].T
            deficits = np.maximum(-reached - np.abs(slopes[near]) @ self.tolerance / 2, 0)
            # A fault that no mode avoids must not hide one that some mode does.
            cost += (np.minimum(deficits, 0.3) * 3 + deficits) @ self.gauge_penalties[tick][near]
            cost += reached @ self.gauge_prices[tick][near]
        return cost

    def _end_cost(self, strays: Floats) -> Floats:
        slack = self.end_slack + strays @ self.end_rows
        short, spare = np.maximum(-slack - self.end_tolerance, 0), np.maximum(slack - self.end_tolerance, 0)
        return short @ self.end_penalties + spare @ self.end_prices

    def _survivors(self, outlooks: Floats, used: Ints, modes: Ints, strays: Floats, width: int) -> Ints:
        """The best of each kind of schedule; and of those, the best few for each count of switches used."""
        cells = np.round(strays @ self.bins).astype(np.int64).clip(-500, 499) @ (1000 ** np.arange(self.bins.shape[1]))
        order = outlooks.argsort()
        kinds = ((used * len(self.station.modes) + modes) * 2_000_000 + cells)[order]
        best = order[np.sort(np.unique(kinds, return_index=True)[1])]
        if len(best) <= width:
            return best
        by_use = best[used[best].argsort(kind="stable")]
        ranks = np.arange(len(best)) - np.searchsorted(used[by_use], used[by_use])
        return by_use[ranks.argsort(kind="stable")[:width]]

    def _bins(self, ranges: Floats) -> Floats:
        """Turns strays into cells, along the one or two directions in which the station moves the stores."""
        if not len(ranges):
            return np.zeros((0, 1))
        spread = (self.pushes - self.pushes.mean(axis=1, keepdims=True)).reshape(-1, len(ranges)) / ranges
        _, strengths, directions = np.linalg.svd(spread, full_matrices=False)
        directions = directions[:2][strengths[:2] >= 0.25 * strengths[0]]
        widths = np.clip(np.abs(spread @ directions.T).mean(axis=0), 0.3 / _BINS, 1 / _BINS)
        return (directions / ranges / widths[:, None]).T

    def _switching_costs(self) -> Floats:
        """From each mode, or in the last row from what runs now, to each. Infinite past an actuator's travel."""
        task, modes = self.task, self.station.modes
        costs = np.zeros((len(modes) + 1, len(modes)))
        for column, k in zip(modes.T, self.station.actuators, strict=True):
            costs[:-1] += task.switching_cost * (column[:, None] != column)
            if (was := task.was_running(k)) is not None:
                costs[-1] += task.switching_cost * ((column > -np.inf) != was)
            if (travel := task.actuators[k].max_travel) is not None:
                numbers = np.where(np.isfinite(column), column, np.nan)
                costs[:-1][np.abs(numbers[:, None] - numbers) > travel] = np.inf
        return costs
