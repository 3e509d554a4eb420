import pytest

from domain.clock import HOUR
from tests.service.api.harness import NOW


@pytest.fixture
def order(api):
    headers = api.signed("operator")

    async def give(method, path, expect=200, **request):
        response = await api.client.request(method, path, headers=headers, **request)
        assert response.status_code == expect, response.text
        return response.json()

    return give


async def test_each_order_reaches_the_operator_interface_and_the_audit_trail(api, order):
    hmi = api.hmi
    assert (await order("POST", "/plans/p1/approve"))["until"] == "2026-01-14T03:00:00Z"
    assert (await order("POST", "/plans/p1/reject"))["approval"] is None
    assert (await order("PUT", "/mode", json={"mode": "automatic"}))["mode"] == hmi.orders.mode == "automatic"

    hold = await order("POST", "/overrides", 201, json={"link": "10", "setting": "open", "until": "2026-01-14T02:00"})
    assert hmi.limits.holds[0].end == NOW + 2 * HOUR  # the site's local time
    await order("POST", "/maintenance", 201, json={"link": "=1+1", "end": "2026-01-15T00:00:00Z"})
    await order("DELETE", f"/holds/{hold['id']}")
    assert [(each["kind"], each["link"]) for each in await api.read("/holds")] == [("maintenance", "=1+1")]

    await order("PATCH", "/limits", json={"min_pressure_m": 12})
    await order("PATCH", "/limits", json={"min_level_m": {"1": 2}})
    assert ((await api.read("/site"))["tanks"][0]["low"], (await api.read("/limits"))["min_pressure_m"]) == (2, 12)

    prices = await order("POST", "/prices", content="time;price\n00:00;100\n12:00;300\n", params={"unit": "MWh"})
    assert prices["energy"]["values"] == [0.1, 0.3]

    trail = (await api.read("/audit", who="operator"))["items"][::-1]
    assert [entry["action"] for entry in trail] == [
        *("approve-plan", "reject-plan", "set-mode", "override", "maintenance", "cancel-override"),
        *("change-limits", "change-limits", "upload-prices"),
    ]
    assert (trail[2]["before"], trail[2]["after"]) == ("advisory", "automatic")
    assert (trail[6]["before"], trail[6]["after"]) == ({"min_pressure_m": 0}, {"min_pressure_m": 12})
    assert trail[8]["before"]["energy"]["values"] == [0.2, 1.0, 0.2]


async def test_a_wrong_order_is_explained_and_changes_nothing(api, order):
    orders, later = api.hmi.orders, "2026-01-15T00:00Z"
    for method, path, request, status, words in (
        ("PUT", "/mode", {"json": {"mode": "fast"}}, 422, "mode: Input should be 'shadow'"),
        ("POST", "/overrides", {"json": {"link": "9", "setting": "open", "until": later}}, 422, "9 is not one of"),
        ("POST", "/overrides", {"json": {"link": "10", "setting": 0.5, "until": later}}, 422, '"open" or "closed"'),
        ("POST", "/maintenance", {"json": {"link": "10", "end": "2020-01-01T00:00"}}, 422, "in the future"),
        ("POST", "/maintenance", {"json": {"link": "10", "end": "9999-12-31T23:59"}}, 422, "the year must be"),
        ("PATCH", "/limits", {"json": {"min_presure_m": 1}}, 422, "min_presure_m"),
        ("PATCH", "/limits", {"json": {"min_level_m": {"9": 1}}}, 422, "no tank 9"),
        ("POST", "/prices", {"content": b"\0\1\2"}, 422, "the upload"),
        ("POST", "/plans/p0/approve", {}, 409, "does not await approval"),
        ("DELETE", "/holds/none", {}, 404, "there is no"),
    ):
        assert words in (await order(method, path, status, **request))["detail"]
    api.hmi.publish("scan", leader=False)
    assert "standby" in (await order("PUT", "/mode", 409, json={"mode": "shadow"}))["detail"]
    assert api.hmi.orders is orders
    assert (await api.read("/audit", who="operator"))["items"] == []


async def test_a_what_if_plan_stands_beside_the_live_one(api, order):
    orders = api.hmi.orders
    question = {"pumps_out": ["10"], "demand_factor": 1.2, "prices": "time,price\n00:00,2\n"}
    answer = await order("POST", "/what-if", json=question)
    assert {point["setting"] for point in answer["plan"]["setpoints"] if point["link"] == "10"} == {"closed"}
    assert answer["plan"]["trace"]["demand"][0] == pytest.approx(0.012, rel=0.06)
    assert answer["prices"]["energy"]["values"] == [2]
    assert answer["extra_cost"] == pytest.approx(answer["plan"]["bill"]["cost"] - 13.3)
    assert (api.hmi.orders, answer["live"]["id"]) == (orders, "p1")
