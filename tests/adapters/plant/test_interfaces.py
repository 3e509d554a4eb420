"""The ways in which PLCs are commanded, from the client through a real socket to the simulated plant."""

import asyncio
import contextlib
from itertools import pairwise

import pytest
from asyncua import Client
from pytest import approx

from adapters.opcua.client import ScadaClient
from adapters.plant.outstations import Telemetry
from adapters.plant.server import PlantServer
from adapters.plant.simulation import Plant
from domain.actuator import CLOSED, OPEN
from domain.clock import HOUR
from domain.commands import LevelPair
from domain.readings import PENDING
from domain.site import Site
from hydraulics.disturbances import Disturbances, PumpFailure
from service.setup.check_tags import live_findings
from service.site.installation import install
from service.site.validation import site_faults
from tests.adapters.plant.town import network

pytestmark = pytest.mark.usefixtures("clock")

START = 1_750_000_000.0
MORE_PUMPS = "[PUMPS]\n" + "".join(f"{name} R J HEAD H\n" for name in "EFGKL")
STOPPED = "[STATUS]\n" + "".join(f"{name} Closed\n" for name in "EFGKL")


def tags(**names):
    return {key: f"ns=2;s={name}" for key, name in names.items()}


SENSORS = [
    {**tags(tag="T"), "node": "T", "quantity": "level"},
    {**tags(tag="Total"), "link": "FCV", "quantity": "flow", "totaliser": "L", "rollover": 2000},
    *({**tags(tag=f"{link}.On"), "link": link, "quantity": "status"} for link in "PEFGKL"),
]
ACTUATORS = [
    {"link": "P", "tank": "T", "unit": "%", **tags(start_level_tag="P.From", stop_level_tag="P.To")},
    {"link": "Q", "kind": "speed", "unit": "%", "mode_values": {"hand": 1, "off": 0, "auto": 2}}
    | tags(tag="Q.Speed", run_tag="Q.Run", mode_tag="Q.Mode"),
    {"link": "E", **tags(start_tag="E.Start", stop_tag="E.Stop", local_tag="E.Local", fault_tag="E.Fault")},
    {"link": "F", "pulse": "50 ms", **tags(start_tag="F.Start", stop_tag="F.Stop")},
    *({"link": link} for link in "GKL"),
]
STATIONS = [{"name": "Hill", "links": [*"GKL"], **tags(heartbeat="Hill.Beat", count_tag="Hill.Count")}]


def site_at(port, actuators=ACTUATORS, sensors=SENSORS, **scada):
    scada = {"endpoint": f"opc.tcp://127.0.0.1:{port}", **tags(heartbeat="Beat", clock="Time"), **scada}
    return Site.model_validate({"scada": scada, "sensors": sensors, "actuators": actuators, "stations": STATIONS})


@contextlib.asynccontextmanager
async def served(site, incidents=(), **telemetry):
    model = network(MORE_PUMPS, STOPPED)
    assert site_faults(site, model) == []
    site = install(site, model)
    plant = Plant(model, START, site.actuators, site.site.sensors, Disturbances(incidents=incidents))
    async with (
        PlantServer(site.site, plant, telemetry=Telemetry(**telemetry)) as server,
        ScadaClient(site.site, site.actuators, model) as client,
        Client(site.site.scada.endpoint, timeout=60) as onlooker,
    ):
        await client.ready()
        server.writes, write = [], server._table.write

        def noted(tag, value):
            status = write(tag, value)
            server.writes.append((tag.removeprefix("ns=2;s="), value, server.plc.level_pairs()["P"]))
            return status

        server._table.write = noted
        server.read = lambda name: onlooker.get_node(f"ns=2;s={name}").read_value()
        yield server, client


def sent(server):
    writes, server.writes = server.writes, []
    return [(tag, value) for tag, value, _ in writes]


async def outcome(client, link, command):
    (result,) = await client.write({link: command})
    return result.outcome


