"""The linear program for one step of the descent, inside a trust region."""

from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from controllers.slp.descent.moves import NEAR_EDGE, moved, switch_seconds
from controllers.slp.descent.sensitivities import Response
from controllers.slp.path_constraints import GRACE
from controllers.slp.problem import Penalties
from controllers.slp.schedule import SHUT, Schedule, Switch, staggered
from controllers.solvers.linear_program import LinearProgram
from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY, HOUR

_PASSES = 8
_NEGLIGIBLE = 2e-4  # m for each unit moved
_SLACK = 1e-4  # m; a row is added once it is broken by more than this
_SHY_OF_FULL = 0.003  # m
_FRICTION = 2e-6  # of the day's cost for each unit moved, so that nothing moves for no gain
_BRIEFEST_FAULT = 300  # s
_WAKING = 0.02  # the least trust, in spans, on which an idle setting jumps to where it acts
_ORDER_GAP = 6  # s; more than rounding and staggering can undo


@dataclass(frozen=True, eq=False)
class TrustRegionStep:
    schedule: Schedule
    variables: Floats
    offsets: dict[Switch, int]  # s
    changes: Floats  # of the pieces, in their spans
    size: float  # the share of its limit that the furthest move takes
    gain: float  # in merit, as predicted
    unmended: tuple[Bools, Bools]  # the stores and the groups of gauges whose faults it leaves about as they are


def best_step(
    response: Response, penalties: Penalties, limits: Floats, orders: set[tuple[Switch, Switch]], station_of: Ints
) -> TrustRegionStep:
    """`limits` is how far each variable may move. In each of `orders`, the first switch must stay the earlier."""
    program = _StepProgram(response, penalties, limits, station_of)
    return program.solve(orders)


