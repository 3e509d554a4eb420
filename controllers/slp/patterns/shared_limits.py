"""Limits on a sum over pumps, which may be of several groups: demand charges, power caps and interlocks."""

from dataclasses import dataclass

import numpy as np

from controllers.evaluation.metering import integrals, pump_mask
from controllers.slp.patterns.linearised_model import LinearisedModel
from controllers.slp.schedule import SHUT
from controllers.solvers.linear_program import LinearProgram
from domain.arrays import Bools, Floats, Ints
from domain.rules import POWER_INTERVAL

_SAME_LEVEL = 0.04  # modes whose power differs by less than this share are one choice of peak
_PATIENCE = 2  # lower peaks that are tried in a row without gain
_PRICE_NOISE = 0.25  # the standard deviation of the logarithm of a varied demand price
_MOST_HEADROOM = 0.15  # of a relaxed peak, which whole pumps of several groups cannot share out as evenly
_INTERLOCK_PRICE = 1.0  # of the day's cost, for a quarter hour of one pump too many
_IN_USE = 0.1  # of a slot
_FITS = 1e-6


@dataclass(eq=False)
class SharedLimit:
    """`taken + loads[group][slot, mode]`, summed over the groups, costs `price` for each unit above `level`."""

    loads: dict[int, Floats]  # by group that has a part in it: (slots, modes), in kW or in pumps
    taken: Floats  # (ticks,): by what is not planned, and by the groups that are rounded so far
    during: Bools  # (ticks,)
    level: float
    price: float
    is_charge: bool  # paid once on the highest tick, or else in each quarter hour
    column: int = -1  # of a charge's peak in the linear program


