"""The client and `check` against the simulated plant's pair of servers."""

import asyncio

import pytest
from asyncua.common.callback import CallbackType

from adapters.opcua.client import ScadaClient
from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions import connection, redundancy, session_pool
from adapters.plant.server import PlantServer
from adapters.plant.simulation import Plant
from service.setup.check_servers import check_servers
from service.setup.check_tags import live_findings
from tests.adapters.opcua.test_client import until
from tests.adapters.plant.town import town


async def test_the_better_server_is_used_and_only_that_one_is_written_to(clock, free_port, monkeypatch):
    for module, name, seconds in [
        (redundancy, "_SETTLE", 0), (redundancy, "_DWELL", 0), (session_pool, "_PING", 0.02),
        (connection, "_CHOOSE_EVERY", 0.02), (connection, "_STANDBY_GRACE", 0), (connection, "_STARTUP_WAIT", 60),
        (connection, "_LONGEST_WAIT", 0.25),
    ]:  # fmt: skip
        monkeypatch.setattr(module, name, seconds)
    second = f"opc.tcp://127.0.0.1:{free_port()}"
    works = town(free_port(), redundant_endpoint=second, timeout=30)
    site, first, events, written_to = works.site, works.site.scada.endpoint, [], set()
    plant = PlantServer(site, Plant(works.network, 1.8e9, works.actuators, site.sensors))
    levels = plant.faults.service_levels

    def latest(kind):
        return next((event for event in reversed(events) if event.kind == kind), None)

    async def uses(endpoint, why):
        await until(lambda: client.connected and latest("scada-server").subject == endpoint)
        assert why in latest("scada-server").message
        written_to.clear()
        await client.beat()
        assert (await client.write({"PRV": 12.0}))[0].outcome == "applied"
        assert written_to == {endpoint}
        assert not any(reading.fault for reading in (await client.poll()).readings)

    async def check():
        return await asyncio.to_thread(check_servers, site.scada, lambda server: live_findings(site, server, {}))

    levels[first] = 220
    async with plant, ScadaClient(site, works.actuators, works.network, events.append) as client:
        for server, endpoint in ((plant._server, first), (plant._second, second)):
            server.subscribe_server_callback(CallbackType.PreWrite, lambda *_, to=endpoint: written_to.add(to))
        await uses(second, "ServiceLevel 220 (healthy)")
        report = await check()
        assert (report.findings, report.in_use.endpoint, len(report.notes)) == ([], second, 3)

        levels[second] = 100
        await uses(first, f"{second} has ServiceLevel 100 (degraded)")
        await until(lambda: latest("scada-standby") and latest("scada-standby").clears)
        await plant.go_down()
        await uses(second, f"lost the link to {first}")
        await until(lambda: not latest("scada-standby").clears)
        assert [event.severity for event in events if event.kind == "scada-link"] == ["info"]
        found = [(finding.key[1], finding.weight) for finding in (await check()).findings]
        assert found == [("endpoint", "problem"), ("redundant_endpoint", "warning")]

        levels[second] = 1
        await until(lambda: not client.connected)
        with pytest.raises(ScadaError, match="no data"):
            await client.poll()
        await plant.come_up()
        await uses(first, "ServiceLevel 220")
