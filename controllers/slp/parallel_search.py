"""The search on one network: one chain in this process, and one in each further worker."""

from collections.abc import Callable
from contextlib import ExitStack, suppress

from controllers.evaluation.ranking import BestPlan
from controllers.slp.exchange import Exchange
from controllers.slp.problem import SchedulingProblem
from controllers.slp.replanning import ReplanningPolicy
from controllers.slp.search import SearchChain
from controllers.slp.simulator_cache import SimulatorCache
from controllers.slp.stopping import StoppingRule
from controllers.worker_process import PipeEnd, running
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.project import HydraulicsError

_MIN_SECONDS_FOR_WORKERS = 2.5  # s; one takes about a second to start
_WORKER_OVERRUN = 0.3  # s that a worker may overrun
_UNLIMITED_ROUNDS = 10**6
_PATIENCE = 8  # rounds without gain, times the square of the number of actuators


class ParallelSearch:
    """Keeps EPANET open, and remembers the groups, from one plan to the next. See `SimulatorCache` for `size`."""

    def __init__(self, network: Network, size: int | None = None) -> None:
        self.network, self._size = network, size
        self.replanning = ReplanningPolicy()
        self._simulators: SimulatorCache | None = None

    def run(self, problem: Problem, stopping: StoppingRule, found: Callable[[Plan], None]) -> float | None:
        """Call `found` with each verified plan. Returns an estimate of the least cost, where there is one."""
        parallel = not problem.closed_loop and stopping.left() >= _MIN_SECONDS_FOR_WORKERS
        with ExitStack() as workers:
            pipes = [
                workers.enter_context(
                    running(_work, ParallelSearch(self.network, self._size), problem, number, stopping)
                )
                for number in range(1, problem.effort.workers if parallel else 1)
            ]
            exchange = Exchange(pipes, shares=problem.effort.rounds is None)
            try:
                chain = self.run_chain(problem, 0, stopping, found, exchange)
                least_cost = chain.least_cost() if chain and not (problem.closed_loop or problem.previous) else None
                exchange.wait(stopping.deadline + _WORKER_OVERRUN)
            finally:  # also on Ctrl-C
                for plan in exchange.plans():
                    found(plan)
        return least_cost

    def run_chain(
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
            self._simulators = SimulatorCache(self.network, problem, self._size)
        rounds = problem.effort.rounds
        if rounds is None:
            rounds = _UNLIMITED_ROUNDS if not problem.closed_loop else self.replanning.rounds(problem)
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
                self.replanning.unrepaired(problem),
            )
            search.run(rounds, problem.effort.rounds or _PATIENCE * len(problem.actuators) ** 2, plain_rounds)
            return search
        return None


def _work(pipe: PipeEnd, search: ParallelSearch, problem: Problem, chain: int, stopping: StoppingRule) -> None:
    exchange = Exchange([pipe], shares=problem.effort.rounds is None)
    search.run_chain(problem, chain, stopping, BestPlan(exchange.send).note, exchange)
