import json
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from domain.actuator import Setpoint
from domain.clock import HOUR
from domain.readings import Reading
from estimation.readings.report_timing import ReportTiming
from service.control.monitoring.command_delays import CommandDelays
from service.control.records.status import IssuedPlan, LiveStatus, StationStatus
from tests.service.api.harness import NOW, night_plan

NAME = 'Hill / "A+B" ..'
RUNNING = StationStatus("10", ("10",), "ns=2;s=Beat1", True)
LATCHED = StationStatus(NAME, ("=1+1",), "ns=2;s=Beat2", False, "low-tank", "tank 1 is low", NOW - HOUR, "latch-1")


@pytest.fixture
def hmi(api):
    """The service runs pump 10. The other is with its PLC, whose rules are expected to start it at 03:00."""
    plan = night_plan()
    plan = replace(plan, setpoints=(*plan.setpoints, Setpoint(NOW + 3 * HOUR, "=1+1", "open")))
    stations = {"in_control": True, "supervised": frozenset({"10"}), "stations": (RUNNING, LATCHED)}
    api.hmi.publish("cycle", plan=IssuedPlan("p2", plan), proposal=IssuedPlan("p3", replace(plan)), **stations)
    return api.hmi


async def metric(api, name):
    text = (await api.client.get(api.client.base_url.join("/metrics"))).text
    [family] = [each for each in text_string_to_metric_families(text) if each.name == f"watermaster_{name}"]
    return {label: sample.value for sample in family.samples for label in sample.labels.values()}


async def test_stations_are_in_their_route_the_status_the_stream_and_the_metrics(api, hmi):
    stations = await api.read("/stations")
    assert (stations[0]["in_control"], stations[0]["latched"], stations[0]["since"]) == (True, False, None)
    assert stations[1] == {
        "name": NAME,
        "links": ["=1+1"],
        "heartbeat": "ns=2;s=Beat2",
        "in_control": False,
        "cause": "low-tank",
        "reason": "tank 1 is low",
        "since": "2026-01-13T22:00:00Z",
        "latched": True,
    }
    streamed = (await api.client.get("/stream", params={"seconds": 0})).text.partition("data: ")[2]
    assert (await api.read("/status"))["stations"] == json.loads(streamed)["stations"] == stations
    assert [each["supervised"] for each in (await api.read("/state"))["actuators"]] == [True, False]
    assert await metric(api, "station_in_control") == {"10": 1, NAME: 0}
    assert await metric(api, "station_latched") == {"10": 0, NAME: 1}


async def test_only_an_operator_resets_a_latch_and_only_once(api, hmi):
    operator = api.signed("operator")

    async def reset(name, status, headers=operator):
        response = await api.client.post("/stations/reset", json={"station": name}, headers=headers)
        assert response.status_code == status, response.text
        return response.json()

    await reset(NAME, 401, {})
    await reset(NAME, 403, api.signed("viewer"))
    assert (await reset("Hill", 404))["detail"] == "there is no station Hill"
    assert (await reset("10", 409))["detail"] == "station 10 is not latched"
    hmi.publish("scan", leader=False, stations=())
    assert "standby" in (await reset(NAME, 409))["detail"]
    assert hmi.orders.resets == ()

    hmi.publish("scan", leader=True, stations=(RUNNING, LATCHED))
    answer = await reset(NAME, 200)
    assert (answer["latched"], answer["in_control"], hmi.orders.resets) == (False, False, ("latch-1",))
    await reset(NAME, 409)
    [entry] = (await api.read("/audit", who="operator"))["items"]
    assert (entry["action"], entry["subject"]) == ("reset-station", NAME)
    assert (entry["before"], entry["after"]) == ({"latched": True, "reason": "tank 1 is low"}, {"latched": False})

    hmi.publish("cycle", stations=(RUNNING, replace(LATCHED, latch="latch-2")))
    assert (await api.read("/stations"))[1]["latched"]


async def test_what_a_plc_is_expected_to_do_is_no_action_and_has_no_reason(api, hmi):
    async def shown(path):
        plan = await api.read(path)
        assert {point["link"] for point in plan["setpoints"]} == {"10", "=1+1"}
        return plan["predicted_links"], {action["link"] for action in plan["actions"]}

    one_left, none_left = (["=1+1"], {"10"}), ([], {"10", "=1+1"})
    assert await shown("/plan") == await shown("/plan/proposal") == one_left

    # It has recovered, and only the proposal would take it up.
    recovered = StationStatus(NAME, ("=1+1",), "ns=2;s=Beat2", False)
    hmi.publish("cycle", stations=(RUNNING, recovered))
    assert (await shown("/plan"), await shown("/plan/proposal")) == (one_left, none_left)

    # In shadow mode nothing is supervised, and a plan keeps the reasons for all that it was free to command.
    hmi.publish(
        "cycle", in_control=False, supervised=frozenset(), stations=(replace(RUNNING, in_control=False), recovered)
    )
    assert await shown("/plan") == none_left
    hmi.publish("cycle", problem=replace(hmi.live.problem, actuators=(hmi.actuators["10"],)))
    assert await shown("/plan") == one_left


async def test_each_actuator_has_its_learned_or_given_delay(api):
    delays = CommandDelays(api.hmi.actuators, {"=1+1": 90.0})
    for _ in range(5):
        delays.observe("10", 235, 245)
    api.hmi.publish("scan", delays=delays.by_link)
    learned, given = (each["delay"] for each in (await api.read("/state"))["actuators"])
    assert (learned["expected_seconds"], learned["observations"], learned["given"]) == (240, 5, False)
    assert (given["expected_seconds"], given["given"]) == (90, True)
    assert await metric(api, "command_delay_seconds") == {"10": 240, "=1+1": 90}


async def test_each_sensor_has_its_interval_and_the_age_of_its_reading(api):
    timing = ReportTiming(api.hmi.site)
    for minute in range(98):
        report = minute // 15
        reading = Reading("ns=2;s=Level", "1", "level", 3 + 0.03 * report**2, NOW + 900 * report)
        readings = timing.retime([reading], NOW + 60 * minute)
    api.hmi.publish("scan", time=NOW + 60 * minute, readings=tuple(readings), timing=timing)
    level, flow = await api.read("/sensors")
    assert level == {
        "tag": "ns=2;s=Level",
        "age_seconds": 420,
        "kind": "periodic",
        "interval_seconds": 900,
        "restamped": False,
        "deadband": None,
        "given": False,
    }
    assert flow["age_seconds"] is None


async def test_nothing_is_claimed_before_the_first_scan(api):
    api.hmi.live = LiveStatus()
    assert await api.read("/stations") == []
    assert {(each["kind"], each["age_seconds"]) for each in await api.read("/sensors")} == {("unknown", None)}
    assert {(each["supervised"], each["delay"]) for each in (await api.read("/state"))["actuators"]} == {(False, None)}
