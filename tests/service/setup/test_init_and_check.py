import asyncio
import json
import tomllib

import pytest
from asyncua import Server, ua

from adapters.plant.server import PlantServer
from adapters.plant.simulation import Plant
from service.site.installation import open_installation
from tests.command_line import ODD_NETWORKS, WORKS, watermaster, write

# A main that is too small for the two districts on it, so that the higher goes short.
HILLSIDE = """[JUNCTIONS]\nfork 0 0\nlow 0 10\nhigh 15 10\n[RESERVOIRS]\nwell 30\n[PIPES]\nmain well fork 600 100 130
[VALVES]\nV1 fork low 100 TCV 2\nV2 fork high 100 TCV 2\n[OPTIONS]\nUnits LPS\nRequired Pressure 10\nDemand Model PDA"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "works.inp", WORKS)
    return tmp_path


def tags_by_use(path):
    site = tomllib.loads(path.read_text(encoding="utf-8"))
    found = {(each["quantity"], each.get("node") or each["link"]): each["tag"] for each in site["sensors"]}
    return found | {("command", each["link"]): each["tag"] for each in site["actuators"]}, site


@pytest.mark.parametrize("name", ["base", "latin1", "no_units", "rule_speed", "speed_pattern", "empty_tank"])
def test_a_written_site_loads(folder, name):
    assert watermaster("init", ODD_NETWORKS / f"{name}.inp", "--out", "sites/site.toml").status == 0
    assert open_installation(folder / "sites" / "site.toml").actuators


def test_odd_names_stay_text(folder):
    write(folder / "works.inp", WORKS.replace("T1", "T\\é#'1").replace("P1", "</script>"))
    assert watermaster("init", "works.inp").status == 0
    assert open_installation("site.toml").site.sensors[0].node == "T\\é#'1"


def test_nothing_is_overwritten_unasked(folder):
    mine = write(folder / "site.toml", "# mine")
    assert (watermaster("init", "works.inp").status, mine.read_text()) == (2, "# mine")
    assert watermaster("init", "works.inp", "--out", "works.inp", "--force").status == 2
    assert watermaster("init", "works.inp", "--force").status == 0


def test_a_site_with_no_network_passes_its_check():
    assert watermaster("init", "--no-network").status == 0
    assert open_installation("site.toml").site.control.method == "plug-and-play"
    assert "no problems found" in watermaster("check", "site.toml", "--offline").said


@pytest.mark.parametrize(
    ("old", "new", "method"),
    [
        ("", "", "equitable"),
        ("Demand Model PDA", "", "equitable"),
        ("well 30", "well 200", "slp"),
        ("TCV 2", "PRV 100", "slp"),
        ("[VALVES]", "[PUMPS]\nP fork high POWER 0.01\n[VALVES]", "slp"),
    ],
    ids=["short", "short with fixed demand", "enough", "no throttle", "pumped"],
)
def test_scarce_water_with_throttles_and_no_pump_is_shared(folder, old, new, method):
    write(folder / "works.inp", HILLSIDE.replace(old, new))
    assert watermaster("init", "works.inp").status == 0
    site = open_installation("site.toml").site
    assert site.control.method == method
    assert [actuator.link for actuator in site.actuators] == (["P"] if "PUMPS" in new else ["V1", "V2"])
    assert watermaster("check", "site.toml", "--offline").status == 0


def test_a_written_site_shares_scarce_water_better_than_open_valves(folder):
    write(folder / "works.inp", HILLSIDE)
    watermaster("init", "works.inp")
    assert watermaster("simulate", "site.toml", "--hours", 2, "--out", "out").status == 0
    summary = json.loads((folder / "out" / "summary.json").read_text(encoding="utf-8"))
    assert summary["worst_share"] > summary["baseline_worst_share"] + 0.1


def test_real_tags_from_a_list(folder):
    listing = """Tag export;;;
