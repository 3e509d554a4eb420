"""Live prices, from a file and from a server of the test's own on loopback."""

import json
import logging
import os
import threading
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from adapters.site_file import load_site
from adapters.tables.market_documents import parse_market_document
from domain.clock import DAY, HOUR, iso
from domain.errors import InputError
from domain.site.tariff import PriceFileSection
from service.control.operators.price_updates import PriceUpdater
from service.control.records.alarms import Alarms, EventsOnly
from service.setup.check_price_feed import price_feed_findings
from tests.service.api.harness import NOW, open_hmi

SECRET, AREA = "s3cret-t0ken+of/the-site", "10YHR-HEP------M"
NO_DATA = b"""<Acknowledgement_MarketDocument xmlns="urn:x"><Reason><code>999</code>
<text>No matching data found for Data item</text></Reason></Acknowledgement_MarketDocument>"""


def series(start, points, resolution="PT60M", curve="A03", sequence=1):
    rows = "".join(
        f"<Point><position>{k}</position><price.amount>{p}</price.amount></Point>" for k, p in points.items()
    )
    edges = [iso(time)[:16] + "Z" for time in (start, start + DAY)]
    order = "classificationSequence_AttributeInstanceComponent.position"
    return f"""<TimeSeries><in_Domain.mRID codingScheme="A01">{AREA}</in_Domain.mRID><{order}>{sequence}</{order}>
    <currency_Unit.name>EUR</currency_Unit.name><price_Measure_Unit.name>MWH</price_Measure_Unit.name>
    <curveType>{curve}</curveType><Period><timeInterval><start>{edges[0]}</start><end>{edges[1]}</end></timeInterval>
    <resolution>{resolution}</resolution>{rows}</Period></TimeSeries>"""


def entsoe(*parts):
    namespace = "urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3"
    return f'<Publication_MarketDocument xmlns="{namespace}">{"".join(parts)}</Publication_MarketDocument>'.encode()


class Memory(EventsOnly):
    def __init__(self):
        super().__init__()
        self.kept = {}
        self.remember, self.recall = self.kept.__setitem__, self.kept.get

    def open(self, kind):
        return [event.message for event in self.events if event.kind == kind][-1:] if self.is_open(kind) else []

    def is_open(self, kind):
        return (kind, "") in self.kept.get("alarms", [])


@pytest.fixture
def market(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append((dict(parse_qsl(urlsplit(self.path).query)), self.headers.get("Authorization")))
            status, body, headers = server.answer
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("PRICE_TOKEN", SECRET)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}/api"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def updater(folder, keys):
    hmi, records = open_hmi(folder, f"[price_feed]\n{keys}"), Memory()
    hmi.publish("scan", time=NOW)
    return PriceUpdater(hmi, hmi.site.price_feed, records, Alarms(records)), hmi, records


def price(hmi, hours):
    return float(hmi.tariff.prices(NOW, NOW + 2 * DAY).energy.at(NOW + hours * HOUR))


async def test_entsoe_prices_come_into_force_and_late_ones_raise_an_alarm(tmp_path, market):
    keys = f'url = "{market.url}"\napi = "entsoe"\narea = "{AREA}"\ntoken_env = "PRICE_TOKEN"\nsurcharge = 0.05'
    feed, hmi, records = updater(tmp_path, keys)
    today = series(NOW, {1: 100, 8: -20})
    market.answer = 200, entsoe(today, series(NOW, {1: 999}, "PT15M", sequence=2)), {}
    assert await feed.poll() == 900
    feed.check_coverage()
    query = {"documentType": "A44", "in_Domain": AREA, "out_Domain": AREA, "securityToken": SECRET}
    assert market.asked == [(query | {"periodStart": "202601120000", "periodEnd": "202601160000"}, None)]
    assert [price(hmi, hour) for hour in (0, 6.9, 7, 23.9)] == pytest.approx([0.15, 0.15, 0.03, 0.03])
    assert not records.is_open("prices-late")

    orders = hmi.orders
    hmi.publish("scan", time=NOW + 18 * HOUR)
    await feed.poll()
    feed.check_coverage()
    assert hmi.orders is orders  # the same prices call for no new plan
    assert "none from 2026-01-15T00:00:00+01:00" in records.open("prices-late")[0]
    hmi.publish("scan", time=NOW + 25 * HOUR)
    feed.check_coverage()
    assert records.is_open("prices-late")

    market.answer = 200, entsoe(series(NOW + DAY, {1: 10, 6: 30}, "PT15M")), {}
    await feed.poll()
    feed.check_coverage()
    assert [price(hmi, hour) for hour in (0, 25, 25.25)] == pytest.approx([0.15, 0.06, 0.08])
    assert not records.is_open("prices-late") and hmi.live.price_feed.late is None


