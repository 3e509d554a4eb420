"""The level rules, as floors and ceilings that hold for part of the horizon."""

import math

import numpy as np

from controllers.evaluation.rule_measures import level_band
from controllers.slp.storage import StorageStates
from domain.arrays import Floats, Ints
from domain.problem import Problem
from domain.window import in_force
from hydraulics.network import Network
from hydraulics.simulator import VERIFY_STEP

# As shares of a tank's range:
_CLEARANCE = 0.004  # between a rule's level and the tank's top or floor, which a plan can only touch
_LIVE_MARGIN = 0.02  # that a closed loop keeps in hand for the errors of its model
_MARGIN_BUILDS_OVER = 2 * 3600  # s; none is asked for at once, since the state may already have used it


class LevelWindows:
    """Each spell of a rule is widened to whole steps of the verifying replay, and includes both its ends."""

    def __init__(self, network: Network, problem: Problem, storage: StorageStates) -> None:
        self._spells: list[tuple[int, int, Floats, Floats]] = []
        start, horizon = problem.start, problem.horizon
        self._margins = np.zeros(storage.count)
        self._margins[: storage.tanks] = _LIVE_MARGIN * storage.ranges[: storage.tanks] * problem.closed_loop
        self._clearances, self._storage = _CLEARANCE * storage.ranges, storage
        for rule in problem.limits.level_windows:
            bands = np.array([level_band(rule, tank.min_level, tank.max_level) for tank in network.tanks]).T
            named = np.isfinite(bands) & [tank.id in rule.tanks for tank in network.tanks]
            bounds = np.repeat([[-np.inf], [np.inf]], storage.count, axis=1)
            bounds[:, : storage.tanks][named] = storage.of_levels(bands.clip(storage.empty, storage.full))[named]
            during = in_force((rule.window,), start, start + horizon, problem.timezone)
            cuts = np.array([start, *during.changes(start, start + horizon), start + horizon])
            for k in np.flatnonzero(during.at(cuts[:-1])):
                first, last = (cuts[k : k + 2] - start) / VERIFY_STEP
                spell = math.floor(first) * VERIFY_STEP, min(math.ceil(last) * VERIFY_STEP, horizon)
                self._spells.append((*spell, bounds[0], bounds[1]))
        self.changes = [second for spell in self._spells for second in spell[:2]]

    def __bool__(self) -> bool:
        return bool(self._spells)

    def floors(self, usual: Floats | float, seconds: Ints) -> Floats:
        """The `usual` floors in m, raised where a rule holds: (seconds, stores)."""
        found = np.array(np.broadcast_to(usual, (len(seconds), self._storage.count)))
        for first, last, low, _ in self._spells:
            during = (seconds >= first) & (seconds <= last)
            asked = np.minimum(low + self._margin(seconds[during]), self._storage.ceilings - self._clearances)
            found[during] = np.maximum(found[during], asked)
        return found

    def ceilings(self, usual: Floats | float, seconds: Ints) -> Floats:
        """The `usual` ceilings in m, lowered where a rule holds: (seconds, stores)."""
        found = np.array(np.broadcast_to(usual, (len(seconds), self._storage.count)))
        for first, last, _, high in self._spells:
            during = (seconds >= first) & (seconds <= last)
            asked = np.maximum(high - self._margin(seconds[during]), self._storage.floors + self._clearances)
            found[during] = np.minimum(found[during], asked)
        return found

    def _margin(self, seconds: Ints) -> Floats:
        return np.outer(np.minimum(seconds / _MARGIN_BUILDS_OVER, 1), self._margins)
