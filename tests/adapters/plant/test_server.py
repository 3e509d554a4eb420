import asyncio
import contextlib
import math

import pytest
from asyncua import Client, ua
from pytest import approx

from adapters.opcua.client import ScadaClient
from adapters.opcua.errors import ScadaError
from adapters.plant.server import PlantServer
from adapters.plant.simulation import Plant
from domain.actuator import CLOSED, OPEN
from domain.clock import HOUR
from hydraulics.disturbances import Disturbances, PumpFailure
from tests.adapters.plant.town import by_element, town

pytestmark = pytest.mark.usefixtures("clock")

START = 1_750_000_000.0


@contextlib.asynccontextmanager
async def served(site, incidents=(), watchdog=5.0):
    plant = Plant(site.network, START, site.actuators, site.site.sensors, Disturbances(incidents=incidents))
    async with (
        PlantServer(site.site, plant, watchdog) as server,
        ScadaClient(site.site, site.actuators, site.network) as client,
    ):
        await client.ready()
        yield server, client


async def test_every_kind_of_actuator_and_sensor_crosses_the_socket(free_port):
    async with served(site := town(free_port())) as (server, client):
        before = by_element((await client.poll()).readings)
        settings = {"P": CLOSED, "Q": 0.9, "PRV": 12.0, "PBV": 8.0, "FCV": 0.001, "PSV": CLOSED, "TCV": 0.5}
        await client.beat()
        assert {result.outcome for result in await client.write(settings)} == {"applied"}
        await server.advance_to(START + 60)
        poll = await client.poll()
        now = by_element(poll.readings)
        assert (poll.time, {reading.time for reading in poll.readings}) == (START + 60, {START + 60})
        assert now == approx(by_element(server.plant.readings()))
        assert poll.settings == approx(settings | {"PSV": 60.0})
        assert (now["P", "status"], now["P", "power"], now["Q", "speed"]) == approx((0, 0, 0.9))
        assert (now["Low", "pressure"], now["J", "pressure"] - now["Drop", "pressure"]) == approx((12, 8), abs=0.01)
        assert (now["FCV", "flow"], now["PSV", "flow"]) == approx((0.001, 0), abs=1e-6)
        assert now["TCV", "flow"] == approx(before["TCV", "flow"] / 50**0.5, rel=0.05)

        async with Client(site.site.scada.endpoint) as other:
            assert await other.get_node("ns=2;s=Low").read_value() == approx((12 * 0.0980665 + 1) * 100, abs=0.1)
            for tag, value, refusal in [
                ("ns=2;s=T", 1.0, ua.uaerrors.BadNotWritable),
                ("ns=2;s=P", 1.0, ua.uaerrors.BadTypeMismatch),
                ("ns=2;s=Q", math.nan, ua.uaerrors.BadOutOfRange),
                ("ns=2;s=Nothing", 1.0, ua.uaerrors.BadNodeIdUnknown),
            ]:
                with pytest.raises(refusal):
                    await other.get_node(tag).write_value(value)


async def test_the_plc_obeys_only_while_the_heartbeat_runs(free_port):
    async with served(town(free_port()), incidents=(PumpFailure("P", 21 * HOUR),)) as (server, client):
        plant = server.plant
        await client.write({"PRV": 12.0})
        assert plant.settings()["PRV"] == approx(20)
        for hour in range(1, 9):
            await client.beat()
            await server.advance_to(START + hour * HOUR)
        assert (plant.settings()["PRV"], plant.settings()["P"]) == (approx(12), OPEN)
        assert plant.tank_levels()["T"] > 3.5

        await server.advance_to(START + 9 * HOUR)
        settings = (await client.poll()).settings
        assert server.plc.in_charge
        assert (settings["PRV"], settings["P"]) == (approx(20), CLOSED)

        await client.beat()
        assert not server.plc.in_charge
        assert plant.commands["P"] == CLOSED

        server.plc.switch_to_local(["P"])
        assert (await client.write({"P": OPEN}))[0].outcome == "pending"
        assert (await client.poll()).local == {"P"}
        await server.advance_to(START + 22 * HOUR)
        assert (await client.poll()).unavailable == {"P"}


async def test_running_free_it_hands_over_in_real_time_and_ends_when_told(free_port):
    async with served(town(free_port()), watchdog=0.05) as (server, client):
        await client.beat()
        assert not server.plc.in_charge
        await server.run(900, until=START + 900)
        assert server.plc.in_charge
        assert (await client.poll()).time == START + 900


async def test_its_faults_reach_a_client_as_real_ones_would(free_port):
    async with served(town(free_port(), heartbeat=None, timeout=1)) as (server, client):
        faults, before = server.faults, (await client.poll()).readings
        faults.sensors = dict(zip((r.tag for r in before), ("full", "nan", "frozen", "stale", "bad"), strict=False))
        await server.advance_to(START + HOUR)
        full, nan, frozen, stale, bad, *_ = (await client.poll()).readings
        assert (full.value, full.fault) == (approx(4), None)
        assert (nan.fault, bad.fault) == ("nan, not a finite number", "status BadSensorFailure")
        assert (frozen.value, frozen.time, stale.time) == (before[2].value, START + HOUR, START)

        faults.refused, faults.ignored = {"ns=2;s=P"}, {"ns=2;s=Q"}
        results = await client.write({"P": CLOSED, "Q": 0.8, "PRV": 12.0})
        assert [result.outcome for result in results] == ["refused", "pending", "applied"]
        assert server.plant.commands == {"PRV": approx(12)}

        faults.stall()
        with pytest.raises(ScadaError):
            await client.poll()
        faults.resume()

        await server.go_down()
        while client.connected:
            await asyncio.sleep(0.01)
        faults.clock_offset = -HOUR
        await server.come_up()
        await server.publish()
        await client.ready()
        assert (await client.poll()).time == START

        faults.write_delay = 2.5
        assert (await client.write({"PBV": 7.0}))[0].outcome == "unknown"
        while "PBV" not in server.plant.commands:
            await asyncio.sleep(0.05)
