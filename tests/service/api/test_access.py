import asyncio
import re

import pytest

from tests.service.api.harness import open_hmi, serving


async def changing_routes(api):
    paths = (await api.client.get(api.client.base_url.join("/openapi.json"))).json()["paths"]
    routes = [(method, path) for path in paths for method in paths[path] if method != "get"]
    assert len(routes) >= 10
    return [(method, api.client.base_url.join(re.sub(r"{\w+}", "p1", path))) for method, path in routes]


async def test_nothing_changes_without_an_operators_token_whatever_the_body(api):
    routes = [*await changing_routes(api), ("OPTIONS", "/status"), ("POST", "/nowhere")]
    orders = api.hmi.orders
    for headers, status in (
        ({}, 401),
        ({"Authorization": "Bearer"}, 401),
        ({"Authorization": "Bearer wm_guess"}, 401),
        ({"Authorization": "Basic YTpi"}, 401),
        (api.signed("viewer"), 403),
    ):
        for method, url in routes:
            response = await api.client.request(method, url, headers=headers, content=b"{not json")
            assert response.status_code == status, (method, url)
    assert api.hmi.orders is orders


async def test_the_refusal_comes_before_the_body_has_been_sent(api):
    reader, writer = await asyncio.open_connection("127.0.0.1", api.client.base_url.port)
    writer.write(b"PUT /api/v1/mode HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999999\r\n\r\n")
    assert b" 401 " in await reader.readline()
    writer.close()


async def test_only_an_admin_sees_the_tokens_or_orders_a_take_over(api):
    operator, admin = api.signed("operator"), api.signed("admin")
    for method, path, statuses in (("GET", "/tokens", [401, 403, 200]), ("POST", "/lease/take-over", [401, 403, 409])):
        answers = [await api.client.request(method, path, headers=headers) for headers in ({}, operator, admin)]
        assert [answer.status_code for answer in answers] == statuses
    assert (await api.client.get("/me", headers=operator)).json() == {"name": "operator", "role": "operator"}
    assert await api.read("/me") == {"name": None, "role": None}


async def test_a_foreign_host_name_or_a_proxy_is_not_loopback(api):
    viewer = api.signed("viewer")
    for headers, status in (
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:1"}, 200),
        ({"Host": "water.example"}, 401),
        ({"Host": "127.0.0.1.example"}, 401),
        ({"X-Forwarded-For": "192.0.2.1"}, 401),
        ({"Host": "water.example", **viewer}, 200),
    ):
        assert (await api.client.get("/status", headers=headers)).status_code == status, headers


@pytest.mark.parametrize("key", ['host = "0.0.0.0"', "token_to_read = true"])
async def test_off_loopback_reading_needs_a_token(tmp_path, open_store, key):
    async with serving(open_hmi(tmp_path, f"[api]\n{key}"), open_store()) as api:
        root, viewer = api.client.base_url, api.signed("viewer")
        for path in ("/api/v1/status", "/api/v1/stream?seconds=0", "/metrics", "/openapi.json"):
            assert (await api.client.head(root.join(path))).status_code == 401
            assert (await api.client.get(root.join(path), headers=viewer)).status_code == 200
        for path in ("/", "/healthz"):
            response = await api.client.get(root.join(path))
            assert response.status_code == 200
            assert "default-src 'none'" in response.headers["Content-Security-Policy"]


async def test_size_and_rate_are_limited(tmp_path, open_store):
    async def in_chunks():
        for _ in range(3):
            yield b"x" * 500

    hmi = open_hmi(tmp_path, "[api]\nmax_body_mb = 0.001\nrequests_per_second = 1")
    async with serving(hmi, open_store()) as api:
        operator = api.signed("operator")
        for body in (b"x" * 1001, in_chunks()):
            assert (await api.client.post("/prices", headers=operator, content=body)).status_code == 413
        answers = await asyncio.gather(*(api.client.get("/me") for _ in range(30)))
        assert {answer.status_code for answer in answers} == {200, 429}
        assert (await api.client.get("/me", headers=operator)).status_code == 200