Tag Name;Description;Eng Units;Client Access
WTW.TK01.LT;Tank 1 level;%;RO
WTW.TK01.LSH;Tank 1 level high alarm;;RO
WTW.PMP01.RUN;;;RO
WTW.PMP01.START_CMD;;;R/W
WTW.FIT_204;Pump 2 discharge flow;m³/h;RO
WTW.PIT_17;Pressure at gate;bar;RO
WTW.Watchdog;;;R/W
WTW.Chlorine;;mg/L;RO
"""
    result = watermaster("init", "works.inp", "--tags", write(folder / "tags.csv", listing), "--namespace", "urn:plc")
    found, site = tags_by_use(folder / "site.toml")
    assert {use: tag.removeprefix("nsu=urn:plc;s=WTW.") for use, tag in found.items()} == {
        ("level", "T1"): "TK01.LT", ("status", "P1"): "PMP01.RUN", ("command", "P1"): "PMP01.START_CMD",
        ("flow", "P2"): "FIT_204", ("pressure", "gate"): "PIT_17",
    }  # fmt: skip
    assert [each.get("unit") for each in site["sensors"]] == ["%", None, "m3/h", "bar"]
    assert site["scada"]["heartbeat"].endswith("Watchdog")
    assert "6 of 8 tags" in result.said
    assert "CONFIRM still marks 5 suggested tags" in watermaster("check", "site.toml", "--offline").said


async def test_a_written_site_runs_as_a_plant_that_passes_the_check_and_can_be_browsed(folder, free_port):
    endpoint = f"opc.tcp://127.0.0.1:{free_port()}"
    watermaster("init", "works.inp", "--endpoint", endpoint)
    site = open_installation("site.toml")
    plant = Plant(site.network, 1.75e9, site.actuators, site.site.sensors, clock=site.clock)
    async with PlantServer(site.site, plant):
        checked = await asyncio.to_thread(watermaster, "check", "site.toml")
        await asyncio.to_thread(watermaster, "init", "works.inp", "--browse", "site.toml", "--out", "browsed.toml")
    assert (checked.status, checked.said.splitlines()[-1]) == (0, "site.toml: no problems found.")
    assert tags_by_use(folder / "browsed.toml")[0] == tags_by_use(folder / "site.toml")[0]
    down = await asyncio.to_thread(watermaster, "check", "site.toml")
    assert (down.status, "nothing listens there" in down.said) == (1, True)


async def test_every_problem_is_listed_at_once_and_nothing_is_written(folder, free_port):
    hours = "".join(f"2025-01-20 {hour}:00,{'N/A' if hour == 5 else 0.1}\n" for hour in range(24))
    write(folder / "prices.csv", "time,price\n" + hours)
    endpoint = f"opc.tcp://127.0.0.1:{free_port()}"
    site = f"""network = "works.inp"
tariff.file = "prices.csv"
limits.min_presure_m = 20
limits.min_pressure_m = 90
scada = {{ endpoint = "{endpoint}", heartbeat = "ns=2;s=Beat", clock = "ns=2;s=Beat" }}
sensors = [
  {{ tag = "ns=2;s=Text", link = "P1", quantity = "flwo" }},
  {{ tag = "ns=2;s=Level", node = "T1", quantity = "level" }},
  {{ tag = "ns=2;s=Pressure", node = "town", quantity = "pressure", unit = "m" }},
  {{ tag = "ns=2;s=Flw", link = "mian", quantity = "flow" }},
  {{ tag = "ns=2;s=Text", link = "P2", quantity = "flow" }},
  {{ tag = "Tank1", link = "P2", quantity = "status" }},
]
actuators = [{{ tag = "ns=2;s=Run", link = "P1" }}, {{ tag = "ns=2;s=Speed", link = "P2", kind = "speed" }}]
"""
    server = Server()
    await server.init()
    server.set_endpoint(endpoint)
    await server.register_namespace("urn:plc")
    values = {"Level": 9.8, "Pressure": 3.2, "Flow": 1.0, "Text": "12", "Run": True, "Speed": 1, "Beat": 7}
    nodes = {
        name: await server.nodes.objects.add_variable(ua.NodeId(name, 2), name, value) for name, value in values.items()
    }
    for name in ("Speed", "Beat"):
        await nodes[name].set_writable()
    async with server:
        before = [await node.read_data_value() for node in nodes.values()]
        result = await asyncio.to_thread(watermaster, "check", write(folder / "site.toml", site))
        assert [await node.read_data_value() for node in nodes.values()] == before
    assert result.status == 2
    for place, words in [
        ("line 3: limits.min_presure_m", 'did you mean "min_pressure_m"'),
        ("line 4: limits.min_pressure_m", "under its pressure limit of 90"),
        ("line 2: tariff.file", "gaps, from 2025-01-20T05:00"),
        ("sensors[1].quantity", 'did you mean "flow"'),
        ("sensors[2].unit", "is its unit ft"),
        ("sensors[3].unit", "is its unit bar"),
        ("sensors[4].link", 'did you mean "main"'),
        ("sensors[4].tag", 'did you mean "ns=2;s=Flow"'),
        ("sensors[5].tag", "has the type String"),
        ("sensors[6].tag", "not an OPC UA node id"),
        ("actuators[1].tag", "read-only"),
        ("actuators[2].tag", "too coarse"),
        ("scada.clock", "holds a DateTime"),
    ]:
        assert any(place in line and words in line for line in result.said.splitlines()), (place, result.said)


def test_a_model_that_does_not_converge(folder):
    # Newton's method jumps for ever across the step in this valve's curve.
    model = """[JUNCTIONS]\nJ 0 0\nK 0 1\n[RESERVOIRS]\nA 50\nB 30\n[PIPES]\na A J 1 500 130\nb K B 1 500 130
[VALVES]\nV J K 200 GPV step\n[CURVES]\nstep 0 0\nstep 100 1\nstep 101 40\nstep 1000 41\n[OPTIONS]\nUnits LPS"""
    write(folder / "works.inp", model)
    result = watermaster("check", write(folder / "site.toml", 'network = "works.inp"'))
    assert (result.status, "EPANET does not converge" in result.said) == (1, True)
