"""What every control method offers, and how one is made by name."""

from collections.abc import Callable
from importlib import import_module
from typing import Protocol

from domain.errors import InputError
from domain.limits import Limits
from domain.plan import Plan
from domain.problem import Problem
from domain.site import Site
from hydraulics.network import Network

Progress = Callable[[Plan], None]


class Controller(Protocol):
    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        """Return the best plan found, replayed in EPANET wherever there is a model.

        Limits that cannot be kept come back as the plan's `violations`. A method that searches hands each better
        plan to `progress` on the way. A site that does not suit the method raises `InputError`.
        """


def create_controller(site: Site, network: Network | None) -> Controller:
    """The site's method. Each is a sub-package with a `create(site, network)`, imported only when asked for."""
    refuse_rules(site.control.method, site.limits.to_limits(site.timezone))
    package = import_module(f"controllers.{site.control.method.replace('-', '_')}")
    return package.create(site, network)


def refuse_rules(method: str, limits: Limits) -> None:
    """Only `slp` plans for the operating rules, and no method may ignore one."""
    if limits.rules and method != "slp":
        names = "; ".join(rule.name for rule in limits.rules)
        raise InputError(f'`{method}` cannot keep {names}: use method = "slp", or leave out these rules')


def require_network(method: str, network: Network | None) -> Network:
    if network is None:
        raise InputError(f'`{method}` needs a network file: name one, or use method = "plug-and-play"')
    return network
