"""The cheapest day on an outline, if stations could split each slot between their modes as they pleased."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from controllers.slp.patterns.linearised_model import LinearisedModel
from controllers.slp.problem import Penalties
from controllers.slp.snapshots import transitions
from controllers.solvers.linear_program import LinearProgram
from domain.arrays import Bools, Floats, Ints
from domain.clock import HOUR

_NEGLIGIBLE = 1e-4
_SELDOM = 0.05  # of a slot


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solution, and the prices that it puts on everything."""

    stores: Floats  # (edges, stores)
    spilled: Floats  # (slots, stores)
    shares: list[Floats]  # for each station, (slots, modes)
    regrets: list[Floats]  # and what each mode costs per second beyond the best, all later effects included
    level_prices: Floats  # (slots, stores): of the floor if positive, of the ceiling if negative, at each slot's end
    end_prices: Floats
    gauge_prices: Floats  # (slots, watched gauges)
    cost: float


class Relaxation:
    def __init__(self, outline: LinearisedModel, penalties: Penalties, extra_costs: list[Floats]) -> None:
        """`extra_costs` are added to each station's modes, per second."""
        self.outline, self.penalties = outline, penalties
        task = self.task = outline.trial.task
        self.lp = lp = LinearProgram(task.scale / 100)
        stores, durations = task.stores, outline.durations
        groups = np.searchsorted(task.gauges.group_starts, outline.watched, "right") - 1
        self.gauge_penalties = 2 * penalties.groups[groups] / HOUR  # per second

        carry, drive = transitions(outline.rates, durations)
        self._carry, self._drive = outline.triggers.carry @ carry, outline.triggers.carry @ drive
        triggered = outline.triggers.costs[:, None]
        halves = outline.level_costs * durations[:, None] / 2
        costs = np.vstack([halves, -stores.end_values]) + np.vstack([stores.end_values, halves])
        costs[:-1] += (triggered @ carry)[:, 0]
        self._changes = lp.add_variables(costs, -np.inf)
        lp.set_bounds(self._changes[0], 0, 0)
        if task.problem.end.rule == "periodic":
            start = outline.stores[0, : stores.tanks]
            lowest = stores.floors[: stores.tanks]
            lp.set_bounds(self._changes[0, : stores.tanks], lowest - start, stores.ceilings[: stores.tanks] - start)
        # Turning water away is free where the tank is full already. Elsewhere it is a guess, and priced to be rare.
        fills = outline.fills
        spilling = np.where(fills.refused > 0, 0.01, 0.3) * stores.worth - fills.costs
        self._spills = lp.add_variables(spilling, 0, np.where(stores.overflows, np.inf, 0))
        knock_on = (triggered @ drive).transpose(0, 2, 1) / durations[:, None, None]
        self._surcharges = [self._surcharge(modes.margins) for modes in outline.modes]
        self._shares = [
            lp.add_variables(
                (modes.costs + extra + surcharge + (modes.rates @ knock_on)[:, :, 0]) * durations[:, None],
                0,
                modes.allowed,
            )
            for modes, extra, surcharge in zip(outline.modes, extra_costs, self._surcharges, strict=True)
        ]
        for shares in self._shares:
            lp.add_rows(shares, np.ones(shares.shape), 1, 1)
        self._add_dynamics()
        self._add_levels()
        self._add_gauges()

    def keep_full(self, window: Bools) -> None:
        """Let the tank that a station fills be shut only in these slots, and hold it full where that pays."""
        pairs = zip(self.outline.stations, self._shares, strict=True)
        station, columns = next(pair for pair in pairs if pair[0].tank is not None)
        self.lp.set_bounds(self._spills[:, station.tank], 0, 0)
        self.lp.set_bounds(columns[~window][:, station.shut], 0, 0)
        shut = self.lp.solve()[columns][:, station.shut].sum(axis=1) > _SELDOM
        self.lp.set_bounds(columns[~shut][:, station.shut], 0, 0)
        # It may fill in the first of such slots, or start to drain in the last.
        between = np.flatnonzero(shut[1:] & shut[:-1]) + 1
        edges = np.union1d(between, np.flatnonzero(shut & ~np.roll(shut, 1)) + 1)
        slacks = self.lp.add_variables(np.full(len(edges), self.penalties.stores[station.tank]))
        rows = np.column_stack([self._changes[edges, station.tank], slacks])
        room = self.task.stores.ceilings[station.tank] - self.outline.stores[edges, station.tank]
        self.lp.add_rows(rows, np.ones(rows.shape), room)

    def fix(self, station: int, shares: Floats) -> None:
        self.lp.set_bounds(self._shares[station], shares, shares)

    def hold_start(self) -> None:
        """Keep a periodic day's starting levels where the last solution put them."""
        self.lp.set_bounds(self._changes[0], self._start, self._start)

    def solve(self) -> Relaxed:
        solution = self.lp.solve()
        self._start = solution[self._changes[0]]
        reduced, prices = self.lp.duals()
        durations = self.outline.durations[:, None]
        gauge_prices = np.zeros(self.outline.margins.shape)
        gauge_prices[self._at_risk] = prices[self._gauge_rows]
        return Relaxed(
            stores=self.outline.stores + solution[self._changes],
            spilled=solution[self._spills],
            shares=[solution[columns] for columns in self._shares],
            regrets=[reduced[c] / durations - s for c, s in zip(self._shares, self._surcharges, strict=True)],
            level_prices=prices[self._level_rows].reshape(self._spills.shape),
            end_prices=prices[self._end_rows],
            gauge_prices=gauge_prices,
            cost=self.lp.cost,
        )

    def _surcharge(self, changes: Floats) -> Floats:
        """A mode that breaks a gauge does so however briefly it runs, which a slot's mean would hide."""
        outline, stores = self.outline, self.task.stores
        room = np.nan_to_num(stores.ceilings - outline.stores[:-1], posinf=0).clip(0, stores.ranges)
        relief = np.einsum("kgs,ks->kg", outline.margin_slopes.clip(0), room) / 2
        deficits = np.maximum(-(outline.margins + relief)[:, None] - changes, 0) * self.gauge_penalties[:, None]
        # What no mode of this station can mend is another's to answer for.
        return (deficits - deficits.min(axis=1, keepdims=True)).max(axis=2)

    def _add_dynamics(self) -> None:
        outline, changes = self.outline, self._changes
        carry, drive = self._carry, self._drive
        slots, count = self._spills.shape
        spilling = outline.fills.displaced.transpose(0, 2, 1)
        blocks = [
            (changes[1:], np.broadcast_to(np.eye(count), carry.shape)),
            (changes[:-1], -carry),
            (self._spills, spilling),
        ]
        for columns, modes in zip(self._shares, outline.modes, strict=True):
            blocks.append((columns, -drive @ modes.rates.transpose(0, 2, 1)))
        refused = np.einsum("ki,kis->ks", outline.fills.refused, outline.fills.displaced).ravel()
        self.lp.add_sparse_rows(self._matrix(blocks, slots * count), refused, refused)

    def _add_levels(self) -> None:
        outline, stores, lp = self.outline, self.task.stores, self.lp
        weights = self.penalties.stores * np.minimum(outline.durations / HOUR, 1)[:, None]
        columns = np.stack([self._changes[1:], lp.add_variables(weights), lp.add_variables(weights)], -1).reshape(-1, 3)
        lower, upper = outline.floors - outline.stores[1:], stores.ceilings - outline.stores[1:]
        signs = np.tile([1.0, 1.0, -1.0], (len(columns), 1))
        self._level_rows = lp.add_rows(columns, signs, np.minimum(lower, upper).ravel(), upper.ravel())
        slacks = lp.add_variables(np.where(stores.end_prices > 0, stores.end_prices, 2 * self.penalties.stores))
        columns = np.concatenate([self._changes[-1], self._changes[0], slacks])
        rows = np.hstack([stores.end_rows, -stores.periodic, np.eye(stores.count)])
        self._end_rows = lp.add_rows(columns, rows, outline.trial.end_gaps)

    def _add_gauges(self) -> None:
        outline, stores = self.outline, self.task.stores
        lowest = outline.margins + sum(modes.margins.min(axis=1) for modes in outline.modes)
        self._at_risk = lowest < np.abs(outline.margin_slopes) @ stores.ranges
        slots, watched = lowest.shape
        slacks = np.zeros(lowest.shape, int)
        slacks[self._at_risk] = self.lp.add_variables(
            (self.gauge_penalties * outline.durations[:, None])[self._at_risk]
        )
        blocks = [(self._changes[:-1], outline.margin_slopes / 2), (self._changes[1:], outline.margin_slopes / 2)]
        blocks.append((slacks, np.eye(watched) * self._at_risk[:, :, None]))
        blocks += [(c, modes.margins.transpose(0, 2, 1)) for c, modes in zip(self._shares, outline.modes, strict=True)]
        matrix = self._matrix(blocks, slots * watched, 100 * _NEGLIGIBLE)[np.flatnonzero(self._at_risk)]
        self._gauge_rows = self.lp.add_sparse_rows(matrix, -outline.margins[self._at_risk])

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
