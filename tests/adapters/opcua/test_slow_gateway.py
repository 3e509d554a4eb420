"""The client against a gateway whose devices are slow, dead, coarse or forced. It answers each session in turn."""

# ruff: noqa: F401, F811 (fixtures are imported)
import asyncio
import contextlib

import pytest
from asyncua import ua
from pytest import approx

from adapters.opcua.commands import writer
from adapters.opcua.errors import ScadaError
from adapters.opcua.inspection import tag_facts
from adapters.opcua.sessions import slow_heartbeats, slow_tags
from domain.actuator import OPEN
from domain.site import Site
from tests.adapters.opcua.test_client import connect, gateway, until

Codes = ua.StatusCodes
HERTZ = [{"tag": "ns=2;s=Speed", "link": "Q", "kind": "speed", "scale": 0.02}]


@pytest.fixture
def hasty(monkeypatch):
    for name, seconds in (("_SLOW_BATCH", 0.2), ("_SLOW_TAG", 0.1), ("_REST", 0.05)):
        monkeypatch.setattr(slow_tags, name, seconds)


@pytest.fixture
def device(gateway, monkeypatch):
    """Makes every write get this status, and leave in its tag what `keep` makes of the number, if anything."""
    own_write = gateway.server.iserver.attribute_service.write

    def behave(status, keep=None):
        async def write(params, user):
            if params.NodesToWrite[0].NodeId.NamespaceIndex == 0:  # the server's own clock
                return await own_write(params, user)
            for node in params.NodesToWrite if keep else ():
                await gateway.set(node.NodeId.Identifier, keep(node.Value.Value.Value))
            return [ua.StatusCode(status)] * len(params.NodesToWrite)

        monkeypatch.setattr(gateway.server.iserver.attribute_service, "write", write)

    return behave


async def poll_until(client, condition):
    while True:
        with contextlib.suppress(ScadaError):
            if condition(poll := await client.poll()):
                return poll
        await asyncio.sleep(0.02)


@pytest.mark.parametrize(("keys", "milliseconds"), [({}, 5000), ({"max_age": "2 min"}, 120_000), ({"max_age": 0}, 0)])
async def test_a_poll_lets_a_gateway_answer_from_its_cache(gateway, connect, keys, milliseconds):
    await (await connect(gateway.site(**keys))).poll()
    polls = [age for age, nodes in zip(gateway.max_ages, gateway.reads, strict=True) if len(nodes) > 3]
    assert polls == [milliseconds]


async def test_a_tag_that_never_answers_is_read_apart_until_it_does(gateway, connect, hasty):
    client = await connect(gateway.site(timeout=1, max_age=0))
    answer = gateway.delays["read", "Flow"] = asyncio.Event()
    # The first read stays unanswered, and so does the one of that tag alone.
    try:
        poll = await poll_until(client, lambda poll: not poll.faults)
        assert poll.readings[1].fault == "status BadTimeout"
        await client.beat()
        assert (await client.write({"P": OPEN}))[0].outcome == "applied"
    finally:
        answer.set()
    await poll_until(client, lambda poll: not any(reading.fault for reading in poll.readings))


@pytest.mark.parametrize("sessions", [6, 1])
async def test_dead_tags_that_outlast_the_timeout_do_not_stop_the_rest(gateway, connect, hasty, sessions):
    client = await connect(gateway.site(timeout=1, max_age=0, sessions=sessions))
    for name in ("Level", "Valve", "Speed", "Ready"):
        await gateway.set(name, 0, Codes.BadNoCommunication)
        gateway.delays["read", name] = 0.3
    await poll_until(client, lambda poll: poll.readings[0].fault == "status BadNoCommunication")
    await gateway.set("Flow", 504)
    gateway.reads.clear()
    poll = await poll_until(client, lambda poll: poll.readings[1].value == approx(0.04))
    assert (len(poll.faults), poll.local) == (3, set())
    assert all(len(nodes) == 1 for nodes in gateway.reads if any(n.NodeId.Identifier == "Level" for n in nodes))
    await gateway.reset()
    await poll_until(client, lambda poll: not (poll.faults or poll.readings[0].fault))


async def test_a_sound_tag_that_is_slow_keeps_its_value(gateway, connect, hasty):
    client = await connect(gateway.site(timeout=0.5))
    gateway.delays["read", "Level"] = 0.7
    poll = await poll_until(client, lambda poll: not (poll.faults or any(r.fault for r in poll.readings)))
    assert poll.readings[0].value == approx(0.762)


async def test_a_survey_waits_for_dead_tags(gateway):
    gateway.delays["read", "Level"] = 0.7
    assert (await tag_facts(gateway.site(timeout=0.5).scada, ["ns=2;s=Level"]))["ns=2;s=Level"].value == 2.5


