"""Putting a loop together for an installation."""

from collections.abc import Callable
from functools import partial
from typing import Any

from hydraulics.replay import Replay
from service.control.analyst import Analyst
from service.control.desk import Desk
from service.control.loop import ControlLoop
from service.control.records import Records
from service.control.solver import Solver
from service.control.watch import PlantLink
from service.control.worker import Workplace
from service.demand_history import imported_factors
from service.installation import Installation
from service.past_readings import past_readings


def assemble(
    installation: Installation,
    link: PlantLink,
    records: Records,
    workplace: Callable[[Callable[[], Any]], Workplace[Any]],
    today: Replay | None = None,
) -> ControlLoop:
    """`workplace` hosts the solver and the analyst. `today` is the network's own operation over a study."""
    site = installation.site
    # Where a plug-and-play site names a network, that is only the plant to practise on.
    network = None if site.control.method == "plug-and-play" else installation.network
    desk = Desk(site, network, installation.actuators, installation.tariff, partial(records.remember, "orders"))
    imported = imported_factors(site, network, installation.clock)
    solver = workplace(partial(Solver, site, network))
    analyst = workplace(partial(Analyst, installation, network, imported, today)) if network else None
    loop = ControlLoop(desk, link, records, solver, analyst)
    loop.planner.past = () if network else past_readings(site)
    return loop