class _StepProgram:
    """Starts with no level or gauge rows, and adds those that the last solution broke."""

    def __init__(self, response: Response, penalties: Penalties, limits: Floats, station_of: Ints) -> None:
        self.response, self.penalties, self.limits, self.station_of = response, penalties, limits, station_of
        self.trial, self.task = response.trial, response.trial.task
        self.lp = LinearProgram(self.task.scale / 100)
        self._waiting: list[tuple[tuple[str, int, int], Floats, float, float]] = []
        self.slacks: dict[tuple[str, int, int], tuple[int, float, float]] = {}  # column, price and present value
        self.added: set[tuple[str, int, int]] = set()
        self.columns = self.lp.add_variables(self._costs(), *self._bounds(limits))
        self.slots = self.task.slot(response.knots[:-1])
        self.moves_of: dict[tuple[int, int], Floats] = {}
        for number, shift in enumerate(response.shifts):
            for k in shift.actuators:
                self.moves_of.setdefault((k, shift.second), np.zeros(response.size))[number] = shift.direction
        self._may_jump = np.array([self.task.actuators[p.actuator].max_travel is None for p in response.pieces], bool)
        self._add_end_rows()
        self._add_duty_rows()
        self._add_travel_rows()

    def solve(self, orders: set[tuple[Switch, Switch]]) -> TrustRegionStep:
        response = self.response
        self._keep_orders(orders)
        solution = np.zeros(self.lp.variables)
        self._add_broken_rows(solution, reach=0.03)
        for _ in range(_PASSES):
            solution = self.lp.solve()
            gain = sum(price * present for _, price, present in self.slacks.values()) - self.lp.cost
            if not self._add_broken_rows(solution) + self._part_clashes(solution):
                break
        step = solution[: response.size]
        offsets = {switch: round(HOUR * float(row @ step)) for switch, row in self.moves_of.items()}
        pieces = slice(len(response.shifts), len(response.shifts) + len(response.pieces))
        waking = (response.idle_travel != 0) & (self.limits[pieces] > _WAKING) & self._may_jump
        changes = np.where(waking, response.idle_travel, step[pieces])
        gain += _FRICTION * self.task.scale * 100 * waking.any()
        values = {
            piece: float(np.clip(float(f"{piece.value + change:.5g}"), actuator.low, actuator.high))
            for piece, change in zip(response.pieces, (changes * response.spans).tolist(), strict=True)
            for actuator in [self.task.actuators[piece.actuator]]
        }
        size = float(np.max(np.abs(step) / self.limits, initial=0))
        levels = self.trial.schedule.start_levels
        if len(response.start_columns):
            levels = self.task.stores.to_levels(response.stores[0, : len(levels)] + step[response.start_columns])
        tracks = staggered(
            moved(self.task, self.trial.schedule, offsets, values), self.task.starts_alone, self.task.horizon
        )
        for (k, second), by in offsets.items():
            delays = tracks[k].seconds - (second + by)
            offsets[k, second] += int(min(delays[(delays >= 0) & (delays < NEAR_EDGE)], default=0))
        places = {switch: (switch[0], switch[1] + by) for switch, by in offsets.items()}
        kept = frozenset((places[a], places[b]) for a, b in orders if a in places and b in places)
        return TrustRegionStep(
            Schedule(tracks, levels, kept), step, offsets, changes, size, gain, self._unmended(solution)
        )

    def _keep_orders(self, orders: set[tuple[Switch, Switch]]) -> None:
        for earlier, later in sorted(orders):
            if earlier in self.moves_of or later in self.moves_of:
                row = self.moves_of.get(later, 0) - self.moves_of.get(earlier, 0)
                self.lp.add_rows(self.columns, np.array([row]), min(_ORDER_GAP - (later[1] - earlier[1]), 0) / HOUR)

    def _unmended(self, solution: Floats) -> tuple[Bools, Bools]:
        stores, groups = np.zeros((2, self.task.stores.count)), np.zeros((2, len(self.penalties.groups)))
        for (kind, _, number), (column, _, present) in self.slacks.items():
            if column < len(solution) and not (kind == "end" and self.task.stores.end_prices[number]):
                (groups if kind == "gauge" else stores)[:, number] += present, solution[column]
        left = [(after > 0.8 * before) & (after > GRACE / 5) for before, after in (stores, groups)]
        return left[0], left[1]

    def _costs(self) -> Floats:
        """A slot's worst deficit is charged in full, however brief: it comes at once, and goes only at the last."""
        costs, cleared = self.response.costs.copy(), set()
        for number, shift in sorted(enumerate(self.response.shifts), key=lambda pair: pair[1].reach):
            weights = np.where(shift.deficits > 0, 1 + HOUR / _BRIEFEST_FAULT, 1)
            fault = int(self.task.slot(shift.second - (shift.direction < 0))), int(shift.deficits.argmin())
            if shift.clears and fault not in cleared:
                cleared.add(fault)
                weights[fault[1]] += HOUR / shift.reach
            costs[number] += self.penalties.groups @ (shift.deficits * weights) + _FRICTION * self.task.scale
        return costs

    def _bounds(self, limits: Floats) -> tuple[Floats, Floats]:
        response, task = self.response, self.task
        reach = [(0, shift.reach / HOUR) for shift in response.shifts]
        for piece, span in zip(response.pieces, response.spans, strict=True):
            actuator = task.actuators[piece.actuator]
            low = max(actuator.low, 0.02 * actuator.high) if task.is_pump[piece.actuator] else actuator.low
            steady = piece.first == 0 and self.trial.may_keep(piece.actuator)
            reach.append((0, 0) if steady else ((low - piece.value) / span, (actuator.high - piece.value) / span))
        for k in range(len(response.start_columns)):
            start = response.stores[0, k]
            reach.append((task.stores.floors[k] - start, task.stores.ceilings[k] - start))
        lower, upper = np.reshape(reach, (-1, 2)).T
        return np.clip(lower, -limits, 0), np.clip(upper, 0, limits)

    def _soft_row(self, key: tuple[str, int, int], row: Floats, margin: float, price: float) -> None:
        """`margin + row @ step` should stay positive. Rows of one key share a slack, so only their worst counts."""
        self._waiting.append((key, row, margin, price))

    def _flush(self) -> int:
        """Hand the waiting rows to the solver in one go, and count them."""
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return 0
        prices = {key: price for key, _, _, price in waiting if key not in self.slacks}
        for (key, price), column in zip(
            prices.items(), self.lp.add_variables([*prices.values()]).tolist(), strict=True
        ):
            self.slacks[key] = column, price, 0.0
        for key, _, margin, _ in waiting:
            column, price, worst = self.slacks[key]
            self.slacks[key] = column, price, max(worst, -margin)
        keys, rows, margins, _ = zip(*waiting, strict=True)
        columns = np.column_stack([np.tile(self.columns, (len(keys), 1)), [self.slacks[key][0] for key in keys]])
        coefficients = np.column_stack([np.where(np.abs(rows) > _NEGLIGIBLE, rows, 0), np.ones(len(keys))])
        self.lp.add_rows(columns, coefficients, -np.array(margins))
        return len(keys)

    def _add_end_rows(self) -> None:
        stores, response = self.task.stores, self.response
        rows = stores.end_rows @ response.fixed[-1] - stores.periodic @ response.fixed[0]
        for k, row in enumerate(rows):
            self._soft_row(("end", 0, k), row, -response.end_gaps[k], stores.end_prices[k] or self.penalties.stores[k])
        for k in np.flatnonzero(stores.tolerated_empty).tolist():
            self._soft_row(("dry", 0, k), response.dry_row[k], -self.trial.dry_gaps[k], self.penalties.stores[k])
        if response.brim_rows:
            brim_rows, bounds = zip(*response.brim_rows, strict=True)
            self.lp.add_rows(self.columns, np.array(brim_rows), bounds)

    def _add_duty_rows(self) -> None:
        """Keep each actuator's switches in order, its runs and rests long enough, and its starts a day apart."""
        task, problem, still = self.task, self.task.problem, np.zeros(self.response.size)
        rows, bounds = [], []

        def apart(k: int, earlier: float, later: float, least: float, past: bool = False) -> None:
            if later - earlier < least + 2 * HOUR:
                first = still if past else self.moves_of.get((k, int(earlier)), still)
                rows.append(self.moves_of.get((k, int(later)), still) - first)
                bounds.append(min(least - (later - earlier), 0) / HOUR)

        for k, (actuator, track) in enumerate(zip(task.actuators, self.trial.schedule.tracks, strict=True)):
            seconds, was_running = switch_seconds(track).tolist(), task.was_running(k)
            least = [problem.limits.rest_for(actuator), problem.limits.run_for(actuator)] if task.is_pump[k] else [0, 0]
            running = bool(track.values[0] != SHUT)
            for earlier, later in pairwise(seconds):
                apart(k, earlier, later, least[int(track.at(earlier) != SHUT)] + 1 if any(least) else 0)
            if not task.is_pump[k] or task.repeats or not seconds:
                continue
            since = problem.state.switched_at.get(actuator.link, -np.inf) - problem.start
            if was_running is not None:
                apart(k, since if was_running == running else 0, seconds[0], least[running], past=True)
            if most := problem.limits.starts_for(actuator):
                starts = [time - problem.start for time in sorted(problem.state.starts.get(actuator.link, ()))]
                starts += [0] * (running and was_running is False) + [s for s in seconds if track.at(s) != SHUT]
                for earlier, later in zip(starts, starts[most:], strict=False):
                    apart(k, earlier, later, DAY + 2, past=earlier <= 0)
        if rows:
            self.lp.add_rows(self.columns, np.array(rows), bounds)

    def _add_travel_rows(self) -> None:
        response, problem = self.response, self.task.problem
        first = len(response.shifts)
        for number, piece in enumerate(response.pieces):
            actuator = self.task.actuators[piece.actuator]
            if actuator.max_travel is None:
                continue
            row = np.zeros(response.size)
            row[first + number] = response.spans[number]
            before = problem.state.settings.get(actuator.link, "") if problem.closed_loop else ""
            if piece.first:
                before = float(self.trial.schedule.tracks[piece.actuator].at(piece.first - 1))
                previous = response.pieces[number - 1]
                if (previous.actuator, previous.last) == (piece.actuator, piece.first):
                    row[first + number - 1] = -response.spans[number]
            if not isinstance(before, str) and np.isfinite(before):
                gap, most = piece.value - before, 0.999 * actuator.max_travel
                self.lp.add_rows(self.columns, row[None], min(-most - gap, 0), max(most - gap, 0))

    def _add_broken_rows(self, solution: Floats, reach: float = -_SLACK) -> int:
        """Add the rows whose margins under `solution` are below `reach`, and count them."""
        step = solution[: self.response.size]
        following = self.response.following @ step
        self._add_level_rows("following", self.response.following, following, reach)
        if step.any():
            self._add_level_rows("fixed", self.response.fixed, self.response.fixed @ step, reach)
        self._add_gauge_rows(step, following, reach)
        return self._flush()

    def _add_level_rows(self, name: str, rows: Floats, changes: Floats, reach: float) -> None:
        stores, present = self.task.stores, self.response.stores[1:]
        tops = np.maximum(stores.ceilings - _SHY_OF_FULL, present * stores.overflows)
        for side, sign, margins in (
            ("under", 1, present - self.trial.floors[self.slots]),
            ("over", -1, tops - present),
        ):
            after = margins + sign * changes[1:]
            # Only a level's turning points can bind.
            padded = np.pad(after, ((1, 1), (0, 0)), constant_values=np.inf)
            turning = (after <= padded[:-2]) & (after < padded[2:]) | (margins < -_SLACK)
            for block, store in np.argwhere(turning & (after < reach)).tolist():
                if (key := (name + side, block, store)) not in self.added:
                    self.added.add(key)
                    shared = side, int(self.slots[block]), store
                    row = sign * rows[block + 1, store]
                    self._soft_row(shared, row, margins[block, store], self.penalties.stores[store])

    def _add_gauge_rows(self, step: Floats, following: Floats, reach: float) -> None:
        response, gauges = self.response, self.task.gauges
        for block, slot in enumerate(self.slots.tolist()):
            margins = response.margins_after(block, step, following) if step.any() else response.margins[block]
            worst = np.minimum.reduceat(margins, gauges.group_starts)
            for group in np.flatnonzero(worst < reach).tolist():
                first = gauges.group_starts[group]
                gauge = int(first + margins[first : gauges.group_ends[group]].argmin())
                if (key := ("gauge", block, gauge)) not in self.added:
                    self.added.add(key)
                    row, margin = response.margin_row(block, gauge), float(response.margins[block, gauge])
                    self._soft_row(("gauge", slot, group), row, margin, 1.5 * self.penalties.groups[group])

    def _part_clashes(self, solution: Floats) -> int:
        """Of two shifts that would not add up, bar the lesser. Returns how many were barred."""
        shifts = self.response.shifts
        used: dict[tuple[int, int], list[int]] = {}
        for number in np.flatnonzero(solution[: len(shifts)] > 1e-7).tolist():
            shift = shifts[number]
            used.setdefault((shift.second, self.station_of[shift.actuators[0]]), []).append(number)
        barred: set[int] = set()
        for numbers in used.values():
            for greater, lesser in combinations(sorted(numbers, key=lambda number: -solution[number]), 2):
                if greater not in barred and shifts[greater].clashes(shifts[lesser]):
                    barred.add(lesser)
        if barred:
            self.lp.set_bounds(self.columns[sorted(barred)], 0, 0)
        return len(barred)
