"""The linear program for one step of the descent, inside a trust region."""

import math
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from controllers.slp.descent.moves import NEAR_EDGE, moved, switch_seconds
from controllers.slp.descent.sensitivities import StepSensitivities
from controllers.slp.path_constraints import MARGIN_TOLERANCE
from controllers.slp.problem import Penalties
from controllers.slp.schedule import SHUT, Schedule, Switch, staggered
from controllers.slp.switch_spacing import spacings
from controllers.solvers.linear_program import LinearProgram
from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY, HOUR

_PASSES = 8
_NEGLIGIBLE = 2e-4  # m for each unit moved
_ROW_TOLERANCE = 1e-4  # m; a row is added once it is broken by more than this
_TOP_CLEARANCE = 0.003  # m
_MOVE_COST = 2e-6  # of the day's cost for each unit moved, so that nothing moves for no gain
_SHORTEST_VIOLATION = 300  # s
_MIN_RADIUS_TO_ACTIVATE = 0.02  # the least trust, in spans, on which an idle setting jumps to where it acts
_ORDER_GAP = 6  # s; more than rounding and staggering can undo
_NEARLY_ACTIVE = 0.03  # m; rows with less margin are in the first program
_REMAINING_SHARE = 0.8  # of a violation, above which a step has left it about as it was
_MIN_PUMP_SETTING = 0.02  # of its highest
_USABLE_TRAVEL = 0.999  # of the limit on travel
_PATH_PENALTY_FACTOR = 1.5
_MIN_SHIFT = 1e-7  # hours
_POWER_TOLERANCE = 0.02  # kW; an interval's row is added once its mean is this far above what is paid for
_POWER_ROWS_A_PASS = 8  # for each demand charge
_USABLE_STEP = 0.98  # of a works' largest step


@dataclass(frozen=True, eq=False)
class TrustRegionStep:
    schedule: Schedule
    variables: Floats
    offsets: dict[Switch, int]  # s
    changes: Floats  # of the pieces, in their spans
    size: float  # the share of its limit that the furthest move takes
    gain: float  # in merit, as predicted
    # the stores and the constraint groups whose violations it leaves about as they are
    still_violated: tuple[Bools, Bools]


def best_step(
    sensitivities: StepSensitivities,
    penalties: Penalties,
    limits: Floats,
    orders: set[tuple[Switch, Switch]],
    group_of: Ints,
) -> TrustRegionStep:
    """Solve the linear program for one step: Korotaj and Vašak (2025), equations 93 to 95.

    The limits on stores and margins are soft: each has a slack, priced by its penalty.

    Parameters
    ----------
    sensitivities
        The linearisation around the present trial.
    penalties
        The weights of the exact penalty.
    limits : ndarray, shape (variables,)
        The trust region: how far each variable may move, in its own unit.
    orders
        Pairs of switches of which the first must stay the earlier.
    group_of : ndarray, shape (actuators,)
        The number of each actuator's group.

    Returns
    -------
    TrustRegionStep
        The step, the schedule to which it leads, and the predicted reduction in merit.
    """
    program = _StepProgram(sensitivities, penalties, limits, group_of)
    return program.solve(orders)


