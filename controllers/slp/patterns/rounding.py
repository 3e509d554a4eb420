"""Rounds a relaxed solution to real runs, one group at a time, by a beam search over quarter hours."""

import numpy as np

from controllers.slp.patterns.linearised_model import LinearisedModel
from controllers.slp.patterns.relaxation import Relaxation, RelaxedSolution
from controllers.slp.patterns.rule_tracker import RuleTracker
from controllers.slp.patterns.start_limit_tracker import StartLimitTracker
from controllers.slp.schedule import Schedule, Track
from controllers.slp.snapshots import transitions
from domain.arrays import Floats, Ints
from domain.clock import HOUR

_TICK = 900  # s
_BINS = 24  # across a tank's range
_MIN_EFFECT = 0.02  # of a group's largest flow to any store
_NO_SPILL = 1e-6  # m
_MAX_ROOM = 1e3  # m
_DEVIATION_COST = 0.1  # of the water's worth, in ranking partial schedules
_MIN_BEAM_WIDTH = 30  # partial schedules
_MIN_SINGULAR_RATIO = 0.25  # of the second singular value to the first
_SPREADING_TIME = 3.0 * HOUR
_CELLS = 1000  # along each direction


def round_groups(relaxation: Relaxation, order: list[int], beam: int, tolerance_factor: float) -> Schedule:
    """Round one group at a time, solving the relaxation again so that the rest make up for it.

    Parameters
    ----------
    relaxation
        The relaxation. Each group's shares are fixed in it once they are rounded.
    order
        The groups' numbers, in the order in which to round them.
    beam
        The number of partial schedules to keep at each tick, times the group's number of modes.
    tolerance_factor
        Scales how far a store may pass a limit unpenalised. At 1, that is about what the group moves it in half a
        tick.

    Returns
    -------
    Schedule
        The model's trial, with new tracks for the rounded groups.
    """
    model = relaxation.model
    scheduling, tracks = model.trial.scheduling, list(model.trial.schedule.tracks)
    ticks = scheduling.ticks
    slots = scheduling.slot(ticks[:-1])
    chosen: dict[int, Ints] = {}
    levels = model.trial.schedule.start_levels
    relaxation.shared.choose_peaks()
    for number in order:
        relaxed = relaxation.solve()
        if scheduling.problem.end.rule == "periodic":
            levels = scheduling.storage.to_levels(relaxed.stores[0])
        relaxation.hold_start()
        rules = None
        if relaxation.shared.limits or scheduling.problem.limits.rules:
            unsettled = {scheduling.links[k] for n in order if n not in chosen for k in model.groups[n].actuators}
            settled = Schedule(tuple(tracks), levels), {*scheduling.links} - unsettled
            rules = RuleTracker(model, relaxation.shared.excesses(number, relaxed.shares), number, settled)
        search = _BeamSearch(relaxation, relaxed, number, chosen, ticks, tolerance_factor)
        modes = chosen[number] = search.best_modes(beam, rules)
        relaxation.shared.take(number, modes)
        group = model.groups[number]
        spent = np.zeros((len(model.durations), len(group.modes)))
        np.add.at(spent, (slots, modes), np.diff(ticks))
        relaxation.fix(number, spent / model.durations[:, None])
        for k, values in zip(group.actuators, group.modes[modes].T, strict=True):
            tracks[k] = Track.of(ticks[:-1], values, scheduling.horizon)
    return Schedule(tuple(tracks), levels)


def authority(model: LinearisedModel, group: int) -> Floats:
    """Compute how fast a group can move each store: the median over the slots of the range of its modes' rates.

    Parameters
    ----------
    model
        The linearised network.
    group
        The group's number in the model.

    Returns
    -------
    ndarray, shape (stores,)
        Rates, in m/s.
    """
    ranges, storage = np.ptp(model.modes[group].rates, axis=1), model.trial.scheduling.storage
    if storage.tallies.stores:
        return np.nanmedian(np.where(storage.counting(model.trial.scheduling.edges[:-1]), ranges, np.nan), axis=0)
    return np.median(ranges, axis=0)


