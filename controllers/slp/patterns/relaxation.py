"""The linear relaxation of the choice of modes, in which a group may split each slot between its modes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from controllers.slp.patterns.linearised_model import LinearisedModel
from controllers.slp.patterns.shared_limits import SharedLimits
from controllers.slp.problem import Penalties
from controllers.slp.snapshots import transitions
from controllers.solvers.linear_program import LinearProgram
from domain.arrays import Bools, Floats, Ints
from domain.clock import HOUR

_NEGLIGIBLE = 1e-4
_MIN_SHUT_SHARE = 0.05  # of a slot
_SPILL_FACTOR = 10
_SPILL_PRICE_FULL = 0.01  # of the water's worth
_SPILL_PRICE_ELSEWHERE = 0.3


@dataclass(frozen=True, eq=False)
class RelaxedSolution:
    """The primal and dual solution of a relaxation. Stores are in m, and duals in cost per metre."""

    stores: Floats  # (edges, stores)
    spilled: Floats  # (slots, stores)
    shares: list[Floats]  # for each group, (slots, modes)
    reduced_costs: list[Floats]  # and what each mode costs per second beyond the best, all later effects included
    level_duals: Floats  # (slots, stores): of the floor if positive, of the ceiling if negative, at each slot's end
    end_prices: Floats
    constraint_duals: Floats  # (slots, monitored constraints)
    cost: float


class Relaxation:
    """The linear program over the share of each slot that each group spends in each mode.

    The changes in the stores follow Korotaj and Vašak (2025), equation 72, with the shares as inputs and a further
    term for the water that full tanks turn away. The limits on levels, the end rule and the path constraints are
    soft.

    Parameters
    ----------
    model
        The linearised network.
    penalties
        The weights of the exact penalty.
    extra_costs
        For each group, (slots, modes) costs per second that are added to its modes.
    random
        Varies the choice of the demand charges' peaks.
    """

    def __init__(
        self,
        model: LinearisedModel,
        penalties: Penalties,
        extra_costs: list[Floats],
        random: np.random.Generator | None = None,
    ) -> None:
        self.model, self.penalties = model, penalties
        scheduling = self.scheduling = model.trial.scheduling
        self.lp = lp = LinearProgram(scheduling.scale / 100)
        storage, durations = scheduling.storage, model.durations
        constraint_groups = np.searchsorted(scheduling.constraints.group_starts, model.monitored, "right") - 1
        self.constraint_penalties = 2 * penalties.constraint_groups[constraint_groups] / HOUR  # per second

        transition, input_matrix = transitions(model.rates, durations)
        self._transition, self._input_matrix = (
            model.triggers.transition @ transition,
            model.triggers.transition @ input_matrix,
        )
        triggered = model.triggers.costs[:, None]
        halves = model.level_costs * durations[:, None] / 2
        costs = np.vstack([halves, -storage.end_values]) + np.vstack([storage.end_values, halves])
        costs[:-1] += (triggered @ transition)[:, 0]
        self._changes = lp.add_variables(costs, -np.inf)
        lp.set_bounds(self._changes[0], 0, 0)
        if scheduling.problem.end.rule == "periodic":
            start = model.stores[0, : storage.tanks]
            lowest = storage.floors[: storage.tanks]
            lp.set_bounds(self._changes[0, : storage.tanks], lowest - start, storage.ceilings[: storage.tanks] - start)
        # Turning water away is free where the tank is full already. Elsewhere it is a guess, and priced to be rare.
        saturation = model.saturation
        spilling = (
            np.where(saturation.refused > 0, _SPILL_PRICE_FULL, _SPILL_PRICE_ELSEWHERE) * storage.worth
            - saturation.costs
        )
        self._ceilings = scheduling.level_windows.ceilings(storage.ceilings, scheduling.edges[1:])
        # Spilling is no way to come down to the ceiling of a level rule.
        may_spill = storage.overflows & ((self._ceilings == storage.ceilings).all(axis=0) | (saturation.refused > 0))
        inflows = sum(np.ptp(modes.rates, axis=1) for modes in model.modes) * durations[:, None]
        most_spilled = _SPILL_FACTOR * (saturation.refused + inflows + storage.ranges)  # keeps the program bounded
        self._spills = lp.add_variables(spilling, 0, np.where(may_spill, most_spilled, 0))
        trigger_costs = (triggered @ input_matrix).transpose(0, 2, 1) / durations[:, None, None]
        self._surcharges = [self._surcharge(modes.margins) for modes in model.modes]
        self._shares = [
            lp.add_variables(
                (modes.costs + extra + surcharge + (modes.rates @ trigger_costs)[:, :, 0]) * durations[:, None],
                0,
                modes.allowed,
            )
            for modes, extra, surcharge in zip(model.modes, extra_costs, self._surcharges, strict=True)
        ]
        for shares in self._shares:
            lp.add_rows(shares, np.ones(shares.shape), 1, 1)
        self._add_dynamics()
        self._add_levels()
        self._add_path_constraints()
        self.shared = SharedLimits(model, lp, self._shares, random)

    def keep_full(self, window: Bools) -> None:
        """Let the tank that a group fills be shut only in these slots, and hold it full where that pays."""
        pairs = zip(self.model.groups, self._shares, strict=True)
        group, columns = next(pair for pair in pairs if pair[0].tank is not None)
        allowed = self.shared.allowed[self.model.groups.index(group)]
        self.lp.set_bounds(self._spills[:, group.tank], 0, 0)
        self.lp.set_bounds(columns[~window][:, group.shut], 0, 0)
        shut = self.lp.solve()[columns][:, group.shut].sum(axis=1) > _MIN_SHUT_SHARE
        self.lp.set_bounds(columns[~shut][:, group.shut], 0, 0)
        allowed[np.ix_(~shut, group.shut)] = False
        # It may fill in the first of such slots, or start to drain in the last.
        between = np.flatnonzero(shut[1:] & shut[:-1]) + 1
        edges = np.union1d(between, np.flatnonzero(shut & ~np.roll(shut, 1)) + 1)
        slacks = self.lp.add_variables(np.full(len(edges), self.penalties.stores[group.tank]))
        rows = np.column_stack([self._changes[edges, group.tank], slacks])
        room = self.scheduling.storage.ceilings[group.tank] - self.model.stores[edges, group.tank]
        self.lp.add_rows(rows, np.ones(rows.shape), room)

    def fix(self, group: int, shares: Floats) -> None:
        """Fix a group's shares, (slots, modes), for all later solutions."""
        self.lp.set_bounds(self._shares[group], shares, shares)

    def hold_start(self) -> None:
        """Keep a periodic day's starting levels where the last solution put them."""
        self.lp.set_bounds(self._changes[0], self._start, self._start)

    def solve(self) -> RelaxedSolution:
        solution = self.lp.solve()
        self._start = solution[self._changes[0]]
        column_duals, row_duals = self.lp.duals()
        durations = self.model.durations[:, None]
        constraint_duals = np.zeros(self.model.margins.shape)
        constraint_duals[self._at_risk] = row_duals[self._constraint_rows]
        return RelaxedSolution(
            stores=self.model.stores + solution[self._changes],
            spilled=solution[self._spills],
            shares=[solution[columns] for columns in self._shares],
            reduced_costs=[
                column_duals[c] / durations - s for c, s in zip(self._shares, self._surcharges, strict=True)
            ],
            level_duals=row_duals[self._level_rows].reshape(self._spills.shape),
            end_prices=row_duals[self._end_rows],
            constraint_duals=constraint_duals,
            cost=self.lp.cost,
        )

    def _surcharge(self, changes: Floats) -> Floats:
        """A mode that breaks a constraint does so however briefly it runs, which a slot's mean would hide."""
        model, storage = self.model, self.scheduling.storage
        room = np.nan_to_num(storage.ceilings - model.stores[:-1], posinf=0).clip(0, storage.ranges)
        relief = np.einsum("kgs,ks->kg", model.margin_slopes.clip(0), room) / 2
        deficits = np.maximum(-(model.margins + relief)[:, None] - changes, 0) * self.constraint_penalties[:, None]
        # What no mode of this group can repair is another's to answer for.
        return (deficits - deficits.min(axis=1, keepdims=True)).max(axis=2)

    def _add_dynamics(self) -> None:
        model, changes = self.model, self._changes
        transition, input_matrix = self._transition, self._input_matrix
        slots, count = self._spills.shape
        spilling = model.saturation.displaced.transpose(0, 2, 1)
        blocks = [
            (changes[1:], np.broadcast_to(np.eye(count), transition.shape)),
            (changes[:-1], -transition),
            (self._spills, spilling),
        ]
        for columns, modes in zip(self._shares, model.modes, strict=True):
            blocks.append((columns, -input_matrix @ modes.rates.transpose(0, 2, 1)))
        refused = np.einsum("ki,kis->ks", model.saturation.refused, model.saturation.displaced).ravel()
        self.lp.add_sparse_rows(self._matrix(blocks, slots * count), refused, refused)

    def _add_levels(self) -> None:
        model, storage, lp = self.model, self.scheduling.storage, self.lp
        weights = self.penalties.stores * np.minimum(model.durations / HOUR, 1)[:, None]
        columns = np.stack([self._changes[1:], lp.add_variables(weights), lp.add_variables(weights)], -1).reshape(-1, 3)
        floors = self.scheduling.level_windows.floors(model.floors, self.scheduling.edges[1:])
        lower, upper = floors - model.stores[1:], self._ceilings - model.stores[1:]
        signs = np.tile([1.0, 1.0, -1.0], (len(columns), 1))
        self._level_rows = lp.add_rows(columns, signs, np.minimum(lower, upper).ravel(), upper.ravel())
        slacks = lp.add_variables(np.where(storage.end_prices > 0, storage.end_prices, 2 * self.penalties.stores))
        columns = np.concatenate([self._changes[-1], self._changes[0], slacks])
        rows = np.hstack([storage.end_rows, -storage.periodic, np.eye(storage.count)])
        self._end_rows = lp.add_rows(columns, rows, model.trial.end_gaps)

    def _add_path_constraints(self) -> None:
        model, storage = self.model, self.scheduling.storage
        lowest = model.margins + sum(modes.margins.min(axis=1) for modes in model.modes)
        self._at_risk = lowest < np.abs(model.margin_slopes) @ storage.ranges
        slots, monitored = lowest.shape
        slacks = np.zeros(lowest.shape, int)
        slacks[self._at_risk] = self.lp.add_variables(
            (self.constraint_penalties * model.durations[:, None])[self._at_risk]
        )
        blocks = [(self._changes[:-1], model.margin_slopes / 2), (self._changes[1:], model.margin_slopes / 2)]
        blocks.append((slacks, np.eye(monitored) * self._at_risk[:, :, None]))
        blocks += [(c, modes.margins.transpose(0, 2, 1)) for c, modes in zip(self._shares, model.modes, strict=True)]
        matrix = self._matrix(blocks, slots * monitored, 100 * _NEGLIGIBLE)[np.flatnonzero(self._at_risk)]
        self._constraint_rows = self.lp.add_sparse_rows(matrix, -model.margins[self._at_risk])

    def _matrix(self, blocks: list[tuple[Ints, Floats]], height: int, least: float = _NEGLIGIBLE) -> sparse.csr_array:
        """From (columns by slot, coefficients by slot, row and column), with each slot's rows together."""
        rows, numbers, values = [], [], []
        for columns, coefficients in blocks:
            slot, row, column = np.nonzero(np.abs(coefficients) > least)
            rows.append(slot * coefficients.shape[1] + row)
            numbers.append(columns[slot, column])
            values.append(coefficients[slot, row, column])
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(numbers))
        return sparse.csr_array(entries, shape=(height, self.lp.variables))