async def levels_never_cross(server, client):
    poll = await client.poll()
    assert (vars(poll.level_pairs["P"]), poll.settings) == (approx({"start": 1, "stop": 3}), {"Q": CLOSED})
    for pair in (LevelPair(3.2, 3.8), LevelPair(0.4, 0.8), LevelPair(0.2, 3.0), LevelPair(1.0, 1.6)):
        (result,) = await client.write({"P": pair})
        assert (result.outcome, vars(result.read_back)) == ("applied", approx(vars(pair)))
    assert (await server.read("P.To"), server.plant.settings()["P"]) == (approx(40), CLOSED)
    for refused, pair in (("P.To", LevelPair(3.0, 3.5)), ("P.From", LevelPair(0.2, 0.6))):
        server.faults.refused = {f"ns=2;s={refused}"}
        assert await outcome(client, "P", pair) == "refused"
        assert vars(server.plc.level_pairs()["P"]) == approx({"start": 1.0, "stop": 1.6})
    assert all(pair.start < pair.stop for _, _, pair in server.writes)
    sent(server)
    assert [await outcome(client, "P", command) for command in (LevelPair(2.0, 1.0), OPEN)] == ["refused"] * 2
    assert sent(server) == []


async def speed_goes_before_run(server, client):
    assert await outcome(client, "Q", 0.9) == "applied"
    assert sent(server) == [("Q.Speed", approx(90)), ("Q.Run", True)]
    assert (await client.poll()).settings["Q"] == server.plant.settings()["Q"] == approx(0.9)
    assert await outcome(client, "Q", CLOSED) == "applied"
    assert (sent(server), await server.read("Q.Speed")) == ([("Q.Run", False)], approx(90))
    server.faults.refused = {"ns=2;s=Q.Speed"}
    assert await outcome(client, "Q", 0.7) == "refused"
    assert (await client.poll()).settings["Q"] == server.plant.settings()["Q"] == CLOSED


async def pulses_start_and_stop(server, client):
    for link in "EF":
        for setting in (OPEN, CLOSED, OPEN, OPEN, CLOSED):
            assert await outcome(client, link, setting) == "applied"
            assert server.plant.settings()[link] == setting
    bits = {}
    for tag, value in sent(server):
        bits[tag] = value
        assert not (bits.get("F.Start") and bits.get("F.Stop"))
    while await server.read("F.Stop"):
        await asyncio.sleep(0.01)
    server.faults.refused = {"ns=2;s=E.Stop"}
    assert (await outcome(client, "E", OPEN), server.plant.settings()["E"]) == ("refused", CLOSED)


async def a_station_takes_a_number(server, client):
    results = await client.write({"G": CLOSED, "K": OPEN, "L": OPEN})
    assert {(result.tag, result.outcome) for result in results} == {("ns=2;s=Hill.Count", "applied")}
    assert (await client.poll()).pump_counts == {"Hill": 2}
    assert [server.plant.settings()[link] for link in "GKL"].count(OPEN) == 2
    assert (await outcome(client, "G", CLOSED), await server.read("Hill.Count")) == ("refused", 2)


async def switches_say_who_may_command(server, client):
    assert ((poll := await client.poll()).local, poll.unavailable) == (set(), set())
    server.plc.switch_to_local(["Q", "E"])
    await server.publish()
    assert ((poll := await client.poll()).local, poll.unavailable) == ({"Q", "E"}, set())
    server.plc.switch_to_local([])
    await server.advance_to(START + 120)
    assert ((poll := await client.poll()).local, poll.unavailable) == ({"Q"}, {"Q", "E"})


async def each_heartbeat_holds_its_own_station(server, client):
    before = await server.read("Beat"), await server.read("Hill.Beat")
    for minute in (3, 4):
        assert await client.beat(["", "ns=2;s=Hill.Beat"]) == {}
        await server.advance_to(START + 60 * minute)
    assert server.plc.supervised == set("GKL")
    assert (await server.read("Beat"), await server.read("Hill.Beat")) == (before[0], before[1] + 2)
    server.faults.refused = {"ns=2;s=Beat"}
    assert list(await client.beat()) == ["ns=2;s=Beat"]
    assert await client.beat([""]) == {}


