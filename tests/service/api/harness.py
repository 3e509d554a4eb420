"""An operator interface with a small site and a known plan, behind a real server."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import datetime

import httpx
import numpy as np

from adapters.database.store import Store
from domain.actuator import Setpoint
from domain.clock import DAY, HOUR
from domain.plan import Bill, Plan, Trace
from domain.problem import Problem
from domain.readings import Reading
from domain.series import Steps
from domain.state import State
from service.api.app import create_app
from service.api.server import ApiServer
from service.control.operators.interface import OperatorInterface
from service.control.records.status import CostSummary, CycleEstimate, IssuedPlan, TotalDemand
from service.site.installation import open_installation

NOW = datetime.fromisoformat("2026-01-14T00:00:00+01:00").timestamp()
NETWORK = """
[JUNCTIONS]
A 0 0
B 0 10
[RESERVOIRS]
R 0
[TANKS]
1 30 3 0 6 15 0
[PIPES]
main A 1 100 300 120
out 1 B 100 300 120
[PUMPS]
10 R A HEAD lift
=1+1 R A HEAD lift
[CURVES]
lift 30 35
[CONTROLS]
LINK 10 OPEN IF NODE 1 BELOW 2
LINK 10 CLOSED IF NODE 1 ABOVE 5
[STATUS]
=1+1 CLOSED
[COORDINATES]
R 0 0
A 1 0
1 2 1
[OPTIONS]
UNITS LPS
"""
SITE = """
name = "Bench"
timezone = "Europe/Zagreb"
network = "network.inp"
sensors = [
    {tag = "ns=2;s=Level", node = "1", quantity = "level"},
    {tag = "ns=2;s=Flow", link = "10", quantity = "flow"},
]
actuators = [{tag = "ns=2;s=Run10", link = "10"}, {tag = "ns=2;s=Run11", link = "=1+1"}]
control = {method = "hysteresis", mode = "advisory"}
tariff = {price = 0.2, rates = [{price = 1.0, start = "07:00", end = "21:00"}]}
"""


def open_hmi(folder, more=""):
    (folder / "network.inp").write_text(NETWORK)
    (folder / "site.toml").write_text(SITE + more)
    installation = open_installation(folder / "site.toml")
    return OperatorInterface(installation.site, installation.network, installation.actuators, installation.tariff)


def night_plan():
    """Pump 10 fills the tank from 02:15 to 07:00."""
    switches = ((0, "closed"), (2.25, "open"), (7, "closed"))
    times = NOW + HOUR * np.array([0, 2.25, 7, 24])
    trace = Trace(times, {"1": np.array([3, 2.5, 5, 2])}, {"10": np.array([0, 14.0, 0])}, demand=np.full(3, 0.01))
    setpoints = tuple(Setpoint(NOW + hour * HOUR, "10", setting) for hour, setting in switches)
    return Plan("hysteresis", NOW, NOW + DAY, setpoints, Bill(66.5, energy_cost=13.3), trace, details={"phase": "a"})


def run_a_cycle(hmi):
    state = State(NOW, tank_levels={"1": 3.0}, settings={"10": "closed", "=1+1": "closed"}, demand_factors={"1": 1.05})
    band = TotalDemand(*(Steps(np.array([NOW, NOW + HOUR]), np.array([0.01, 0.02]) * share) for share in (1, 0.5, 2)))
    pressures = np.array([33.0, 32.987, 0.0, np.nan])
    tally = CostSummary(NOW, 50.0, 80.0, 100.0)
    issued = IssuedPlan("p1", night_plan())
    hmi.proposals.append(issued)
    hmi.publish(
        "cycle",
        time=NOW,
        connected=True,
        read_at=time.time(),
        cycles=hmi.live.cycles + 1,
        readings=(
            Reading("ns=2;s=Level", "1", "level", 3.02, NOW),
            Reading("ns=2;s=Flow", "10", "flow", 99.0, NOW, fault="bad status"),
        ),
        settings=state.settings,
        estimation=CycleEstimate(state, {"1": 0.02}, {}, {"ns=2;s=Flow": 0.0}, (), pressures, demand=band, today=tally),
        problem=Problem(state, hmi.tariff.prices(NOW, NOW + DAY), tuple(hmi.actuators.values()), hmi.limits),
        plan=issued,
        proposal=issued,
    )


@dataclass
class ApiHarness:
    hmi: OperatorInterface
    store: Store
    client: httpx.AsyncClient  # with no token

    def signed(self, role):
        """The headers of a new token, which is named for its role."""
        return {"Authorization": f"Bearer {self.store.tokens.create(role, role, 'test')}"}

    async def read(self, path, **params):
        response = await self.client.get(path, params=params)
        assert response.status_code == 200, response.text
        return response.json()


@asynccontextmanager
async def serving(hmi, store, verify=False):
    server = ApiServer(create_app(hmi, store), port=0)
    task = asyncio.create_task(server.run())
    try:
        url = f"{server.address}/api/v1"
        fresh = httpx.Limits(max_keepalive_connections=0)  # the server may close an idle one just as it is used
        async with httpx.AsyncClient(base_url=url, verify=verify, trust_env=False, timeout=120, limits=fresh) as client:
            yield ApiHarness(hmi, store, client)
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
        await hmi.close()


async def soon(condition):
    async with asyncio.timeout(30):
        while not (result := condition()):
            await asyncio.sleep(0.02)
    return result
