from dataclasses import replace

import numpy as np
import pytest

from domain.clock import HOUR
from domain.plan import Trace
from domain.series import Steps
from tests.service.api import harness
from tests.service.api.harness import NOW, night_plan, open_hmi, run_a_cycle, serving

METERS = 'currency = "EUR", meters = [{name = "works", pumps = ["10"], demand_charges = [{price = 10}]}], price = 0.2'
EVENT = {"start": "2026-01-14T03:05", "end": "2026-01-14T04:50", "max_kw": 0}


@pytest.fixture
async def api(tmp_path, open_store, monkeypatch):
    monkeypatch.setattr(harness, "SITE", harness.SITE.replace("price = 0.2", METERS).replace("hysteresis", "slp"))
    hmi = open_hmi(tmp_path)
    run_a_cycle(hmi)
    async with serving(hmi, open_store(None)) as api:
        yield api


async def test_a_meter_shows_its_month_and_an_operator_corrects_its_peak(api):
    terms, zone = api.hmi.tariff.meters[0].terms, api.hmi.site.timezone
    span = NOW - HOUR, NOW
    api.hmi.ledgers.meters["works"].add(
        terms.over(*span, zone), terms.billing_months(*span, zone), Steps.constant(14), *span
    )
    (meter,) = await api.read("meters")
    assert (meter["currency"], meter["energy_kwh"], meter["month_start"]) == ("EUR", 14, "2025-12-31T23:00:00Z")
    assert meter["unrecorded_seconds"] == (13 * 24 - 1) * HOUR and meter["demand_charges"][0]["cost"] == 140
    order, operator = {"meter": "works", "number": 0, "peak_kw": 20}, api.signed("operator")
    assert (await api.client.put("meters/peak", json=order, headers=operator)).json()["demand_charges"][0][
        "cost"
    ] == 200
    assert (await api.client.put("meters/peak", json=order | {"number": 1}, headers=operator)).status_code == 404


async def test_an_aggregator_posts_an_event_and_can_do_nothing_else(api, monkeypatch):
    async def pump_later(problem):
        assert problem.limits.power_caps[-1].max_kw == 0
        plan = night_plan()
        trace = Trace(NOW + HOUR * np.array([0, 5, 9.75, 24]), {}, {"10": np.array([0, 14.0, 0])})
        return replace(plan, trace=trace, bill=replace(plan.bill, energy_cost=44.1))

    monkeypatch.setattr(api.hmi, "plan_aside", pump_later)
    client, aggregator, operator = api.client, api.signed("aggregator"), api.signed("operator")
    assert (await client.post("demand-response/offer", json=EVENT, headers=aggregator)).json()["offer"]["shed_kw"] == 14
    assert not api.hmi.limits.power_caps
    answer = (await client.post("demand-response", json=EVENT, headers=aggregator)).json()
    assert (answer["offer"]["shed_kwh"], answer["offer"]["extra_cost"]) == pytest.approx((28, 30.8))
    assert "advisory" in answer["warning"] and await api.read("demand-response") == [answer["event"]]
    (cap,) = api.hmi.limits.power_caps
    assert (cap.start, cap.end, cap.pumps) == (NOW + 3 * HOUR, NOW + 5 * HOUR, ("10", "=1+1"))
    assert answer["event"]["id"] in (await client.get("audit", headers=operator)).text

    other = (await client.post("demand-response", json=EVENT, headers=operator)).json()["event"]["id"]
    for request, status in (
        (client.put("mode", json={"mode": "shadow"}, headers=aggregator), 403),
        (client.delete(f"demand-response/{other}", headers=aggregator), 403),
        (client.post("demand-response", json=EVENT, headers=api.signed("viewer")), 403),
        (client.post("demand-response", json=EVENT | {"pumps": ["main"]}, headers=operator), 422),
        (client.post("demand-response", json=EVENT | {"end": "2026-01-13T04:00"}, headers=operator), 422),
        (client.delete(f"demand-response/{answer['event']['id']}", headers=aggregator), 200),
    ):
        assert (await request).status_code == status
    assert [event["id"] for event in await api.read("demand-response")] == [other]


async def test_rules_are_changed_through_the_limits(api):
    rules = {
        "volume": [{"name": "licence", "links": ["10"], "max_m3_per_year": 365_000, "year_starts": "apr"}],
        "power": [{"pumps": ["10"], "max_kw": 9, "days": "weekdays", "start": "16:00", "end": "20:00"}],
        "level": [{"tanks": ["1"], "min_percent": 80, "start": "05:00", "end": "06:00"}],
        "production": [{"links": ["10"], "min_time_between_changes": "2 h"}],
        "turnover": [{"tanks": ["1"], "min_percent_per_day": 20}],
        "water_age": [{"max_age": "5 d"}],
        "interlock": [{"pumps": ["10", "=1+1"]}],
        "start_gap": [{"pumps": ["10", "=1+1"], "min_time_between_starts": "5 min"}],
    }
    response = await api.client.patch("limits", json=rules, headers=api.signed("operator"))
    assert response.status_code == 200, response.text
    limits = api.hmi.limits
    assert len(limits.rules) == len(rules) and limits.power_caps[0].window.start == 16 * 60
    assert not api.hmi.resume(api.hmi.orders.to_json() | {"site_mode": "advisory"}) and api.hmi.limits == limits
    (volume,) = await api.read("volumes")
    assert (volume["most_per_day"], volume["licence_used"]) == pytest.approx((1000, 288_000), rel=1e-3)
