"""The site's method, as a worker hosts it."""

from controllers.protocol import create_controller
from domain.plan import Plan
from domain.problem import Problem
from domain.site import Site
from hydraulics.network import Network


class SolverWorker:
    def __init__(self, site: Site, network: Network | None) -> None:
        self._controller = create_controller(site, network)

    def plan(self, problem: Problem) -> Plan:
        return self._controller.plan(problem)
