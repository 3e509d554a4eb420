"""The client against a plain asyncua server, which these tests make behave as PLCs and gateways do."""

import asyncio
import logging
import math
import time
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Server, ua
from asyncua.client import ua_client
from asyncua.common.callback import CallbackType
from asyncua.common.utils import ServiceError
from pytest import approx

from adapters.opcua.client import ScadaClient
from adapters.opcua.commands import writer
from adapters.opcua.errors import ScadaError
from adapters.opcua.inspection import browse, tag_facts
from adapters.opcua.sessions import connection, session
from domain.actuator import CLOSED, OPEN
from domain.site import Site

Type = ua.VariantType
TAGS = {
    "Level": (2.5, Type.Float), "Flow": (360, Type.Int16), "Text": ("3.5", Type.String),
    "Run": (False, Type.Boolean), "Speed": (0.0, Type.Float), "Valve": (0, Type.UInt16),
    "Remote": (True, Type.Boolean), "Ready": (1, Type.Byte), "Beat": (0, Type.Int16),
    "Time": (datetime(2030, 1, 1, tzinfo=UTC), Type.DateTime),
}  # fmt: skip
SENSORS = [
    {"tag": "ns=2;s=Level", "node": "T", "quantity": "level", "unit": "FT"},
    {"tag": "nsu=urn:plc;s=Flow", "link": "P", "quantity": "flow", "unit": "m3/h", "scale": 0.5, "offset": -108},
]
ACTUATORS = [
    {"tag": "ns=2;s=Run", "link": "P", "remote_tag": "ns=2;s=Remote", "available_tag": "ns=2;s=Ready"},
    {"tag": "ns=2;s=Speed", "link": "Q", "kind": "speed"},
    {"tag": "ns=2;s=Valve", "link": "V", "kind": "pressure", "scale": 0.01},
]
LIMITS = {"reads": ua.NodeId(11705), "writes": ua.NodeId(11707)}


class Gateway:
    def __init__(self, server):
        self.server = server
        self.reading, self.writing = asyncio.Event(), asyncio.Event()  # requests wait while these are clear
        server.subscribe_server_callback(CallbackType.PreRead, self._before_read)
        server.subscribe_server_callback(CallbackType.PreWrite, self._before_write)

    async def reset(self):
        self.reads, self.writes, self.most = [], [], math.inf
        self.max_ages = []
        self.delays = {}  # by service and tag: seconds that it adds to a request, or an event that the request awaits
        self.reading.set()
        self.writing.set()
        for name, (value, _) in TAGS.items():
            await self.set(name, value)
        await self.advertise(0)

    async def set(self, name, value, status=ua.StatusCodes.Good, stamp=None):
        held = self.server.iserver.aspace[ua.NodeId(name, 2)].attributes[ua.AttributeIds.Value]
        held.value = ua.DataValue(ua.Variant(value, TAGS[name][1]), ua.StatusCode(status), stamp)
        held.value_setter = None

    def get(self, name):
        return self.server.read_attribute_value(ua.NodeId(name, 2)).Value.Value

    async def advertise(self, limit):
        for node in LIMITS.values():
            await self.server.write_attribute_value(node, ua.DataValue(ua.Variant(limit, Type.UInt32)))

    def site(self, sensors=SENSORS, actuators=ACTUATORS, **scada):
        endpoint = f"opc.tcp://127.0.0.1:{self.server.bserver.port}"
        scada = {"endpoint": endpoint, "heartbeat": "ns=2;s=Beat", "timeout": 60, **scada}
        return Site.model_validate({"scada": scada, "sensors": sensors, "actuators": actuators})

    async def _before_read(self, event, _):
        if event.is_external:
            self._count(self.reads, event.request_params.NodesToRead)
            self.max_ages.append(event.request_params.MaxAge)
            await self.reading.wait()
            await self._ask_devices(event.request_params.NodesToRead, "read")

    async def _before_write(self, event, _):
        if event.is_external:
            self._count(self.writes, event.request_params.NodesToWrite)
            await self.writing.wait()
            await self._ask_devices(event.request_params.NodesToWrite, "write")

    async def _ask_devices(self, nodes, service):
        for node in nodes:
            delay = self.delays.get((service, node.NodeId.Identifier))
            if delay and node.AttributeId == ua.AttributeIds.Value:
                await (delay.wait() if isinstance(delay, asyncio.Event) else asyncio.sleep(delay))

    def _count(self, log, batch):
        log.append(batch)
        if len(batch) > self.most:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)


