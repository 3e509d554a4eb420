"""The `slp` method behind the controller protocol: one search here, and one in each further worker."""

import multiprocessing
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait

import numpy as np

from controllers.evaluation.ranking import rank_key
from controllers.protocol import Progress
from controllers.slp.causes import find_causes
from controllers.slp.problem import METHOD, SchedulingProblem
from controllers.slp.replanning import ReplanningPolicy
from controllers.slp.search import SearchChain
from controllers.slp.simulator_cache import SimulatorCache
from controllers.verification import verify
from controllers.worker_process import follow_parent
from domain.clock import DAY
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.simulator import Simulator

_SECONDS_BY_NODES = ((200, 14.0), (1500, 34.0), (np.inf, 100.0))
_MIN_SECONDS_FOR_WORKERS = 4.0  # s; one takes about a second to start
_WORKER_OVERRUN = 0.5  # s that a worker may overrun
_UNLIMITED_ROUNDS = 10**6
_PATIENCE = 8  # rounds without gain, times the square of the number of actuators


class SlpController:
    """Keeps EPANET open, and remembers the groups, from one plan to the next."""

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
        effort, began = problem.effort, time.monotonic()
        seconds = effort.seconds
        if seconds is None:
            seconds = np.inf if effort.rounds is not None else self._usual_seconds(problem)
        if not problem.actuators:
            return verify(Simulator(self.network), problem, (), METHOD)
        plans: list[Plan] = []

        def found(plan: Plan) -> None:
            if not plans or rank_key(plan) < rank_key(plans[-1]):
                plans.append(plan)
                if progress:
                    progress(plan)

        parallel = not problem.closed_loop and seconds >= _MIN_SECONDS_FOR_WORKERS
        with _Workers(self.network, problem, began + seconds, effort.workers - 1 if parallel else 0) as workers:
            chain = self.search(problem, 0, began + seconds, found)
            least_cost = chain.least_cost() if chain and not problem.closed_loop else None
            for plan in workers.plans():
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
        self, problem: Problem, chain: int, deadline: float, found: Callable[[Plan], None]
    ) -> SearchChain | None:
        """Run one chain of the search in this process.

        Parameters
        ----------
        problem
            The problem to solve.
        chain
            The chain's number, which is part of its random seed.
        deadline
            When to stop, on the clock of `time.monotonic`.
        found
            Is called with each verified plan.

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
                deadline,
                found,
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

    def _usual_seconds(self, problem: Problem) -> float:
        seconds = next(seconds for nodes, seconds in _SECONDS_BY_NODES if len(self.network.node_ids) <= nodes)
        return seconds * max(problem.horizon / DAY, 1)


class _Workers:
    """Further chains of the search, each in a process of its own with its own random numbers."""

    def __init__(self, network: Network, problem: Problem, deadline: float, count: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._deadline = deadline
        self._pipes, self._processes = [], []
        for chain in range(1, count + 1):
            receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=_work, args=(network, problem, chain, deadline, sender), daemon=True)
            process.start()
            sender.close()
            self._pipes.append(receiver)
            self._processes.append(process)

    def plans(self) -> list[Plan]:
        """Each worker's best, in the workers' order, so that which finished first decides nothing."""
        plans = []
        for pipe in self._pipes:
            left = max(self._deadline - time.monotonic(), 0) + _WORKER_OVERRUN
            with suppress(EOFError, OSError):  # it died, before its answer or in the middle of it
                if wait([pipe], left if np.isfinite(left) else None):
                    plans.append(pipe.recv())
        return plans

    def __enter__(self) -> "_Workers":
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
            process.join()


def _work(network: Network, problem: Problem, chain: int, deadline: float, pipe: Connection) -> None:
    follow_parent()
    plans: list[Plan] = []
    SlpController(network).search(problem, chain, deadline, plans.append)
    if plans:
        pipe.send(min(plans, key=rank_key))