async def test_octopus_rates_are_pounds_without_vat(tmp_path, market):
    feed, hmi, _ = updater(tmp_path, f'url = "{market.url}"\napi = "octopus"')
    rates = [
        {"value_exc_vat": pence, "value_inc_vat": 1.05 * pence, "valid_from": iso(start), "valid_to": iso(start + 1800)}
        for start, pence in ((NOW + 1800, -2.0), (NOW, 20.0))
    ]
    market.answer = 200, json.dumps({"count": 2, "next": None, "results": rates}).encode(), {}
    await feed.poll()
    assert market.asked[0][0]["period_from"] == "2026-01-12T00:00Z"
    assert (price(hmi, 0), price(hmi, 0.5)) == (0.2, -0.02)


async def test_failures_back_off_and_never_show_the_secret(tmp_path, market, caplog):
    caplog.set_level(logging.DEBUG)
    feed, hmi, records = updater(tmp_path, f'url = "{market.url}?key={{token}}"\ntoken_env = "PRICE_TOKEN"')
    pauses, said = [], []
    for answer in (
        (500, SECRET.encode(), {}),
        (200, f"time,price\n{SECRET},1\n01:00,{SECRET}\n".encode(), {}),
        (302, b"", {"Location": f"{market.url}/elsewhere"}),
        (429, b"", {"Retry-After": "1200"}),
    ):
        market.answer = answer
        pauses.append(await feed.poll())
        said.append(hmi.live.price_feed.trouble)
    assert pauses == [5, 10, 20, 1200] and len(market.asked) == 4
    assert market.asked[0] == ({"key": SECRET}, None)
    assert "redirects" in records.open("price-feed")[0] and price(hmi, 0) == 0.2
    assert "s3cret" not in f"{said} {records.events} {caplog.text}"
    market.answer = 200, b"time,price\n00:00,0.3\n12:00,0.4\n", {}
    assert await feed.poll() == 900
    assert price(hmi, 0) == 0.3 and not records.is_open("price-feed")


async def test_a_watched_file_is_read_again_when_it_changes(tmp_path):
    feed, hmi, _ = updater(tmp_path, 'file = "prices.csv"')
    await feed.poll()
    assert "does not exist" in hmi.live.price_feed.trouble
    for text, expected in (("00:00,0.3\n12:00,1", 0.3), ("00:00,?\n12:00,", 0.3), ("00:00,0.5\n12:00,1", 0.5)):
        (tmp_path / "prices.csv").write_text(f"time,price\n{text}\n")
        os.utime(tmp_path / "prices.csv", (0, 0))
        await feed.poll()
        assert price(hmi, 1) == expected


def test_check_tries_the_feed(tmp_path, market, monkeypatch):
    keys = f'[price_feed]\nurl = "{market.url}"\napi = "entsoe"\narea = "{AREA}"\ntoken_env = "PRICE_TOKEN"'
    site, notes = open_hmi(tmp_path, keys).site, []
    assert not list(price_feed_findings(site, True, notes)) and not market.asked
    market.answer = 400, NO_DATA, {}
    assert "no price for the present" in next(price_feed_findings(site, False, notes)).message
    market.answer = 200, entsoe(series(datetime.now().timestamp() - HOUR, {1: 50})), {}
    assert not list(price_feed_findings(site, False, notes)) and "EUR per MWh" in notes[0]
    monkeypatch.delenv("PRICE_TOKEN")
    assert next(price_feed_findings(site, True, notes)).weight == "error"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("", "either `file` or `url`"),
        ('url = "https://me:s3cret@prices.invalid/"', "keep the secret out"),
        ('url = "https://prices.invalid/"\ntoken_env = "s3cret-1"', "not the secret"),
        ('url = "http://prices.invalid/"\ntoken_env = "T"', "in the clear"),
        ('url = "https://prices.invalid/"\napi = "entsoe"\ntoken_env = "T"\narea = "HR"', "EIC code"),
    ],
)
def test_a_mistaken_feed_is_refused(tmp_path, keys, words):
    (tmp_path / "site.toml").write_text(f"[price_feed]\n{keys}")
    with pytest.raises(InputError, match=words) as refusal:
        load_site(tmp_path / "site.toml")
    assert "s3cret" not in str(refusal.value)


def test_a_point_left_out_of_a_curve_of_fixed_blocks_is_a_gap():
    prices = parse_market_document(entsoe(series(NOW, {1: 1, 3: 3}, curve="A01")), "a.xml", PriceFileSection())
    assert prices.gaps(NOW, NOW + 3 * HOUR) == [(NOW + HOUR, NOW + 2 * HOUR)]