class SharedLimits:
    """Chooses each demand charge's peak, and keeps the relaxation and the rounding to those peaks and to the caps.

    A relaxation alone would run a third of a pump all day, for a third of its charge. So a mode is allowed only for
    the share of a slot in which it fits under every level, and each peak is lowered, from one mode's power to the
    next, for as long as the relaxation's cost falls.

    Parameters
    ----------
    model
        The linearised network.
    lp, shares
        The relaxation's program, and the columns (slots, modes) of each group's shares.
    random
        Varies the prices, the order and the headroom of the charges. With None, nothing is varied.
    """

    def __init__(
        self, model: LinearisedModel, lp: LinearProgram, shares: list[Ints], random: np.random.Generator | None
    ) -> None:
        self._model, self._lp, self._shares, self._random = model, lp, shares, random
        scheduling = model.trial.scheduling
        self._ticks, self._slots = scheduling.ticks, scheduling.slot(scheduling.ticks[:-1])
        self._firsts = np.searchsorted(self._slots, np.arange(len(model.durations)))
        self._reserve = random.random() if random and scheduling.power_costs.terms else 0.5
        self._unrounded = set(range(len(model.groups)))
        self.allowed = [modes.allowed.copy() for modes in model.modes]  # the relaxation may bar more
        self.limits = [limit for limit in self._find_limits() if limit.loads and limit.price > 0]
        for limit in self.limits:
            self._add_rows(limit)
        self._free = {limit: limit.level for limit in self.limits if limit.is_charge}
        self._set_levels(dict.fromkeys(self._free, np.inf))

    def choose_peaks(self) -> None:
        if not (charges := [*self._free]):
            return
        self._lp.solve()
        least = self._lp.cost
        order = sorted(charges, key=lambda charge: -charge.price * charge.level)
        for charge in (order[k] for k in self._random.permutation(len(order))) if self._random else order:
            best, failures = {each: each.level for each in charges}, 0
            for level in self._levels_below(charge, self._free[charge]):
                self._set_levels({**best, charge: level})
                self._lp.solve()
                if self._lp.cost < least - _FITS * abs(least):
                    best, least, failures = {each: each.level for each in charges}, self._lp.cost, 0
                elif (failures := failures + 1) == _PATIENCE:
                    break
            self._set_levels(best)
        solution = self._lp.solve()
        for charge in charges:
            if len(charge.loads) > 1 and (peak := solution[charge.column]) > charge.level:
                headroom = _MOST_HEADROOM * (self._random.random() if self._random else 0.5)
                charge.level = peak * (1 + headroom)
        self._bound_shares()

    def take(self, group: int, modes: Ints) -> None:
        """Leave the other groups what this one's `modes` (ticks,) do not use."""
        self._unrounded.remove(group)
        for limit in (limit for limit in self.limits if group in limit.loads):
            limit.taken = limit.taken + limit.loads[group][self._slots, modes]
            if limit.is_charge:
                limit.level = max(limit.level, limit.taken[limit.during].max())
        self._bound_shares()

    def excesses(self, group: int, shares: list[Floats]) -> tuple[Floats, Floats]:
        """Price each mode of a group in each tick, leaving room for the relaxed `shares` of those still to be rounded.

        Returns
        -------
        each_tick : ndarray, shape (ticks, modes)
            The cost of passing the caps and the interlocks.
        once : ndarray, shape (ticks, modes, charges)
            What each charge would rise by. A schedule pays only the most that it reaches.
        """
        each_tick, once = np.zeros((len(self._slots), len(self._model.groups[group].modes))), []
        for limit in (limit for limit in self.limits if group in limit.loads):
            waiting = (
                self._reserved(limit.loads[n], shares[n]) for n in self._unrounded & limit.loads.keys() - {group}
            )
            room = limit.level - sum(waiting, np.zeros(len(self._firsts)))[self._slots, None]
            cost = limit.price * np.maximum(self._totals(limit, group) - room, 0)
            if limit.is_charge:
                once.append(cost)
            else:
                each_tick += cost * np.diff(self._ticks)[:, None] / POWER_INTERVAL
        return each_tick, np.stack(once, axis=-1) if once else np.zeros((*each_tick.shape, 0))

    def _reserved(self, loads: Floats, shares: Floats) -> Floats:
        """By slot: a group's lightest mode in use, and part of the rest, which it may fit between the others' runs."""
        least = loads.min(
            axis=1, where=shares >= np.minimum(_IN_USE, shares.max(axis=1, keepdims=True)), initial=loads.max()
        )
        return least + self._reserve * np.maximum((loads * shares).sum(axis=1) - least, 0)

    def _find_limits(self) -> list[SharedLimit]:
        model, scheduling = self._model, self._model.trial.scheduling
        network, trial, ticks = scheduling.network, model.trial, self._ticks
        owned = [pump_mask(network, tuple(scheduling.links[k] for k in group.actuators)) for group in model.groups]
        unplanned, found = ~np.any(owned, axis=0), []
        for term in scheduling.power_costs.terms:
            loads = {n: model.modes[n].power @ (own & term.pumps) for n, own in enumerate(owned) if own @ term.pumps}
            intervals = term.interval(ticks[:-1])
            taken = integrals(trial.seconds, trial.power @ (term.pumps & unplanned), ticks) / np.diff(ticks)
            price = term.price
            if self._random and not term.is_cap:
                price *= self._random.lognormal(0, _PRICE_NOISE)
            taken += term.other_kw[intervals]
            found.append(SharedLimit(loads, taken, term.counted[intervals], term.free_kw, price, not term.is_cap))
        for rule in scheduling.problem.limits.interlocks:
            loads = {}
            for n, group in enumerate(model.groups):
                if any(members := [scheduling.links[k] in rule.pumps for k in group.actuators]):
                    loads[n] = np.tile((group.modes[:, members] != SHUT).sum(axis=1), (len(model.durations), 1))
            running = trial.replay.pump_running[:, pump_mask(network, rule.pumps) & unplanned].sum(axis=1)
            taken = np.ceil(integrals(trial.seconds, running, ticks) / np.diff(ticks) - _FITS)
            price = _INTERLOCK_PRICE * scheduling.scale * scheduling.stakes
            found.append(SharedLimit(loads, taken, np.ones(len(taken), bool), rule.max_running, price, False))
        return found

    def _add_rows(self, limit: SharedLimit) -> None:
        """Hold each slot's mean too, which is all that tells one group of another's share before they are rounded."""
        lp, durations = self._lp, self._model.durations
        slots = np.flatnonzero(np.maximum.reduceat(limit.during, self._firsts))
        if limit.is_charge:
            limit.column = int(lp.add_variables([limit.price], limit.level)[0])
        if len(limit.loads) > 1:
            taken = (np.add.reduceat(limit.taken * np.diff(self._ticks), self._firsts) / durations)[slots]
            if limit.is_charge:
                slacks, room = np.full(len(slots), limit.column), -taken
            else:
                slacks, room = lp.add_variables(limit.price * durations[slots] / POWER_INTERVAL), limit.level - taken
            columns = np.column_stack([*(self._shares[n][slots] for n in limit.loads), slacks])
            loads = np.column_stack([*(load[slots] for load in limit.loads.values()), -np.ones(len(slots))])
            lp.add_rows(columns, loads, -np.inf, room)

    def _totals(self, limit: SharedLimit, group: int) -> Floats:
        """With each mode of the group: (ticks, modes), and minus infinity while the limit does not count."""
        return np.where(limit.during[:, None], limit.taken[:, None] + limit.loads[group][self._slots], -np.inf)

    def _levels_below(self, charge: SharedLimit, free: float) -> list[float]:
        """The peaks that would bar a further mode, from the highest down."""
        totals = np.hstack([self._totals(charge, group)[charge.during] for group in charge.loads])
        peaks = np.concatenate([totals.max(axis=0), np.median(totals, axis=0), [free]])
        levels = [charge.level]
        for peak in sorted(peaks[peaks >= max(free, charge.taken[charge.during].max())], reverse=True):
            if peak < (1 - _SAME_LEVEL) * levels[-1] or free == peak < levels[-1]:
                levels.append(peak)
        return levels[1:]

    def _set_levels(self, levels: dict[SharedLimit, float]) -> None:
        """Bar the modes above these peaks. Each charge then pays for the most that is left to it."""
        for charge, level in levels.items():
            charge.level = level
        left = {group: self._usable(group) for group in self._unrounded}
        for charge in levels:
            reached = (self._totals(charge, n).max(where=left[n], initial=self._free[charge]) for n in charge.loads)
            charge.level = float(max(reached))
        self._bound_shares(left)

    def _usable(self, group: int) -> Bools:
        """Which modes fit under every level in each tick, (ticks, modes). Where none does, the lightest stands."""
        allowed = self.allowed[group][self._slots]
        excess = np.zeros(allowed.shape)
        for limit in (limit for limit in self.limits if group in limit.loads):
            excess += limit.price * np.maximum(self._totals(limit, group) - limit.level - _FITS, 0)
        excess[~allowed] = np.inf
        return allowed & (excess <= excess.min(axis=1, keepdims=True))

    def _bound_shares(self, usable: dict[int, Bools] | None = None) -> None:
        for group in self._unrounded & {group for limit in self.limits for group in limit.loads}:
            seconds = (usable[group] if usable else self._usable(group)) * np.diff(self._ticks)[:, None]
            shares = np.add.reduceat(seconds, self._firsts) / self._model.durations[:, None]
            self._lp.set_bounds(self._shares[group], 0, shares)
        for charge in (limit for limit in self.limits if limit.is_charge):
            self._lp.set_bounds(np.array([charge.column]), charge.level, np.inf)