async def test_every_interface_crosses_the_socket(free_port):
    async with served(site_at(free_port()), (PumpFailure("Q", 60), PumpFailure("E", 60))) as (server, client):
        await client.beat()
        for scene in (
            levels_never_cross, speed_goes_before_run, pulses_start_and_stop, a_station_takes_a_number,
            switches_say_who_may_command, each_heartbeat_holds_its_own_station,
        ):  # fmt: skip
            server.faults.refused, server.writes = set(), []
            await scene(server, client)


async def test_slow_outstations_keep_their_stamps_and_totalisers_give_means(free_port):
    site = site_at(free_port(), timeout=1)
    async with served(site, interval=900, command_delay=240, echo="report") as (server, client):
        assert (await client.poll()).readings[1].fault == PENDING
        assert await outcome(client, "P", LevelPair(3.2, 3.8)) == "pending"
        assert [tag for tag, _ in sent(server)] == ["P.To"]
        polls = []
        for minute in range(5, 185, 5):
            await server.advance_to(START + 60 * minute)
            polls.append(await client.poll())
        stamps = sorted({poll.readings[0].time for poll in polls})[1:]
        assert {later - earlier for earlier, later in pairwise(stamps)} == {900}
        for total in (poll.readings[1] for poll in polls if poll.time > START + HOUR):  # it rolls over twice
            assert (total.fault, total.value, total.span) == (None, approx(0.0005, rel=0.01), 900)
        await client.write({"P": LevelPair(3.2, 3.8)})
        await server.advance_to(server.plant.time + 300)
        assert vars(server.plc.level_pairs()["P"]) == approx({"start": 3.2, "stop": 3.8})


async def test_with_no_clock_a_report_keeps_its_real_time_and_check_reads_every_tag(free_port):
    port = free_port()
    slow_stop = [{**each, "pulse": "1 min"} if each["link"] == "F" else each for each in ACTUATORS]
    async with served(site_at(port, slow_stop, clock=None), interval=900) as (server, client):
        times = []
        for second in (900, 900, 1800):
            await server.advance_to(START + second)
            times.append((await client.poll()).readings[0].time)
        assert times[0] == times[1] < times[2]

        async def findings(site):
            site = install(site, server.plant.network).site
            found = await asyncio.to_thread(lambda: list(live_findings(site, site.scada, {"ns=2;s=T": (0.0, 4.4)})))
            return {finding.key: finding.message for finding in found}

        assert await findings(site_at(port, clock=None)) == {}
        await client.write({"F": CLOSED})
        wrong = [
            ACTUATORS[0] | tags(start_level_tag="P.To", stop_level_tag="P.From") | {"unit": "m"},
            ACTUATORS[1] | tags(remote_tag="Q.Mode", run_tag="P.On") | {"mode_values": {"auto": 1}},
            ACTUATORS[2] | tags(remote_tag="Hill.Beat"),
            *ACTUATORS[3:],
        ]
        found = await findings(site_at(port, wrong, [SENSORS[0], SENSORS[1] | {"rollover": 10}], clock=None))
        for key, words in {
            ("actuators", 0, "start_level_tag"): "swapped",
            ("actuators", 0, "unit"): "is its unit",
            ("actuators", 1, "remote_tag"): "holds 2, and only 1 counts as remote",
            ("actuators", 1, "mode_values"): "counts as Hand",
            ("actuators", 1, "run_tag"): "read-only",
            ("actuators", 2, "remote_tag"): "has the type Int32",
            ("actuators", 3, "stop_tag"): "should rest at 0",
            ("sensors", 1, "rollover"): "does not start again",
        }.items():
            assert words in found[key]
        await client._commander.close()
        assert not await server.read("F.Stop")