@pytest.fixture
async def gateway(clock):
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    folder = await server.nodes.objects.add_folder(await server.register_namespace("urn:plc"), "Station")
    for name, (value, kind) in TAGS.items():
        variable = await folder.add_variable(ua.NodeId(name, 2), f"2:{name}", value, kind)
        await variable.set_writable(name in ("Run", "Speed", "Valve", "Beat"))
    async with server:
        await (gateway := Gateway(server)).reset()
        yield gateway


@pytest.fixture
async def connect(gateway):
    clients = []

    async def make(site, **more):
        clients.append(await ScadaClient(site, **more).__aenter__())
        await clients[-1].ready()
        return clients[-1]

    yield make
    for client in clients:
        await client.__aexit__()


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


async def test_readings_come_in_si_through_scale_offset_and_namespace_uris(gateway, connect):
    poll = await (await connect(gateway.site())).poll()
    assert [(r.element, r.value, r.fault) for r in poll.readings] == [
        ("T", approx(0.762), None),
        ("P", approx(0.02), None),
    ]
    assert poll.settings == {"P": CLOSED, "Q": CLOSED, "V": 0}
    assert not (poll.local or poll.unavailable or poll.faults or gateway.writes)


@pytest.mark.parametrize(
    ("value", "status", "fault"),
    [
        (4.0, ua.StatusCodes.BadSensorFailure, "BadSensorFailure"),
        (4.0, ua.StatusCodes.UncertainLastUsableValue, "UncertainLastUsableValue"),
        (math.nan, ua.StatusCodes.Good, "not a finite number"),
        (math.inf, ua.StatusCodes.Good, "not a finite number"),
        ([1.0, 2.0], ua.StatusCodes.Good, "a list"),
    ],
)
async def test_a_failed_sensor_gives_no_number(gateway, connect, value, status, fault):
    await gateway.set("Level", value, status)
    level, flow = (await (await connect(gateway.site())).poll()).readings
    assert math.isnan(level.value)
    assert fault in level.fault
    assert flow.fault is None


async def test_a_missing_tag_fails_alone_and_a_late_namespace_is_found(gateway, connect):
    tags = ["ns=2;s=Nothing", "nsu=urn:late;i=1", "ns=2;s=Text", "ns=2;s=Level"]
    client = await connect(gateway.site([{"tag": tag, "node": "T", "quantity": "level"} for tag in tags]))
    faults = [reading.fault for reading in (await client.poll()).readings]
    assert faults == ["status BadNodeIdUnknown", "status BadNodeIdUnknown", "a str, not a number", None]
    index = await gateway.server.register_namespace("urn:late")
    await gateway.server.nodes.objects.add_variable(ua.NodeId(1, index), "Late", 1.5)
    assert (await client.poll()).readings[1].value == 1.5


@pytest.mark.parametrize("stamp", [None, datetime(1601, 1, 1, tzinfo=UTC)])
async def test_a_source_time_that_is_missing_or_1601_is_the_polls(gateway, connect, stamp):
    await gateway.set("Level", 1.0, stamp=stamp)
    poll = await (await connect(gateway.site())).poll()
    assert poll.readings[0].time == poll.time == approx(time.time(), abs=60)


async def test_age_follows_the_clock_tag_whichever_clock_stamped_the_value(gateway, connect):
    client, start = await connect(gateway.site(clock="ns=2;s=Time")), TAGS["Time"][0]
    await gateway.set("Level", 1.0, stamp=start - timedelta(hours=1))
    await gateway.set("Flow", 1, stamp=datetime.now(UTC))
    await client.poll()
    await gateway.set("Time", start + timedelta(hours=2))
    poll = await client.poll()
    assert [poll.time - reading.time for reading in poll.readings] == approx([3 * 3600, 2 * 3600], abs=60)
    await gateway.set("Time", start, ua.StatusCodes.BadNoCommunication)
    with pytest.raises(ScadaError, match=r"clock tag .*BadNoCommunication"):
        await client.poll()


async def test_a_link_is_local_unless_it_is_known_to_be_remote(gateway, connect):
    client = await connect(gateway.site())
    await gateway.set("Remote", False)
    await gateway.set("Ready", 0)
    poll = await client.poll()
    assert poll.local == poll.unavailable == {"P"}
    for name in ("Remote", "Ready", "Run"):
        await gateway.set(name, True, ua.StatusCodes.BadNoCommunication)
    poll = await client.poll()
    assert (poll.local, poll.unavailable, len(poll.faults), "P" in poll.settings) == ({"P"}, set(), 3, False)


