"""How a trial's stores, margins and cost answer each move, to first order."""

from copy import copy

import numpy as np

from controllers.slp.descent.level_triggers import find_triggers
from controllers.slp.descent.moves import find_pieces, find_shifts
from controllers.slp.descent.tank_saturation import find_fills
from controllers.slp.problem import Trial
from controllers.slp.schedule import Switch
from controllers.slp.snapshots import TrialSnapshots, transitions
from domain.arrays import Floats, Ints
from domain.clock import HOUR

_IDLE = 0.005  # of a setting's span
_BRIMMING = 0.02  # m turned away, below which a tank counts as only touching its top


class Response:
    """The variables are the shifts in hours, then the pieces in their spans, then any starting stores in metres.

    Time is cut at `knots` into blocks in which nothing switches. `fixed` gives the change in the stores at each knot's
    present second, and `following` at the second to which the knot's switch moves, where a level turns round.
    """

    def __init__(self, probes: TrialSnapshots, trial: Trial, station_of: Ints) -> None:
        self.trial = trial
        task, stores = trial.task, trial.task.stores
        self.shifts = find_shifts(probes, trial, station_of)
        self.pieces = find_pieces(task, trial.schedule)
        self.spans = np.array([task.actuators[p.actuator].high - task.actuators[p.actuator].low for p in self.pieces])
        starts = stores.tanks if task.problem.end.rule == "periodic" else 0
        self.size = len(self.shifts) + len(self.pieces) + starts
        self.start_columns = np.arange(self.size - starts, self.size)

        self.knots = knots = np.union1d(task.edges, trial.schedule.change_seconds())
        self.stores, self.end_gaps = trial.stores_at(knots), trial.end_gaps
        middles = (knots[:-1] + knots[1:]) // 2
        settings = trial.schedule.at(middles)
        self.slopes = [probes.slopes(trial, *pair) for pair in zip(middles.tolist(), settings, strict=True)]
        # For each block and adjustable actuator, its piece's column and span; a span of 0 where it has none.
        self.piece_columns = np.zeros((len(middles), len(task.adjustable)), int)
        self.piece_spans = np.zeros(self.piece_columns.shape)
        # A setting that is out of reach has no slope, so it must first be brought to where it begins to act.
        self.idle_travel = np.zeros(len(self.pieces))
        felt = np.array([slopes.felt for slopes in self.slopes])
        for number, piece in enumerate(self.pieces):
            place = slice(*np.searchsorted(knots, [piece.first, piece.last])), task.adjustable.index(piece.actuator)
            self.piece_columns[place], self.piece_spans[place] = len(self.shifts) + number, self.spans[number]
            idle = (felt[place] - piece.value) / self.spans[number]
            if (np.abs(idle) > _IDLE).all():
                self.idle_travel[number] = idle[np.abs(idle).argmin()]

        self.fixed = np.zeros((len(knots), stores.count, self.size))
        self.costs = np.zeros(self.size)
        self.costs[: len(self.shifts)] = [shift.cost * HOUR for shift in self.shifts]
        self.brim_rows: list[tuple[Floats, float]] = []  # a tank that fills goes on filling only while row >= bound
        self.dry_row = np.zeros((stores.count, self.size))  # the metres by which each tank is spared running dry
        self._propagate(middles)
        self.costs -= stores.end_values @ (self.fixed[-1] - self.fixed[0])
        self.following = self.fixed.copy()
        self._add_shifts_at_knots()
        self._find_tightest()

    def margins_after(self, block: int, step: Floats, following: Floats) -> Floats:
        """Each gauge's least margin in the block after `step`, which changes the stores by `following`."""
        slopes, count = self.slopes[block].margins, self.trial.task.stores.count
        early, late = following[block : block + 2] @ slopes[:, :count].T
        margins = self.margins[block] + np.where(self.falling[block], late, early)
        if self.pieces:
            margins += slopes[:, count:] @ (step[self.piece_columns[block]] * self.piece_spans[block])
        return margins

    def corrected(self, step: Floats, offsets: dict[Switch, int], tried: Trial) -> "Response":
        """The same slopes, shifted to agree with what `step` was seen to do: a second-order correction."""
        corrected, stores = copy(self), self.trial.task.stores
        errors = tried.stores_at(self.knots) - self.stores - self.fixed @ step
        corrected.stores, corrected.end_gaps = self.stores + errors, self.end_gaps - stores.end_rows @ errors[-1]
        later, sooner = self.knots.copy(), self.knots.copy()
        for (_, second), by in offsets.items():
            knot = np.searchsorted(self.knots, second)
            later[knot], sooner[knot] = max(later[knot], second + by), min(sooner[knot], second + by)
        corrected.margins, following = self.margins.copy(), self.following @ step
        for block in np.flatnonzero(later[:-1] < sooner[1:]).tolist():
            first, last = tried.step_at(np.array([later[block], sooner[block + 1] - 1]))
            error = tried.margins[first : last + 1].min(axis=0) - self.margins_after(block, step, following)
            corrected.margins[block] += error.clip(-1, 1)
        return corrected

    def margin_row(self, block: int, gauge: int) -> Floats:
        slopes, count = self.slopes[block].margins[gauge], self.trial.task.stores.count
        row = slopes[:count] @ self.following[block + self.falling[block, gauge]]
        np.add.at(row, self.piece_columns[block], slopes[count:] * self.piece_spans[block])
        return row

    def _propagate(self, middles: Ints) -> None:
        task, count = self.trial.task, self.trial.task.stores.count
        durations = np.diff(self.knots).astype(float)
        rates = np.array([slopes.rates for slopes in self.slopes])
        carry, drive = transitions(rates[:, :, :count], durations)
        pushes = drive @ rates[:, :, count:] * self.piece_spans[:, None, :]
        prices = task.prices[task.slot(middles)]
        fills = find_fills(self.trial, self.knots)
        brimming = self._brimming(fills.refused)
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
            change = carry[block] @ change
            for k in np.flatnonzero(self.piece_spans[block]):
                change[:, self.piece_columns[block, k]] += pushes[block, :, k]
                self.costs[self.piece_columns[block, k]] += cost[count + k] * self.piece_spans[block, k]
            self.costs += cost[:count] @ change / 2
            if self.trial.replay.file_setpoints:
                self.costs += triggers.costs[block] @ change
                change = triggers.carry[block] @ change
            jumps = []
            for tank in np.flatnonzero(brimming[block]).tolist():
                if not block or not brimming[block - 1, tank]:
                    self.brim_rows.append((change[tank].copy(), -brimming[block, tank] - _BRIMMING))
                jumps.append((tank, fills.displaced[block, tank], fills.costs[block, tank]))
            for tank in np.flatnonzero(dry[block]).tolist():
                self.dry_row[tank] += change[tank]
                jumps.append((tank, self._takeover(tank, block), 0.0))
            for tank, displaced, saved in jumps:
                self.costs -= saved * change[tank]
                change = change - np.outer(displaced, change[tank])
            self.fixed[block + 1] = change

    def _takeover(self, tank: int, block: int) -> Floats:
        """Once a tank is dry, others supply in its place: what a metre more in it would have spared them."""
        trial, stores = self.trial, self.trial.task.stores
        emptied = np.flatnonzero(trial.dry[1:, tank] & ~trial.dry[:-1, tank]) + 1
        emptied = emptied[(trial.seconds[emptied] < self.knots[block + 1]) & (trial.rates[emptied - 1, tank] < -1e-7)]
        if not len(emptied):
            return np.eye(stores.count)[tank]
        jump, most = trial.rates[emptied[-1] - 1] - trial.rates[emptied[-1]], stores.areas[tank] / stores.areas
        return np.where(np.arange(stores.count) == tank, 1, np.clip(jump / min(jump[tank], -1e-7), -most, 0))

    @staticmethod
    def _brimming(refused: Floats) -> Floats:
        """For each block in which a tank is full, the metres that it turns away in that whole spell."""
        totals = np.zeros(refused.shape)
        for tank in np.flatnonzero(refused.any(axis=0)):
            full = refused[:, tank] > 0
            spells = np.cumsum(~full)
            totals[:, tank] = np.bincount(spells, refused[:, tank])[spells] * full
        return np.where(totals > _BRIMMING, totals, 0)

    def _add_shifts_at_knots(self) -> None:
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
