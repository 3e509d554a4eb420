"""The `slp` method behind the controller protocol: one search here, and one in each further worker."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace

from controllers.evaluation.ranking import rank_key
from controllers.protocol import Progress
from controllers.slp.causes import find_causes
from controllers.slp.exchange import Exchange
from controllers.slp.problem import METHOD, SchedulingProblem
from controllers.slp.replanning import ReplanningPolicy
from controllers.slp.search import SearchChain
from controllers.slp.simulator_cache import SimulatorCache
from controllers.slp.stopping import StoppingRule
from controllers.verification import verify
from controllers.worker_process import PipeEnd, running
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.simulator import Simulator

_MIN_SECONDS_FOR_WORKERS = 2.5  # s; one takes about a second to start
_WORKER_OVERRUN = 0.3  # s that a worker may overrun
_UNLIMITED_ROUNDS = 10**6
_PATIENCE = 8  # rounds without gain, times the square of the number of actuators


class SlpController:
    """Keeps EPANET open, and remembers the groups, from one plan to the next."""

    _usual_seconds = None

    def __init__(self, network: Network) -> None:
        self.network = network
        self._simulators: SimulatorCache | None = None
        self._replanning = ReplanningPolicy()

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
        began = time.monotonic()
        stopping = StoppingRule.of(self.network, problem, began)
        plans: list[Plan] = []

        def found(plan: Plan) -> None:
            if not plans or rank_key(plan) < rank_key(plans[-1]):
                plans.append(plan)
                if progress:
                    progress(plan)

        parallel = not problem.closed_loop and stopping.latest - began >= _MIN_SECONDS_FOR_WORKERS
        with ExitStack() as workers:
            pipes = [
                workers.enter_context(running(_work, self.network, problem, chain, stopping))
                for chain in range(1, problem.effort.workers if parallel else 1)
            ]
            exchange = Exchange(pipes, shares=problem.effort.rounds is None)
            try:
                chain = self.search(problem, 0, stopping, found, exchange)
                least_cost = chain.least_cost() if chain and not problem.closed_loop else None
                exchange.wait(stopping.deadline + _WORKER_OVERRUN)
            finally:  # also on Ctrl-C
                for plan in exchange.plans():
                    found(plan)
        if not plans:
            raise HydraulicsError("EPANET cannot solve the network under any schedule that was tried")
        if problem.closed_loop:
            self._replanning.record(problem, plans[-1])
            return plans[-1]
        best = self._explained(problem, plans[-1], least_cost)
        if progress and best is not plans[-1]:
            progress(best)
        return best

    def search(
        self, problem: Problem, chain: int, stopping: StoppingRule, found: Callable[[Plan], None], exchange: Exchange
    ) -> SearchChain | None:
        """Run one chain of the search in this process.

        Parameters
        ----------
        problem
            The problem to solve.
        chain
            The chain's number, which is part of its random seed.
        stopping
            When to stop.
        found
            Is called with each verified plan.
        exchange
            Its link to the other chains.

        Returns
        -------
        SearchChain or None
            The finished chain, unless EPANET stopped it.
        """
        if not (self._simulators and self._simulators.matches(problem)):
            self._simulators = SimulatorCache(self.network, problem)
        rounds = problem.effort.rounds
        if rounds is None:
            rounds = _UNLIMITED_ROUNDS if not problem.closed_loop else self._replanning.rounds(problem)
        # Each plan of a closed loop takes up the search where the last left off, so each needs new random numbers.
        seed = [problem.effort.seed, chain, problem.state.model_second]
        plain_rounds = 0 if problem.previous or chain else 1
        with suppress(HydraulicsError):
            search = SearchChain(
                SchedulingProblem(problem, self._simulators),
                seed,
                stopping,
                found,
                exchange,
                self._replanning.unrepaired(problem),
            )
            search.run(rounds, problem.effort.rounds or _PATIENCE * len(problem.actuators) ** 2, plain_rounds)
            return search
        return None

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


def _work(pipe: PipeEnd, network: Network, problem: Problem, chain: int, stopping: StoppingRule) -> None:
    exchange = Exchange([pipe], shares=problem.effort.rounds is None)
    best: Plan | None = None

    def found(plan: Plan) -> None:
        nonlocal best
        if best is None or rank_key(plan) < rank_key(best):
            exchange.send(best := plan)

    SlpController(network).search(problem, chain, stopping, found, exchange)