async def test_writes_take_each_tags_type_and_carry_no_status_or_time(gateway, connect, monkeypatch):
    requests, encode = [], ua_client.struct_to_binary  # a server fills in a missing status as it decodes
    monkeypatch.setattr(ua_client, "struct_to_binary", lambda request: requests.append(request) or encode(request))
    results = await (await connect(gateway.site())).write({"P": OPEN, "Q": 0.85, "V": 31.234})
    assert [(r.outcome, r.read_back) for r in results] == [("applied", x) for x in (OPEN, approx(0.85), approx(31.23))]
    sent = [write.Value for r in requests if isinstance(r, ua.WriteRequest) for write in r.Parameters.NodesToWrite]
    assert [value.Value.VariantType for value in sent] == [Type.Boolean, Type.Float, Type.UInt16]
    assert all(value.StatusCode is value.SourceTimestamp is value.ServerTimestamp is None for value in sent)


@pytest.mark.parametrize(("link", "setting"), [("Q", math.nan), ("Q", math.inf), ("V", 700.0), ("V", -1.0)])
async def test_what_does_not_fit_a_tag_is_never_sent(gateway, connect, link, setting):
    (result,) = await (await connect(gateway.site())).write({link: setting})
    assert (result.outcome, gateway.writes) == ("refused", [])
    assert "does not fit" in result.detail


async def test_each_write_of_a_batch_has_its_own_outcome(gateway, connect):
    others = [{"tag": "ns=2;s=Remote", "link": "R"}, {"tag": "ns=2;s=Nothing", "link": "N"}]
    client = await connect(gateway.site(actuators=[*others, ACTUATORS[1]]))
    refused, absent, applied = await client.write({"R": CLOSED, "N": OPEN, "Q": 0.5})
    assert (refused.outcome, refused.detail, refused.read_back) == ("refused", "BadUserAccessDenied", OPEN)
    assert (absent.outcome, applied.outcome) == ("refused", "applied")


async def test_a_write_that_shows_only_at_the_next_scan_is_applied(gateway, connect):
    client, taken = await connect(gateway.site()), []
    gateway.server.iserver.set_attribute_value_setter(ua.NodeId("Run", 2), lambda *write: taken.append(write))
    writing = asyncio.create_task(client.write({"P": OPEN}))
    await until(lambda: taken)
    reads = len(gateway.reads)
    await until(lambda: len(gateway.reads) > reads)
    await gateway.set("Run", True)
    assert (await writing)[0].outcome == "applied"


async def test_a_write_that_times_out_is_read_back_and_not_called_refused(gateway, connect, monkeypatch):
    client, write = await connect(gateway.site()), ua_client.UaClient.write

    async def unanswered(link, request):
        gateway.writing.clear()
        link.protocol.timeout = 0.01
        try:
            return await write(link, request)
        finally:
            link.protocol.timeout = 60
            gateway.writing.set()

    monkeypatch.setattr(ua_client.UaClient, "write", unanswered)
    (result,) = await client.write({"P": OPEN})
    assert (result.outcome, gateway.get("Run")) == ("applied", True)


async def test_a_write_that_was_held_up_before_it_left_is_not_sent_late(gateway, connect, monkeypatch):
    client = await connect(gateway.site())
    monkeypatch.setattr(writer, "_SEND_DEADLINE", 0.05)
    gateway.reading.clear()
    asyncio.get_running_loop().call_later(0.1, gateway.reading.set)
    (late,) = await client.write({"P": OPEN})
    assert (late.outcome, gateway.writes) == ("refused", [])
    monkeypatch.setattr(writer, "_SEND_DEADLINE", 60)
    assert (await client.write({"P": OPEN}))[0].outcome == "applied"


async def test_a_tag_whose_type_is_changed_under_a_session_is_written_in_the_new_one(gateway, connect):
    node = await gateway.server.nodes.objects.add_variable(ua.NodeId("Changing", 2), "Changing", 0.0, Type.Float)
    await node.set_writable()
    client = await connect(gateway.site(actuators=[{"tag": "ns=2;s=Changing", "link": "Q", "kind": "speed"}]))
    outcomes = await client.write({"Q": 0.5})
    await node.delete()
    node = await gateway.server.nodes.objects.add_variable(ua.NodeId("Changing", 2), "Changing", 0.0, Type.Double)
    await node.set_writable()
    outcomes += [*await client.write({"Q": 0.6}), *await client.write({"Q": 0.6})]
    assert [result.outcome for result in outcomes] == ["applied", "refused", "applied"]