async def test_polls_and_heartbeats_go_on_while_a_write_is_outstanding(gateway, connect):
    events = []
    client = await connect(gateway.site(timeout=1), report=events.append)
    answer = gateway.delays["write", "Run"] = asyncio.Event()
    writing = asyncio.create_task(client.write({"P": OPEN}))
    await until(lambda: gateway.writes)
    beats = 0
    while not writing.done():  # for twice the timeout, with the reading back
        await client.poll()
        await client.beat()
        beats += 1
        await asyncio.sleep(0.1)
    answer.set()
    assert (writing.result()[0].outcome, gateway.get("Beat")) == ("unknown", beats)
    await poll_until(client, lambda poll: poll.settings["P"] == OPEN)
    assert [event.severity for event in events] == ["info"]


async def test_a_server_with_no_second_session_is_written_to_on_the_first(gateway, connect, monkeypatch):
    client = await connect(gateway.site())
    monkeypatch.setattr(gateway.server.iserver, "max_connections", 1)
    await client.beat()
    assert ((await client.write({"P": OPEN}))[0].outcome, gateway.get("Beat")) == ("applied", 1)


async def test_a_dead_stations_heartbeat_does_not_stop_the_others(gateway, connect, monkeypatch):
    monkeypatch.setattr(slow_heartbeats, "_SLOW", 0.2)
    site = gateway.site(actuators=HERTZ, timeout=0.5).model_dump(exclude_unset=True)
    station = {"name": "Hill", "links": ["Q"], "heartbeat": "ns=2;s=Valve"}
    client = await connect(Site.model_validate(site | {"stations": [station]}))

    async def beat_until_failing(tags):
        while True:
            with contextlib.suppress(ScadaError):
                if set(await client.beat()) == tags:
                    return
            await asyncio.sleep(0.02)

    await beat_until_failing(set())
    gateway.delays["write", "Valve"] = 0.7
    for _ in range(5):
        await beat_until_failing({"ns=2;s=Valve"})
    gateway.delays.clear()
    await beat_until_failing(set())


async def test_a_write_that_completes_asynchronously_is_pending_at_once(gateway, connect, device):
    client = await connect(gateway.site())
    device(Codes.GoodCompletesAsynchronously)
    (result,) = await client.write({"P": OPEN})
    assert (result.outcome, len(gateway.writes)) == ("pending", 1)
    assert await client.beat() == {}


async def test_a_tag_that_has_lagged_is_not_waited_for_again(gateway, connect, device, monkeypatch):
    client = await connect(gateway.site())
    device(Codes.Good)
    for brief in (0.05, 3600):
        monkeypatch.setattr(writer, "_READ_BACK_TIMEOUT", brief)
        gateway.reads.clear()
        assert (await client.write({"P": OPEN}))[0].outcome == "pending"
    assert sum(nodes[0].NodeId.Identifier == "Run" for nodes in gateway.reads) == 1


async def test_a_drive_may_round_a_setpoint_but_not_limit_it(gateway, connect, device, monkeypatch):
    monkeypatch.setattr(writer, "_READ_BACK_TIMEOUT", 0)
    client = await connect(gateway.site(actuators=HERTZ))
    device(Codes.Good, lambda hertz: min(round(hertz, 1), 50.0))
    results = [(await client.write({"Q": hertz / 50}))[0] for hertz in (42.37, 20.04, 50.4)]
    assert [(r.outcome, 50 * r.read_back) for r in results] == [
        ("applied", approx(42.4)),
        ("applied", approx(20)),
        ("pending", approx(50)),
    ]
    device(Codes.GoodClamped, lambda hertz: 50.0)
    assert (await client.write({"Q": 1.001}))[0].outcome == "refused"


async def test_a_whole_number_must_show_exactly(gateway, connect, device, monkeypatch):
    monkeypatch.setattr(writer, "_READ_BACK_TIMEOUT", 0)
    device(Codes.Good, lambda count: count - 1)
    assert (await (await connect(gateway.site())).write({"V": 50.0}))[0].outcome == "pending"


@pytest.mark.parametrize(
    ("status", "words"),
    [
        (Codes.GoodLocalOverride, "GoodLocalOverride: the value is entered by hand or forced, not measured"),
        (Codes.GoodLocalOverride | 0x0700, "entered by hand"),
        (Codes.GoodEdited, "edited"),
        (Codes.UncertainSimulatedValue, "simulated"),
    ],
)
async def test_a_value_that_was_not_measured_is_a_sensors_fault(gateway, connect, status, words):
    await gateway.set("Level", 2.0, status)
    await gateway.set("Flow", 360, Codes.Good | 0x0600)  # at its high limit
    await gateway.set("Ready", 0, Codes.GoodLocalOverride)
    poll = await (await connect(gateway.site())).poll()
    assert words in poll.readings[0].fault
    assert (poll.readings[1].fault, poll.unavailable) == (None, {"P"})