class _BeamSearch:
    """Scores a sequence of modes by what it adds to the relaxed optimum.

    That is the modes' reduced costs, the price of leaving a binding limit slack, and a penalty for violating one. The
    last two begin only past a tolerance, since the descent will move each switch off the quarter hour.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        relaxed: RelaxedSolution,
        number: int,
        chosen: dict[int, Ints],
        ticks: Ints,
        tolerance_factor: float,
    ) -> None:
        model = relaxation.model
        self.scheduling = scheduling = model.trial.scheduling
        self.group, self.modes, self.ticks = model.groups[number], model.modes[number], ticks
        self.slots = slots = scheduling.slot(ticks[:-1])
        self.lengths = lengths = np.diff(ticks).astype(float)
        storage = scheduling.storage

        own = authority(model, number)
        unrounded = sum(
            (authority(model, n) for n in range(len(model.groups)) if n != number and n not in chosen), 0 * own
        )
        transition, input_matrix = transitions(model.rates[slots], lengths)
        last = ticks[1:] == scheduling.edges[slots + 1]
        transition[last], input_matrix[last] = (
            model.triggers.transition @ transition[last],
            model.triggers.transition @ input_matrix[last],
        )
        # Connected tanks share what one of them is given, so a group's authority is spread as it is over some hours.
        _, mean_input = transitions(model.rates.mean(axis=0)[None], np.array([_SPREADING_TIME]))
        spreading = np.abs(mean_input[0]) / _SPREADING_TIME
        own, unrounded = spreading @ own, spreading @ unrounded
        self.affected = affected = np.flatnonzero(
            own * storage.areas >= _MIN_EFFECT * (own * storage.areas).max(initial=0)
        )
        influence = (own / (own + unrounded + 1e-12))[affected]

        def increments(group: int) -> Floats:
            rates = model.modes[group].rates
            beyond = rates - np.einsum("km,kms->ks", relaxed.shares[group], rates)[:, None]
            return beyond[slots] @ input_matrix.transpose(0, 2, 1)

        # A full tank carries no deviation forward: it takes what it needs, whatever this group does.
        unsaturated = (relaxed.spilled[slots] <= _NO_SPILL)[:, affected]
        self.increments = increments(number)[:, :, affected] * unsaturated[:, None]
        among_affected = transition[:, affected][:, :, affected]
        self.transition = (among_affected * unsaturated[:, :, None]).transpose(0, 2, 1)  # multiplies rows of deviations
        self.reduced_costs = (
            relaxed.reduced_costs[number][slots].clip(-np.inf if self.group.tank is None else 0) * lengths[:, None]
        )
        slot_fraction = ((ticks[1:] - scheduling.edges[slots]) / model.durations[slots])[:, None]
        path = relaxed.stores[slots] * (1 - slot_fraction) + relaxed.stores[slots + 1] * slot_fraction
        self.tolerance = (
            tolerance_factor * np.minimum(own * _TICK / 2, storage.ranges / 4)[affected]
            + (1 - influence) * storage.ranges[affected] / 8
        )
        self.above_floor = (path - scheduling.level_windows.floors(model.floors[slots], ticks[1:]))[:, affected].clip(
            None, _MAX_ROOM
        )
        self.below_ceiling = (scheduling.level_windows.ceilings(storage.ceilings, ticks[1:]) - path)[:, affected].clip(
            None, _MAX_ROOM
        )
        self.level_penalties = relaxation.penalties.stores[affected] * lengths[:, None] / HOUR * 2
        self.level_duals = (relaxed.level_duals[slots] * (slot_fraction == 1))[:, affected] * influence
        self.deviation_costs = _DEVIATION_COST * storage.worth[affected]

        rows = storage.end_rows[:, affected]
        self.end_rows = rows.T
        self.end_slack = (
            storage.end_rows @ relaxed.stores[-1] - storage.end_targets - storage.periodic @ relaxed.stores[0]
        )
        self.end_tolerance = rows @ self.tolerance
        self.end_prices = relaxed.end_prices * (rows @ influence)
        self.end_penalties = np.where(storage.end_prices > 0, storage.end_prices, 2 * relaxation.penalties.stores)
        self.end_penalties = np.maximum(self.end_penalties - relaxed.end_prices, 0)

        changes = path - (model.stores[slots] * (1 - slot_fraction) + model.stores[slots + 1] * slot_fraction)
        margins = model.margins[slots] + np.einsum("tgs,ts->tg", model.margin_slopes[slots], changes)
        for other, modes in enumerate(model.modes):
            if other in chosen:
                margins += modes.margins[slots, chosen[other]]
            elif other != number:
                margins += np.einsum("km,kmg->kg", relaxed.shares[other], modes.margins)[slots]
        self.margins = margins[:, None] + self.modes.margins[slots]
        self.margin_slopes = model.margin_slopes[slots][:, :, affected]
        self.constraint_penalties = relaxation.constraint_penalties[slots] * lengths[:, None] * 2
        self.constraint_duals = (
            (relaxed.constraint_duals / model.durations[:, None])[slots] * lengths[:, None] * (not unrounded.any())
        )
        self.bins = self._bins(storage.ranges[affected])

    def best_modes(self, beam: int, rules: RuleTracker | None) -> Ints:
        """Find the mode in each tick, (ticks,), by dynamic programming over a beam of partial schedules.

        The state of a partial schedule is its mode, its use of starts, and the deviation in m of each affected store
        from the relaxed solution.
        """
        scheduling, tracker = self.scheduling, StartLimitTracker(self.scheduling, self.group)
        switching = self._switching_costs()
        reachable, switching = np.isfinite(switching), np.nan_to_num(switching, posinf=0)
        deviations, scores, modes = np.zeros((1, len(self.affected))), np.zeros(1), np.array([-1])
        width = max(beam // len(self.group.modes), _MIN_BEAM_WIDTH)
        history = []
        for tick, second in enumerate(self.ticks[:-1].tolist()):
            held = self.modes.allowed[self.slots[tick]]
            allowed = tracker.allowed(second) & held & reachable[modes]
            if rules:
                allowed = rules.allowed(second, self.slots[tick], modes, allowed)
            # A hold outranks the limits on starts.
            parents, taken = np.nonzero(allowed if allowed.any() else np.broadcast_to(held, allowed.shape))
            after = (deviations @ self.transition[tick])[parents] + self.increments[tick][taken]
            totals = scores[parents] + switching[modes[parents], taken] + self._cost(tick, after, taken)
            used = tracker.used(second, parents, taken)
            if rules:
                totals += rules.cost(tick, parents, taken)
                used += rules.used(parents, modes[parents], taken)
            estimates = (
                totals
                + np.abs(after) @ self.deviation_costs
                + scheduling.switching_cost * tracker.unevenness()[parents]
            )
            if second == self.ticks[-2]:
                totals += self._end_cost(after)
                kept = totals.argmin(keepdims=True)
            else:
                kept = self._survivors(estimates, used, taken, after, width)
            if rules:
                rules.advance(tick, second, parents[kept], modes[parents[kept]], taken[kept])
            deviations, scores, modes = after[kept], totals[kept], taken[kept]
            tracker.advance(second, parents[kept], modes)
            history.append((parents[kept], modes))
        sequence, place = [], 0
        for parents, modes in reversed(history):
            sequence.append(modes[place])
            place = parents[place]
        return np.array(sequence[::-1])

    def _cost(self, tick: int, deviations: Floats, modes: Ints) -> Floats:
        """Each candidate's stage cost, from its mode and its `deviations` (candidates, affected stores) in m."""
        above, below = self.above_floor[tick] + deviations, self.below_ceiling[tick] - deviations
        cost = (
            self.reduced_costs[tick][modes]
            + np.maximum(-np.minimum(above, below) - self.tolerance, 0) @ self.level_penalties[tick]
        )
        if self.group.tank is not None and self.group.tank in self.affected:  # only a full tank is shut
            tank = np.searchsorted(self.affected, self.group.tank)
            room = below[:, tank] + self.increments[tick][modes, tank] - self.tolerance[tank]
            cost += self.group.shut[modes] * np.maximum(room, 0) * self.level_penalties[tick][tank]
        if (prices := self.level_duals[tick]).any():
            cost += np.maximum(np.where(prices > 0, above, below) - self.tolerance, 0) @ np.abs(prices)
        slopes, margins = self.margin_slopes[tick], self.margins[tick]
        near = (margins.min(axis=0) < np.abs(slopes) @ np.abs(deviations).max(axis=0)) | (
            self.constraint_duals[tick] > 0
        )
        if near.any():
            reached = margins[:, near][modes] + deviations @ slopes[near].T
            deficits = np.maximum(-reached - np.abs(slopes[near]) @ self.tolerance / 2, 0)
            # A violation that no mode avoids must not hide one that some mode does.
            cost += (np.minimum(deficits, 0.3) * 3 + deficits) @ self.constraint_penalties[tick][near]
            cost += reached @ self.constraint_duals[tick][near]
        return cost

    def _end_cost(self, deviations: Floats) -> Floats:
        slack = self.end_slack + deviations @ self.end_rows
        short, spare = np.maximum(-slack - self.end_tolerance, 0), np.maximum(slack - self.end_tolerance, 0)
        return short @ self.end_penalties + spare @ self.end_prices

    def _survivors(self, estimates: Floats, used: Ints, modes: Ints, deviations: Floats, width: int) -> Ints:
        """The best of each kind of schedule; and of those, the best few for each count of switches used."""
        # The cell's one or two coordinates, the mode and the switches used are packed into one integer.
        coordinates = np.round(deviations @ self.bins).astype(np.int64).clip(-_CELLS // 2, _CELLS // 2 - 1)
        cells = coordinates @ (_CELLS ** np.arange(self.bins.shape[1]))
        order = estimates.argsort()
        kinds = ((used * len(self.group.modes) + modes) * 2 * _CELLS**2 + cells)[order]
        best = order[np.sort(np.unique(kinds, return_index=True)[1])]
        if len(best) <= width:
            return best
        by_use = best[used[best].argsort(kind="stable")]
        ranks = np.arange(len(best)) - np.searchsorted(used[by_use], used[by_use])
        return by_use[ranks.argsort(kind="stable")[:width]]

    def _bins(self, ranges: Floats) -> Floats:
        """Turns deviations into cells, along the one or two directions in which the group moves the stores."""
        if not len(ranges):
            return np.zeros((0, 1))
        spread = (self.increments - self.increments.mean(axis=1, keepdims=True)).reshape(-1, len(ranges)) / ranges
        _, strengths, directions = np.linalg.svd(spread, full_matrices=False)
        directions = directions[:2][strengths[:2] >= _MIN_SINGULAR_RATIO * strengths[0]]
        widths = np.clip(np.abs(spread @ directions.T).mean(axis=0), 0.3 / _BINS, 1 / _BINS)
        return (directions / ranges / widths[:, None]).T

    def _switching_costs(self) -> Floats:
        """From each mode, or in the last row from what runs now, to each. Infinite past an actuator's travel."""
        scheduling, modes = self.scheduling, self.group.modes
        costs = np.zeros((len(modes) + 1, len(modes)))
        for column, k in zip(modes.T, self.group.actuators, strict=True):
            costs[:-1] += scheduling.switching_cost * (column[:, None] != column)
            if (was := scheduling.was_running(k)) is not None:
                costs[-1] += scheduling.switching_cost * ((column > -np.inf) != was)
            if (travel := scheduling.actuators[k].max_travel) is not None:
                numbers = np.where(np.isfinite(column), column, np.nan)
                costs[:-1][np.abs(numbers[:, None] - numbers) > travel] = np.inf
        return costs