@pytest.mark.parametrize("advertised", [2, 0])
async def test_batches_keep_to_the_servers_limits_whether_or_not_it_states_them(gateway, connect, advertised):
    gateway.most = 2
    await gateway.advertise(advertised)
    client = await connect(gateway.site())
    assert not any(reading.fault for reading in (await client.poll()).readings)
    assert [result.outcome for result in await client.write({"P": OPEN, "Q": 0.5, "V": 3.0})] == ["applied"] * 3
    assert (max(map(len, gateway.reads + gateway.writes)) == 2) == bool(advertised)


async def test_the_heartbeat_goes_on_from_the_tags_count_and_wraps_within_its_type(gateway, connect):
    await gateway.set("Beat", 32766)
    client, counts = await connect(gateway.site()), []
    for _ in range(3):
        await client.beat()
        counts.append(gateway.get("Beat"))
    assert counts == [32767, 0, 1]
    with pytest.raises(ScadaError, match=r"heartbeat .* BadUserAccessDenied"):
        await (await connect(gateway.site(heartbeat="ns=2;s=Ready"))).beat()


async def test_a_stall_of_three_seconds_does_not_drop_the_link(gateway, connect):
    events = []
    client = await connect(gateway.site(), report=events.append)
    gateway.reading.clear()
    asyncio.get_running_loop().call_later(3, gateway.reading.set)
    assert (await client.poll()).readings[0].fault is None
    assert [event.severity for event in events] == ["info"]


async def test_a_link_that_stays_silent_is_made_afresh_with_no_call_to_show_it(gateway, connect):
    events = []
    client = await connect(gateway.site(timeout=0.5), report=events.append)
    gateway.reading.clear()
    await until(lambda: not client.connected)
    gateway.reading.set()
    await until(lambda: client.connected)
    assert "no answer in time" in events[-2].message
    assert events[-1].clears


async def test_a_server_that_is_not_up_yet_is_waited_for_and_no_call_waits_with_it(gateway, monkeypatch):
    events, tries = [], []
    monkeypatch.setattr(connection, "_FIRST_WAIT", 0.01)
    monkeypatch.setattr(connection, "open_session", lambda *a, **k: tries.append(a) or session.open_session(*a, **k))
    await gateway.server.bserver.stop()
    async with ScadaClient(gateway.site(), report=events.append) as client:
        try:
            await until(lambda: events)
            with pytest.raises(ScadaError, match="nothing listens there"):
                await client.poll()
            assert (await client.write({"P": OPEN}))[0].detail.startswith("not sent")
            await until(lambda: len(tries) > 3)
        finally:
            await gateway.server.bserver.start()
        await client.ready()
    assert [(event.severity, event.clears) for event in events] == [("alarm", False), ("info", True)]


async def test_sessions_are_short_and_closed_and_leave_no_task(gateway):
    sessions, tasks = gateway.server.iserver._external_sessions, len(asyncio.all_tasks())
    before = set(sessions)
    async with ScadaClient(gateway.site()) as client:
        await client.ready()
        assert [sessions[token].session_timeout for token in set(sessions) - before] == [30]
    assert set(sessions) <= before
    await until(lambda: len(asyncio.all_tasks()) <= tasks)


async def test_a_password_never_reaches_the_log(gateway, connect, caplog, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "hunter2")
    with caplog.at_level(logging.DEBUG):
        await connect(gateway.site(username="works", password_env="PLC_PASSWORD", allow_unsecured_login=True))
    assert "hunter2" not in caplog.text


async def test_a_survey_gives_types_and_access_and_writes_nothing(gateway):
    scada = gateway.site().scada
    facts = await tag_facts(scada, ["ns=2;s=Level", "nsu=urn:plc;s=Run", "ns=2;s=Nothing"])
    assert [(f.exists, f.type_name, f.writable, f.value) for f in facts.values()] == [
        (True, "Float", False, 2.5),
        (True, "Boolean", True, 0),
        (False, None, False, None),
    ]
    found = {tag.tag: tag.path for tag in await browse(scada) if tag.path[0] == "Station"}
    assert found == {f"ns=2;s={name}": ("Station", name) for name in TAGS}
    assert not gateway.writes
