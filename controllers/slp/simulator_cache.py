"""What the search keeps from one plan to the next."""

import numpy as np

from controllers.evaluation.violations import tolerated_empty_seconds
from controllers.slp.grouping import Grouping
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.replay import Replay
from hydraulics.sensitivity import Jacobian
from hydraulics.simulator import Simulator


class SimulatorCache:
    """Two models of one network: the exact one verifies, and the search uses one whose tanks have no floor.

    On the exact model an empty tank hides how far a schedule falls short, and so which way to repair it. `size` is the
    number of nodes by which the search chooses its precision: for a skeleton, that of the whole network.
    """

    def __init__(self, network: Network, problem: Problem, size: int | None = None) -> None:
        self.size = size or len(network.node_ids)
        self.network, self._actuators = network, problem.actuators
        self._may_empty = tolerated_empty_seconds(network, problem.limits) > 0
        self._spilling: set[str] = set()
        self.exact = Simulator(network, problem.actuators)
        self.bottomless = self._open_bottomless()
        self.jacobian = Jacobian(network, problem.actuators)
        self.has_failed_to_converge = False  # whether EPANET has failed to converge on some switch
        self.verifying_seconds = np.inf  # that the last run at the verifying step took
        self.grouping: Grouping | None = None

    def matches(self, problem: Problem) -> bool:
        may_empty = tolerated_empty_seconds(self.network, problem.limits) > 0
        return problem.actuators == self._actuators and bool((may_empty == self._may_empty).all())

    def learn_from(self, replay: Replay) -> None:
        """Copy the exact model where its tanks spill when full, by the file's option or by EPANET's rounding."""
        tanks = self.network.tanks
        at_top = replay.tank_levels[:-1] >= np.array([tank.max_level for tank in tanks]) - 1e-7
        spills = (at_top & (replay.tank_inflows > 1e-6)).sum(axis=0) > 2
        if found := {tank.id for tank, spilt in zip(tanks, spills, strict=True) if spilt} - self._spilling:
            self._spilling |= found
            self.bottomless = self._open_bottomless()

    def _open_bottomless(self) -> Simulator:
        bottomless = [tank.id for tank, may in zip(self.network.tanks, self._may_empty, strict=True) if not may]
        return Simulator(self.network, self._actuators, bottomless, spilling=self._spilling)
