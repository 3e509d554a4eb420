"""The first-order sensitivities of a trial's stores, margins and cost to each move."""

from copy import copy

import numpy as np

from controllers.slp.descent.moves import find_pieces, find_shifts
from controllers.slp.descent.power_rows import mean_power_rows, within_peaks
from controllers.slp.level_triggers import find_triggers
from controllers.slp.schedule import Switch
from controllers.slp.snapshots import TrialSnapshots, transitions
from controllers.slp.tank_saturation import find_saturation
from controllers.slp.trial import Trial
from domain.arrays import Floats, Ints
from domain.clock import HOUR

_INACTIVE_GAP = 0.005  # of a setting's span
_MIN_REFUSED = 0.02  # m turned away, below which a tank counts as only touching its top
_MAX_CORRECTION = 1  # m, of a margin
_MIN_RATE = 1e-7  # m/s


class StepSensitivities:
    """The linearisation of a trial with respect to the variables of a descent step.

    The variables are the shifts in hours, then the pieces in their spans, then any starting stores in metres. Time
    is cut at `knots` into blocks in which nothing switches. The states are eliminated as in Korotaj and Vašak
    (2025), equations 75 and 81; the switch times are further variables.

    `fixed` and `following` have the shape (knots, stores, variables), in m for each unit of a variable. `fixed`
    gives the change in the stores at each knot's present second, and `following` at the second to which the knot's
    switch moves, where a level turns round. `costs` (variables,) is the gradient of the cost, and `margins` (blocks,
    constraints) is the least margin in each block, in m. For each demand charge and cap, `mean_power` (intervals,)
    is in kW, and `power_rows` (intervals, variables) is its gradient.

    Parameters
    ----------
    snapshots
        Solves the network at single instants.
    trial
        The replayed schedule around which to work.
    group_of : ndarray, shape (actuators,)
        The number of each actuator's group.
    """

    def __init__(self, snapshots: TrialSnapshots, trial: Trial, group_of: Ints) -> None:
        self.trial = trial
        scheduling, storage = trial.scheduling, trial.scheduling.storage
        self.shifts = [within_peaks(trial, shift) for shift in find_shifts(snapshots, trial, group_of)]
        self.pieces = find_pieces(scheduling, trial.schedule)
        self.spans = np.array(
            [scheduling.actuators[p.actuator].high - scheduling.actuators[p.actuator].low for p in self.pieces]
        )
        starts = storage.tanks if scheduling.problem.end.rule == "periodic" else 0
        self.size = len(self.shifts) + len(self.pieces) + starts
        self.start_columns = np.arange(self.size - starts, self.size)

        self.knots = knots = np.union1d(scheduling.edges, trial.schedule.change_seconds())
        self.stores, self.end_gaps = trial.stores_at(knots), trial.end_gaps
        middles = (knots[:-1] + knots[1:]) // 2
        settings = trial.schedule.at(middles)
        self.slopes = [snapshots.slopes(trial, *pair) for pair in zip(middles.tolist(), settings, strict=True)]
        # For each block and adjustable actuator, its piece's column and span; a span of 0 where it has none.
        self.piece_columns = np.zeros((len(middles), len(scheduling.adjustable)), int)
        self.piece_spans = np.zeros(self.piece_columns.shape)
        # A setting that is out of reach has no slope, so it must first be brought to where it begins to act.
        self.inactive_travel = np.zeros(len(self.pieces))
        effective_settings = np.array([slopes.effective_settings for slopes in self.slopes])
        for number, piece in enumerate(self.pieces):
            place = (
                slice(*np.searchsorted(knots, [piece.first, piece.last])),
                scheduling.adjustable.index(piece.actuator),
            )
            self.piece_columns[place], self.piece_spans[place] = len(self.shifts) + number, self.spans[number]
            gaps = (effective_settings[place] - piece.value) / self.spans[number]
            if (np.abs(gaps) > _INACTIVE_GAP).all():
                self.inactive_travel[number] = gaps[np.abs(gaps).argmin()]

        self.fixed = np.zeros((len(knots), storage.count, self.size))
        self.costs = np.zeros(self.size)
        self.costs[: len(self.shifts)] = [shift.cost * HOUR for shift in self.shifts]
        # a tank that fills goes on filling only while row >= bound
        self.saturation_rows: list[tuple[Floats, float]] = []
        self.dry_row = np.zeros((storage.count, self.size))  # the metres by which each tank is spared running dry
        self._propagate(middles)
        self.costs -= storage.end_values @ (self.fixed[-1] - self.fixed[0])
        self.following = self.fixed.copy()
        self._add_shifts_at_knots()
        self._find_tightest()
        self.mean_power, self.power_rows = trial.mean_power, self._power_rows()

    def margins_after(self, block: int, step: Floats, following: Floats) -> Floats:
        """Predict each path constraint's least margin in a block after a step.

        Parameters
        ----------
        block
            The block's number.
        step : ndarray, shape (variables,)
            The step.
        following : ndarray, shape (knots, stores)
            `self.following @ step`, in m.

        Returns
        -------
        ndarray, shape (constraints,)
            The margins, in m.
        """
        slopes, count = self.slopes[block].margins, self.trial.scheduling.storage.count
        early, late = following[block : block + 2] @ slopes[:, :count].T
        margins = self.margins[block] + np.where(self.falling[block], late, early)
        if self.pieces:
            margins += slopes[:, count:] @ (step[self.piece_columns[block]] * self.piece_spans[block])
        return margins

    def corrected(self, step: Floats, offsets: dict[Switch, int], candidate: Trial) -> "StepSensitivities":
        """Make a second-order correction: keep the slopes, and shift the constant terms to agree with a replayed step.

        Parameters
        ----------
        step : ndarray, shape (variables,)
            The step that was replayed.
        offsets
            The seconds by which it moved each switch.
        candidate
            Its replay.

        Returns
        -------
        StepSensitivities
            A copy with corrected stores, end gaps and margins.
        """
        corrected, storage = copy(self), self.trial.scheduling.storage
        errors = candidate.stores_at(self.knots) - self.stores - self.fixed @ step
        corrected.stores, corrected.end_gaps = self.stores + errors, self.end_gaps - storage.end_rows @ errors[-1]
        pairs = zip(candidate.mean_power, self.power_rows, strict=True)
        corrected.mean_power = [means - rows @ step for means, rows in pairs]
        later, sooner = self.knots.copy(), self.knots.copy()
        for (_, second), by in offsets.items():
            knot = np.searchsorted(self.knots, second)
            later[knot], sooner[knot] = max(later[knot], second + by), min(sooner[knot], second + by)
        corrected.margins, following = self.margins.copy(), self.following @ step
        for block in np.flatnonzero(later[:-1] < sooner[1:]).tolist():
            first, last = candidate.step_at(np.array([later[block], sooner[block + 1] - 1]))
            error = candidate.margins[first : last + 1].min(axis=0) - self.margins_after(block, step, following)
            corrected.margins[block] += error.clip(-_MAX_CORRECTION, _MAX_CORRECTION)
        return corrected

    def margin_row(self, block: int, constraint: int) -> Floats:
        """The gradient of one margin in one block: (variables,), in m for each unit of a variable."""
        slopes, count = self.slopes[block].margins[constraint], self.trial.scheduling.storage.count
        tightest_knot = block + 1 if self.falling[block, constraint] else block
        row = slopes[:count] @ self.following[tightest_knot]
        np.add.at(row, self.piece_columns[block], slopes[count:] * self.piece_spans[block])
        return row

    def _propagate(self, middles: Ints) -> None:
        """Fill `fixed` and `costs` by the forward recursion of Korotaj and Vašak (2025), equation 72.

        The cost is integrated by the trapezoidal rule. After each block come the jumps that level triggers, full
        tanks and empty tanks cause. `middles` (blocks,) holds the middle of each block, in s.
        """
        scheduling, count = self.trial.scheduling, self.trial.scheduling.storage.count
        durations = np.diff(self.knots).astype(float)
        rates = np.array([slopes.rates for slopes in self.slopes]) * scheduling.storage.counting(middles)[:, :, None]
        transition, input_matrix = transitions(rates[:, :, :count], durations)
        increments = input_matrix @ rates[:, :, count:] * self.piece_spans[:, None, :]
        slots, power = scheduling.slot(middles), self.trial.power[self.trial.step_at(middles)]
        prices = scheduling.prices[slots] - scheduling.power_costs.solar_discount(slots, power)
        saturation = find_saturation(self.trial, self.knots)
        saturated = self._refused_per_spell(saturation.refused)
        triggers = find_triggers(self.trial, self.knots)
        dry = np.maximum.reduceat(self.trial.dry, self.trial.step_at(self.knots[:-1]))
        self._at_knot: dict[int, list[int]] = {}
        for number, shift in enumerate(self.shifts):
            self._at_knot.setdefault(int(np.searchsorted(self.knots, shift.second)), []).append(number)

        change = self.fixed[0]
        change[np.arange(len(self.start_columns)), self.start_columns] = 1
        for block, slopes in enumerate(self.slopes):
            change = change.copy()
            for number in self._at_knot.get(block, ()):
                change[:, number] = self.shifts[number].rates * HOUR
            cost = (prices[block] @ slopes.power + slopes.water_cost) * durations[block]
            self.costs += cost[:count] @ change / 2
            change = transition[block] @ change
            for k in np.flatnonzero(self.piece_spans[block]):
                change[:, self.piece_columns[block, k]] += increments[block, :, k]
                self.costs[self.piece_columns[block, k]] += cost[count + k] * self.piece_spans[block, k]
            self.costs += cost[:count] @ change / 2
            if self.trial.replay.file_setpoints:
                self.costs += triggers.costs[block] @ change
                change = triggers.transition[block] @ change
            jumps = []
            for tank in np.flatnonzero(saturated[block]).tolist():
                if not block or not saturated[block - 1, tank]:
                    self.saturation_rows.append((change[tank].copy(), -saturated[block, tank] - _MIN_REFUSED))
                jumps.append((tank, saturation.displaced[block, tank], saturation.costs[block, tank]))
            for tank in np.flatnonzero(dry[block]).tolist():
                self.dry_row[tank] += change[tank]
                jumps.append((tank, self._takeover(tank, block), 0.0))
            for tank, displaced, saved in jumps:
                self.costs -= saved * change[tank]
                change = change - np.outer(displaced, change[tank])
            self.fixed[block + 1] = change

    def _power_rows(self) -> list[Floats]:
        trial, count = self.trial, self.trial.scheduling.storage.count
        if not (terms := trial.scheduling.power_costs.terms):
            return []
        # On a large network the slopes are those of the hour, in which a pump that is stopped now may have run.
        running = trial.replay.pump_running[trial.step_at(self.knots[:-1])]
        slopes = np.array([one.power for one in self.slopes]) * running[:, :, None]
        drifts = slopes[:, :, :count] @ (self.fixed[:-1] + self.fixed[1:]) / 2
        for block, k in np.argwhere(self.piece_spans).tolist():
            drifts[block, :, self.piece_columns[block, k]] += slopes[block, :, count + k] * self.piece_spans[block, k]
        return [mean_power_rows(term, self.shifts, self.knots, drifts) for term in terms]

    def _takeover(self, tank: int, block: int) -> Floats:
        """Once a tank is dry, others supply in its place: what a metre more in it would have spared them."""
        trial, storage = self.trial, self.trial.scheduling.storage
        emptied = np.flatnonzero(trial.dry[1:, tank] & ~trial.dry[:-1, tank]) + 1
        emptied = emptied[
            (trial.seconds[emptied] < self.knots[block + 1]) & (trial.rates[emptied - 1, tank] < -_MIN_RATE)
        ]
        if not len(emptied):
            return np.eye(storage.count)[tank]
        jump, bound = trial.rates[emptied[-1] - 1] - trial.rates[emptied[-1]], storage.areas[tank] / storage.areas
        return np.where(np.arange(storage.count) == tank, 1, np.clip(jump / min(jump[tank], -_MIN_RATE), -bound, 0))

    @staticmethod
    def _refused_per_spell(refused: Floats) -> Floats:
        """For each block in which a tank is full, the metres that it turns away in that whole spell."""
        totals = np.zeros(refused.shape)
        for tank in np.flatnonzero(refused.any(axis=0)):
            full = refused[:, tank] > 0
            spells = np.cumsum(~full)
            totals[:, tank] = np.bincount(spells, refused[:, tank])[spells] * full
        return np.where(totals > _MIN_REFUSED, totals, 0)

    def _add_shifts_at_knots(self) -> None:
        """Add what each shift does to the stores at its own knot."""
        trial = self.trial
        for knot, numbers in self._at_knot.items():
            shifts = [self.shifts[number] for number in numbers]
            step = int(trial.step_at(self.knots[knot]))
            singles = [shift for shift in shifts if len(shift.actuators) == 1] or shifts
            strongest = np.abs([shift.rates for shift in singles]).argmax(axis=0)
            owners = np.array([shift.actuators[0] for shift in singles])[strongest]
            for number, shift in zip(numbers, shifts, strict=True):
                own = sum(owners == k for k in shift.actuators) > 0
                if shift.direction > 0:
                    self.following[knot, :, number] = own * (trial.rates[step] + shift.rates) * HOUR
                else:
                    self.fixed[knot, :, number] = shift.rates * HOUR
                    self.following[knot, :, number] = np.where(own, -trial.rates[step - 1], shift.rates) * HOUR

    def _find_tightest(self) -> None:
        margins = self.trial.margins
        firsts, lasts = self.trial.step_at(self.knots[:-1]), self.trial.step_at(self.knots[1:] - 1)
        self.margins = np.array(
            [margins[first : last + 1].min(axis=0) for first, last in zip(firsts, lasts, strict=True)]
        )
        self.falling = margins[lasts] < margins[firsts]
