import tomllib

import pytest

from tests.command_line import WORKS, watermaster, write

HILL = [f"hill{number}" for number in range(25)]
# 25 of 625 customers stand above the tank: too many for limits of their own, and too few for scarce water.
NETWORK = WORKS.replace(
    "[RESERVOIRS]",
    "".join(f" {node} 50 0.01\n" for node in HILL) + "".join(f" n{k} 0 0.001\n" for k in range(600)) + "[RESERVOIRS]",
).replace(
    "[PUMPS]",
    "".join(f" p{node} town {node} 10 100 120\n" for node in (*HILL, *(f"n{k}" for k in range(600)))) + "[PUMPS]",
)
SITE = """network = "town.inp"
actuators = [{ tag = "ns=2;s=P1", link = "P1" }]
sensors = [{ tag = "ns=2;s=T1", node = "T1", quantity = "level" }]
scada = { endpoint = "opc.tcp://127.0.0.1:4840", heartbeat = "ns=2;s=Beat" }
[limits]
"""


def test_init_writes_no_limit_under_zero_and_says_who_has_no_pressure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = watermaster("init", write(tmp_path / "town.inp", NETWORK))
    limits = tomllib.loads((tmp_path / "site.toml").read_text())["limits"]
    assert (limits["min_pressure_m"], limits.get("min_pressure_at_m")) == (0, None)
    assert "leaves 25 customers under zero pressure" in result.said


@pytest.mark.parametrize(
    ("limit", "status"),
    [("min_pressure_m = -14", 1), ("min_pressure_at_m = { town = -1 }", 1), ("min_pressure_at_m = { out = -1 }", 0)],
)
def test_check_passes_no_customers_limit_under_zero(tmp_path, limit, status):
    write(tmp_path / "town.inp", WORKS)
    site = write(tmp_path / "site.toml", SITE + limit)
    result = watermaster("check", site, "--offline")
    assert (result.status, "go without water" in result.said) == (status, bool(status)), result.said