class _StepProgram:
    """Constraint generation: starts with the nearly active rows, and adds those that a solution violates."""

    def __init__(self, sensitivities: StepSensitivities, penalties: Penalties, limits: Floats, group_of: Ints) -> None:
        self.sensitivities, self.penalties, self.limits, self.group_of = sensitivities, penalties, limits, group_of
        self.trial, self.scheduling = sensitivities.trial, sensitivities.trial.scheduling
        self.lp = LinearProgram(self.scheduling.scale / 100)
        self._waiting: list[tuple[tuple[str, int, int], Floats, float, float]] = []
        self.slacks: dict[tuple[str, int, int], tuple[int, float, float]] = {}  # column, price and present value
        self.added: set[tuple[str, int, int]] = set()
        self.columns = self.lp.add_variables(self._costs(), *self._bounds(limits))
        self.slots = self.scheduling.slot(sensitivities.knots[:-1])
        self.moves_of: dict[tuple[int, int], Floats] = {}
        for number, shift in enumerate(sensitivities.shifts):
            for k in shift.actuators:
                self.moves_of.setdefault((k, shift.second), np.zeros(sensitivities.size))[number] = shift.direction
        self._may_jump = np.array(
            [self.scheduling.actuators[p.actuator].max_travel is None for p in sensitivities.pieces], bool
        )
        self._add_end_rows()
        self._add_switching_rows()
        self._add_travel_rows()
        self._add_spacing_rows()
        self._add_production_step_rows()
        windows, ends = self.scheduling.level_windows, sensitivities.knots[1:]
        self._floors = windows.floors(self.trial.floors[self.slots], ends)
        self._ceilings = windows.ceilings(np.inf, ends)

    def solve(self, orders: set[tuple[Switch, Switch]]) -> TrustRegionStep:
        sensitivities = self.sensitivities
        self._keep_orders(orders)
        solution = np.zeros(self.lp.variables)
        self._add_violated_rows(solution, reach=_NEARLY_ACTIVE)
        for _ in range(_PASSES):
            solution = self.lp.solve()
            gain = sum(price * present for _, price, present in self.slacks.values()) - self.lp.cost
            if not self._add_violated_rows(solution) + self._bar_clashes(solution):
                break
        step = solution[: sensitivities.size]
        offsets = {switch: round(HOUR * float(row @ step)) for switch, row in self.moves_of.items()}
        pieces = slice(len(sensitivities.shifts), len(sensitivities.shifts) + len(sensitivities.pieces))
        activated = (
            (sensitivities.inactive_travel != 0) & (self.limits[pieces] > _MIN_RADIUS_TO_ACTIVATE) & self._may_jump
        )
        changes = np.where(activated, sensitivities.inactive_travel, step[pieces])
        if activated.any():
            gain += _MOVE_COST * self.scheduling.scale * 100
        values = {
            piece: float(np.clip(float(f"{piece.value + change:.5g}"), actuator.low, actuator.high))
            for piece, change in zip(sensitivities.pieces, (changes * sensitivities.spans).tolist(), strict=True)
            for actuator in [self.scheduling.actuators[piece.actuator]]
        }
        size = float(np.max(np.abs(step) / self.limits, initial=0))
        levels = self.trial.schedule.start_levels
        if len(sensitivities.start_columns):
            levels = self.scheduling.storage.to_levels(
                sensitivities.stores[0, : len(levels)] + step[sensitivities.start_columns]
            )
        tracks = staggered(
            moved(self.scheduling, self.trial.schedule, offsets, values),
            self.scheduling.starts_alone,
            self.scheduling.horizon,
        )
        for (k, second), by in offsets.items():
            delays = tracks[k].seconds - (second + by)
            offsets[k, second] += int(min(delays[(delays >= 0) & (delays < NEAR_EDGE)], default=0))
        places = {switch: (switch[0], switch[1] + by) for switch, by in offsets.items()}
        kept = frozenset((places[a], places[b]) for a, b in orders if a in places and b in places)
        return TrustRegionStep(
            Schedule(tracks, levels, kept), step, offsets, changes, size, gain, self._still_violated(solution)
        )

    def _keep_orders(self, orders: set[tuple[Switch, Switch]]) -> None:
        for earlier, later in sorted(orders):
            if earlier in self.moves_of or later in self.moves_of:
                row = self.moves_of.get(later, 0) - self.moves_of.get(earlier, 0)
                self.lp.add_rows(self.columns, np.array([row]), min(_ORDER_GAP - (later[1] - earlier[1]), 0) / HOUR)

    def _still_violated(self, solution: Floats) -> tuple[Bools, Bools]:
        stores, groups = (
            np.zeros((2, self.scheduling.storage.count)),
            np.zeros((2, len(self.penalties.constraint_groups))),
        )
        for (kind, _, number), (column, _, present) in self.slacks.items():
            if kind == "power":
                continue
            if column < len(solution) and not (kind == "end" and self.scheduling.storage.end_prices[number]):
                (groups if kind == "path" else stores)[:, number] += present, solution[column]
        left = [
            (after > _REMAINING_SHARE * before) & (after > MARGIN_TOLERANCE / 5) for before, after in (stores, groups)
        ]
        return left[0], left[1]

    def _costs(self) -> Floats:
        """The cost of each variable.

        A slot's worst deficit is charged in full however brief it is, so a shift pays for a new one at once, and is
        credited for an old one only if it can remove all of it.
        """
        costs, cleared = self.sensitivities.costs.copy(), set()
        for number, shift in sorted(enumerate(self.sensitivities.shifts), key=lambda pair: pair[1].reach):
            weights = np.where(shift.deficits > 0, 1 + HOUR / _SHORTEST_VIOLATION, 1)
            violation = int(self.scheduling.slot(shift.second - (shift.direction < 0))), int(shift.deficits.argmin())
            if shift.clears and violation not in cleared:
                cleared.add(violation)
                weights[violation[1]] += HOUR / shift.reach
            costs[number] += (
                self.penalties.constraint_groups @ (shift.deficits * weights) + _MOVE_COST * self.scheduling.scale
            )
        return costs

    def _bounds(self, limits: Floats) -> tuple[Floats, Floats]:
        sensitivities, scheduling = self.sensitivities, self.scheduling
        reach = [(0, shift.reach / HOUR) for shift in sensitivities.shifts]
        for piece, span in zip(sensitivities.pieces, sensitivities.spans, strict=True):
            actuator = scheduling.actuators[piece.actuator]
            low = (
                max(actuator.low, _MIN_PUMP_SETTING * actuator.high)
                if scheduling.is_pump[piece.actuator]
                else actuator.low
            )
            steady = piece.first == 0 and self.trial.may_keep(piece.actuator)
            # In closed loop, a new setting from now on would be one more change of production.
            steady |= piece.first == 0 and piece.actuator in scheduling.steady and bool(scheduling.problem.previous)
            reach.append((0, 0) if steady else ((low - piece.value) / span, (actuator.high - piece.value) / span))
        for k in range(len(sensitivities.start_columns)):
            start = sensitivities.stores[0, k]
            reach.append((scheduling.storage.floors[k] - start, scheduling.storage.ceilings[k] - start))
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
        storage, sensitivities = self.scheduling.storage, self.sensitivities
        rows = storage.end_rows @ sensitivities.fixed[-1] - storage.periodic @ sensitivities.fixed[0]
        for k, row in enumerate(rows):
            self._soft_row(
                ("end", 0, k), row, -sensitivities.end_gaps[k], storage.end_prices[k] or self.penalties.stores[k]
            )
        for k in np.flatnonzero(storage.tolerated_empty).tolist():
            self._soft_row(("dry", 0, k), sensitivities.dry_row[k], -self.trial.dry_gaps[k], self.penalties.stores[k])
        if sensitivities.saturation_rows:
            saturation_rows, bounds = zip(*sensitivities.saturation_rows, strict=True)
            self.lp.add_rows(self.columns, np.array(saturation_rows), bounds)

    def _add_switching_rows(self) -> None:
        """Keep each actuator's switches in order, its runs and rests long enough, and its starts a day apart."""
        scheduling, problem, no_move = self.scheduling, self.scheduling.problem, np.zeros(self.sensitivities.size)
        rows, bounds = [], []

        def apart(k: int, earlier: float, later: float, least: float, past: bool = False) -> None:
            if later - earlier < least + 2 * HOUR:
                first = no_move if past else self.moves_of.get((k, int(earlier)), no_move)
                rows.append(self.moves_of.get((k, int(later)), no_move) - first)
                bounds.append(min(least - (later - earlier), 0) / HOUR)

        for k, (actuator, track) in enumerate(zip(scheduling.actuators, self.trial.schedule.tracks, strict=True)):
            seconds, was_running = switch_seconds(track).tolist(), scheduling.was_running(k)
            least = (
                [problem.limits.rest_for(actuator), problem.limits.run_for(actuator)]
                if scheduling.is_pump[k]
                else [0, 0]
            )
            running = bool(track.values[0] != SHUT)
            for earlier, later in pairwise(seconds):
                apart(k, earlier, later, least[int(track.at(earlier) != SHUT)] + 1 if any(least) else 0)
            if not scheduling.is_pump[k] or scheduling.repeats or not seconds:
                continue
            since = problem.state.switched_at.get(actuator.link, -np.inf) - problem.start
            if was_running is not None:
                apart(k, since if was_running == running else 0, seconds[0], least[running], past=True)
            if most := problem.limits.starts_for(actuator):
                starts = [time - problem.start for time in sorted(problem.state.starts.get(actuator.link, ()))]
                if running and was_running is False:
                    starts.append(0)
                starts += [s for s in seconds if track.at(s) != SHUT]
                for earlier, later in zip(starts, starts[most:], strict=False):
                    apart(k, earlier, later, DAY + 2, past=earlier <= 0)
        if rows:
            self.lp.add_rows(self.columns, np.array(rows), bounds)

    def _add_spacing_rows(self) -> None:
        no_move = np.zeros(self.sensitivities.size)
        for earlier, later, least, locked in spacings(self.scheduling, self.trial.schedule):
            if (gap := later[1] - earlier[1]) < least + 2 * HOUR:
                row = self.moves_of.get(later, no_move) - self.moves_of.get(earlier, no_move)
                self.lp.add_rows(self.columns, row[None], min(least - gap, 0) / HOUR, 0 if locked else np.inf)

    def _add_production_step_rows(self) -> None:
        """Keep each step in a works' flow within its largest, as the settings on either side of it move."""
        sensitivities, storage = self.sensitivities, self.scheduling.storage
        for rule in self.scheduling.problem.limits.production:
            if not (math.isfinite(rule.max_step) and sensitivities.pieces):
                continue
            store, most = storage.store_of(rule.name), _USABLE_STEP * rule.max_step
            flows = np.zeros((len(self.slots), sensitivities.size))
            slopes = np.array([one.rates[store, storage.count :] for one in sensitivities.slopes])
            places = np.arange(len(flows))[:, None], sensitivities.piece_columns
            np.add.at(flows, places, slopes * sensitivities.piece_spans * storage.areas[store])
            steps = self.trial.step_at(sensitivities.knots[1:-1])
            jumps = (self.trial.rates[steps, store] - self.trial.rates[steps - 1, store]) * storage.areas[store]
            self.lp.add_rows(
                self.columns,
                np.diff(flows, axis=0) / most,
                np.minimum(-1 - jumps / most, 0),
                np.maximum(1 - jumps / most, 0),
            )

    def _add_power_rows(self, solution: Floats) -> None:
        """A demand charge's intervals share one slack, which is its peak above what is free. A cap's have one each."""
        sensitivities, step = self.sensitivities, solution[: self.sensitivities.size]
        for number, term in enumerate(self.scheduling.power_costs.terms):
            if term.price <= 0:  # a tier that is cheaper than the one below; the replay's cost has it
                continue
            means, rows = sensitivities.mean_power[number], sensitivities.power_rows[number]
            slack = None if term.is_cap else self.slacks.get(("power", -1, number))
            excess = means + rows @ step - term.free_kw - (solution[slack[0]] if slack else 0)
            past = np.flatnonzero(term.counted & (excess > _POWER_TOLERANCE * step.any()))
            for interval in past[np.argsort(-excess[past])][: None if term.is_cap else _POWER_ROWS_A_PASS].tolist():
                if (key := ("power", interval, number)) not in self.added:
                    self.added.add(key)
                    shared = key if term.is_cap else ("power", -1, number)
                    self._soft_row(shared, -rows[interval], term.free_kw - means[interval], term.price)

    def _add_travel_rows(self) -> None:
        sensitivities, problem = self.sensitivities, self.scheduling.problem
        first = len(sensitivities.shifts)
        for number, piece in enumerate(sensitivities.pieces):
            actuator = self.scheduling.actuators[piece.actuator]
            if actuator.max_travel is None:
                continue
            row = np.zeros(sensitivities.size)
            row[first + number] = sensitivities.spans[number]
            before = problem.state.settings.get(actuator.link, "") if problem.closed_loop else ""
            if piece.first:
                before = float(self.trial.schedule.tracks[piece.actuator].at(piece.first - 1))
                previous = sensitivities.pieces[number - 1]
                if (previous.actuator, previous.last) == (piece.actuator, piece.first):
                    row[first + number - 1] = -sensitivities.spans[number]
            if not isinstance(before, str) and np.isfinite(before):
                gap, most = piece.value - before, _USABLE_TRAVEL * actuator.max_travel
                self.lp.add_rows(self.columns, row[None], min(-most - gap, 0), max(most - gap, 0))

    def _add_violated_rows(self, solution: Floats, reach: float = -_ROW_TOLERANCE) -> int:
        """Add the rows whose margins under `solution` are below `reach`, and count them."""
        step = solution[: self.sensitivities.size]
        following = self.sensitivities.following @ step
        self._add_level_rows("following", self.sensitivities.following, following, reach)
        if step.any():
            self._add_level_rows("fixed", self.sensitivities.fixed, self.sensitivities.fixed @ step, reach)
        self._add_path_constraint_rows(step, following, reach)
        self._add_power_rows(solution)
        return self._flush()

    def _add_level_rows(self, name: str, rows: Floats, changes: Floats, reach: float) -> None:
        storage, present = self.scheduling.storage, self.sensitivities.stores[1:]
        tops = np.maximum(storage.ceilings - _TOP_CLEARANCE, present * storage.overflows)
        for side, sign, margins in (
            ("under", 1, present - self._floors),
            ("over", -1, np.minimum(tops, self._ceilings) - present),
        ):
            after = margins + sign * changes[1:]
            # Only a level's turning points can bind.
            padded = np.pad(after, ((1, 1), (0, 0)), constant_values=np.inf)
            turning = (after <= padded[:-2]) & (after < padded[2:]) | (margins < -_ROW_TOLERANCE)
            for block, store in np.argwhere(turning & (after < reach)).tolist():
                if (key := (name + side, block, store)) not in self.added:
                    self.added.add(key)
                    shared = side, int(self.slots[block]), store
                    row = sign * rows[block + 1, store]
                    self._soft_row(shared, row, margins[block, store], self.penalties.stores[store])

    def _add_path_constraint_rows(self, step: Floats, following: Floats, reach: float) -> None:
        sensitivities, constraints = self.sensitivities, self.scheduling.constraints
        for block, slot in enumerate(self.slots.tolist()):
            margins = (
                sensitivities.margins_after(block, step, following) if step.any() else sensitivities.margins[block]
            )
            worst = np.minimum.reduceat(margins, constraints.group_starts)
            for group in np.flatnonzero(worst < reach).tolist():
                first = constraints.group_starts[group]
                constraint = int(first + margins[first : constraints.group_ends[group]].argmin())
                if (key := ("path", block, constraint)) not in self.added:
                    self.added.add(key)
                    row, margin = (
                        sensitivities.margin_row(block, constraint),
                        float(sensitivities.margins[block, constraint]),
                    )
                    self._soft_row(
                        ("path", slot, group),
                        row,
                        margin,
                        _PATH_PENALTY_FACTOR * self.penalties.constraint_groups[group],
                    )

    def _bar_clashes(self, solution: Floats) -> int:
        """Of two shifts that would not add up, bar the lesser. Returns how many were barred."""
        shifts = self.sensitivities.shifts
        used: dict[tuple[int, int], list[int]] = {}
        for number in np.flatnonzero(solution[: len(shifts)] > _MIN_SHIFT).tolist():
            shift = shifts[number]
            used.setdefault((shift.second, self.group_of[shift.actuators[0]]), []).append(number)
        barred: set[int] = set()
        for numbers in used.values():
            for greater, lesser in combinations(sorted(numbers, key=lambda number: -solution[number]), 2):
                if greater not in barred and shifts[greater].clashes(shifts[lesser]):
                    barred.add(lesser)
        if barred:
            self.lp.set_bounds(self.columns[sorted(barred)], 0, 0)
        return len(barred)
