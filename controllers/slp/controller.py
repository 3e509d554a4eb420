"""The `slp` method behind the controller protocol."""

import time
from contextlib import suppress
from dataclasses import replace

from controllers.evaluation.ranking import BestPlan
from controllers.protocol import Progress
from controllers.slp.causes import find_causes
from controllers.slp.parallel_search import ParallelSearch
from controllers.slp.problem import METHOD
from controllers.slp.skeleton_search import SkeletonSearch, suits_skeleton
from controllers.slp.stopping import StoppingRule
from controllers.verification import verify
from domain.errors import InputError
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.simulator import Simulator


class SlpController:
    """Searches on the network or, where that is large, on its skeleton."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._search = ParallelSearch(network)

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        """Search for the cheapest schedule that keeps the limits.

        Parameters
        ----------
        problem
            The problem, whose `effort` sets the time, rounds, workers and seed.
        progress
            Is called with each verified plan that ranks above all earlier ones, and with the plan that is returned.

        Returns
        -------
        Plan
            The best verified plan, which lists any limits that it still violates.
        """
        if not problem.actuators:
            return verify(Simulator(self.network), problem, (), METHOD)
        stopping = StoppingRule.of(self.network, problem, time.monotonic())
        best, least_cost = BestPlan(progress), None
        if suits_skeleton(self.network, problem):
            with suppress(HydraulicsError, InputError):  # the whole network may still be solved
                least_cost = SkeletonSearch(self.network, problem).run(stopping, best.note)
        if best.plan is None:
            least_cost = self._search.run(problem, stopping, best.note)
        if best.plan is None:
            raise HydraulicsError("EPANET cannot solve the network under any schedule that was tried")
        if problem.closed_loop:
            self._search.replanning.record(problem, best.plan)
            return best.plan
        plan = self._explained(problem, best.plan, least_cost)
        if progress and plan is not best.plan:
            progress(plan)
        return plan

    def _explained(self, problem: Problem, plan: Plan, least_cost: float | None) -> Plan:
        """With the causes of its violations or, where it has none, with how far it may be from the best."""
        if plan.violations and (causes := find_causes(self.network, problem, plan)):
            return replace(plan, notes=(*plan.notes, *causes), details={**plan.details, "causes": list(causes)})
        if plan.violations or least_cost is None:
            return plan
        least_cost = min(least_cost, plan.bill.cost)  # another worker may have found better
        note = (
            f"With pumps free to switch at any moment, the least cost would be about {least_cost:,.2f}. "
            "That is an estimate from a linear model, and not a bound."
        )
        return replace(plan, notes=(*plan.notes, note), details={**plan.details, "least_cost_estimate": least_cost})
