from dataclasses import replace

from controllers.protocol import create_controller
from domain.limits import Allowance
from service.control.records.status import IssuedPlan
from tests.service.api.harness import NOW


async def test_a_preview_gives_the_consequence_and_orders_nothing(api):
    hmi = api.hmi
    hmi.maintain("=1+1", None, NOW + 48 * 3600)
    limits = replace(hmi.limits, allowance=Allowance({"B": 5.0}))
    hmi.change_limits({"min_pressure_m": 40})
    problem = replace(hmi.live.problem, limits=limits, closed_loop=True)
    live = IssuedPlan("p2", create_controller(hmi.site, hmi.network).plan(problem))
    hmi.publish("cycle", problem=problem, plan=live, proposal=None)
    operator, orders = api.signed("operator"), hmi.orders

    async def preview(path, **body):
        return await api.client.post(f"/{path}/preview", json={"link": "10", **body}, headers=operator)

    out = (await preview("maintenance", end="2026-01-15T06:00")).json()
    assert out["live_violations"] == [] and "low-level" in {fault["kind"] for fault in out["violations"]}
    assert out["tanks"][0]["lowest"] < out["tanks"][0]["limit"] < out["tanks"][0]["live_lowest"]
    assert out["cost"] == 0 and out["extra_stored_m3"] < 0

    dear = (await preview("overrides", setting="open", until="2026-01-14T12:00")).json()
    assert dear["extra_cost"] > 0 and dear["hold"]["end"] == "2026-01-14T11:00:00Z"
    assert [waiver["where"] for waiver in dear["waived"]] == ["B"]
    assert (await api.read("/plan"))["waived"] == dear["waived"]

    assert (await preview("maintenance", start="2026-01-20T00:00", end="2026-01-21T00:00")).status_code == 409
    assert (await preview("overrides", setting=0.5, until="2026-01-14T12:00")).status_code == 422
    assert (await api.client.post("/overrides/preview", json={})).status_code == 401
    assert hmi.orders is orders
