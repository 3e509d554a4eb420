"""Tags are mapped to the PLC interfaces, and never to a command that they are not."""

import json
import tomllib
from copy import deepcopy

import pytest

from adapters.tables.tag_list import read_tag_list
from domain.errors import InputError
from hydraulics.inp_file import open_network
from service.setup.draft import draft_for
from service.setup.init import Sources, write_site
from service.setup.matching import use_known_tags
from service.site.installation import open_installation
from tests.command_line import write

NETWORK = """[JUNCTIONS]\nJ1 0 0\nJ2 10 5\n[RESERVOIRS]\nR1 10\n[TANKS]\nT1 45 2.5 0.5 5 14 0
[PIPES]\nL1 J1 T1 600 200 120\nL2 T1 J2 400 200 120\n[PUMPS]\nP1 R1 J1 HEAD C1\nP2 R1 J1 HEAD C1
[CURVES]\nC1 25 48\n[OPTIONS]\nUnits LPS\n"""
FEEDBACK = "T1.Level,,Float,RO,m", "P1.Running,,Boolean,RO,"


@pytest.fixture(scope="module")
def drafted(tmp_path_factory):
    network = open_network(write(tmp_path_factory.mktemp("network") / "n.inp", NETWORK))
    return network, draft_for(network)


def tag_file(folder, rows):
    return write(folder / "tags.csv", "\n".join(["Tag,Description,Data type,Access,Units", *rows]))


def site_from(folder, tags):
    tags = tags if hasattr(tags, "name") else tag_file(folder, tags)
    write_site(Sources(write(folder / "n.inp", NETWORK), "UTC", tags=tags), folder / "site.toml", force=True)
    site = tomllib.loads((folder / "site.toml").read_text(encoding="utf-8").replace("ns=2;s=", ""))
    if "actuators" in site:
        open_installation(folder / "site.toml")
    return site


def command_of(folder, *rows):
    actuators = site_from(folder, [*FEEDBACK, *rows]).get("actuators", [{}])
    return {key: value for key, value in actuators[0].items() if key != "link" and value != "on-off"}


@pytest.mark.parametrize(
    "rows",
    [
        "P1.Stop_Cmd", "P1.Reset_Cmd", "P1.FaultReset", "P1.Start_Level_SP,,Float", "P1.Start_Level_SP", "P1.SP",
        "P1.Speed_Cmd", "P1.Cmd,,Float", "P1.Run_Cmd,,Float", "P1.Run_Cmd,,Boolean,RO", "P1.Run_Cmd,,String",
        "P1.Start_Delay", "P1.Start_Count", "P1.Start", "P1.Auto_Cmd", "P1.Hand_Run_Cmd", "P1.Jog_Cmd", "P1.EStop_Cmd",
        "P1.Reverse_Run_Cmd", "P1.Run_Hours", "P1.Run,,,RW,h", "P1.Start_Permissive", "P1.Cmd,Pump 1 stop",
        "P1.Cmd,Pump 1 flush", "P1.Run_Cmd,Pump 2 run", "P1.Run_Cmd_FB", "P1.Heater_On_Cmd", "Sump.P1.Run_Cmd",
        "P1.Open_Cmd", "P1.Start_Pulse_Cmd", "P1A.Run_Cmd", "P1.Anlauf_Cmd", "Jog_Cmd,Pump 1", "P1.Remote_Cmd",
        "North.P1.Run_Cmd|South.P1.Run_Cmd", "P1.Start_Cmd|P1.Stop_Cmd,,,RO", "P1.Control_Word,,Word",
        "P1.Control", "P1.Cmd,0=Run 1=Stop", "P1.Cmd,1=Start 2=Stop",
    ],
)  # fmt: skip
def test_what_is_not_certainly_a_command_leaves_a_gap(tmp_path, drafted, rows):
    network, draft = drafted[0], deepcopy(drafted[1])
    use_known_tags(draft, network, read_tag_list(tag_file(tmp_path, [*FEEDBACK, *rows.split("|")]), "2"))
    assert [entry.measure for entry in draft.entries if entry.active][:1] == ["level"]
    assert not [entry for entry in draft.entries if entry.active and entry.is_actuator]


@pytest.mark.parametrize("name", ["level_setpoint_taken_as_command", "stop_and_reset"])
def test_reported_lists_give_no_command(shared, tmp_path, name):
    site = site_from(tmp_path, shared / "data" / "faults" / f"tags_{name}.csv")
    assert ("actuators" in site, site["sensors"][0]["node"]) == (False, "T1")


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        ("P1.RunCmd|P1.Run,,,RW|P1.Reset_Cmd", {"tag": "P1.RunCmd"}),
        ("DO_17,Pump 1 start/stop command", {"tag": "DO_17"}),
        ("P1.CmdStart|P1.CmdStop", {"start_tag": "P1.CmdStart", "stop_tag": "P1.CmdStop"}),
        ("P1.Start_Level_SP,,Float,RW,%|P1.CutOutLevel,,Float,RW,%",
         {"tank": "T1", "start_level_tag": "P1.Start_Level_SP", "stop_level_tag": "P1.CutOutLevel", "unit": "%"}),
        ("P1.Run,,Boolean,RW|P1.SpeedRef,,Float,RW,%",
         {"tag": "P1.SpeedRef", "kind": "speed", "run_tag": "P1.Run", "unit": "%"}),
        ("P1.Run,,Boolean,RW|P1.SpeedRef,,Float,RW,Hz", {}),
        ("P1.Cmd|P1.Tripped|P1.InLocal|P1.Available|P1.HOA,Pump 1 selector 0=Off 1=Hand 2=Auto,Int16",
         {"tag": "P1.Cmd", "fault_tag": "P1.Tripped", "local_tag": "P1.InLocal", "available_tag": "P1.Available",
          "mode_tag": "P1.HOA", "mode_values": {"hand": 1, "off": 0, "auto": 2}}),
        ("P1.Cmd|P1.HOA|P1.Local_Remote|P1.Not_Fault|P1.Fault_Count", {"tag": "P1.Cmd"}),
    ],
)  # fmt: skip
def test_interfaces(tmp_path, rows, keys):
    assert command_of(tmp_path, *rows.split("|")) == keys


def test_a_totaliser_stands_in_for_a_flow_and_a_setpoint_for_nothing(tmp_path):
    rows = "P1.FQ,,,,kL", "P2.Energy_Total,,,,kWh", "T1.Level_SP,,,,m", "T1.Level_High", "P2.Flow,,Boolean", "P1.Cmd"
    assert site_from(tmp_path, rows)["sensors"] == [
        {"tag": "P1.FQ", "link": "P1", "quantity": "flow", "totaliser": "kL", "unit": "L/s"}
    ]


def test_stations_have_their_own_heartbeats_and_counts(tmp_path):
    rows = "Hill.P1.Running", "Hill.PumpsRequired", "Hill.PLC_Heartbeat", "Vale.P2.Cmd", "Vale.WatchDog", "Heartbeat"
    site = site_from(tmp_path, [*rows, "Vale.Heartbeat_Fail", "Vale.RTU_Heartbeat,,,RO"])
    assert site["scada"]["heartbeat"] == "Heartbeat"
    assert site["stations"] == [
        {"name": "Hill", "links": ["P1"], "count_tag": "Hill.PumpsRequired", "heartbeat": "Hill.PLC_Heartbeat"},
        {"name": "Vale", "links": ["P2"], "heartbeat": "Vale.WatchDog"},
    ]


def test_ignitions_export_gives_the_tags_names(shared, tmp_path):
    site = site_from(tmp_path, shared / "data" / "faults" / "tags_ignition_export.json")
    assert (site["sensors"][0]["tag"], site["actuators"][0]["tag"]) == ("T1_Level", "P1_Command")


def test_ignitions_folders_and_types(tmp_path):
    members = [
        {"name": "Run", "dataType": "Boolean"},
        {"name": "Flow", "engUnit": {"binding": "{u}"}, "readOnly": True},
    ]
    types = {"name": "_types_", "tagType": "Folder", "tags": [{"name": "Pump", "tagType": "UdtType", "tags": members}]}
    pump = {"name": "P1", "tagType": "UdtInstance", "typeId": "Pump", "tags": [{"name": "Run", "tagType": "AtomicTag"}]}
    export = {"name": "", "tagType": "Provider", "tags": [types, {"name": "Hill", "tagType": "Folder", "tags": [pump]}]}
    tags = read_tag_list(write(tmp_path / "t.json", json.dumps(export)), "ns=2;s=[default]")
    assert [(tag.tag, tag.holds, tag.writable) for tag in tags] == [
        ("ns=2;s=[default]Hill/P1/Run", "bit", None), ("ns=2;s=[default]Hill/P1/Flow", None, False)
    ]  # fmt: skip


@pytest.mark.parametrize("text", ['{"tags": [', '{"items": []}', '{"tags": [1]}', '{"tags": []}'])
def test_other_json_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"t\.json"):
        read_tag_list(write(tmp_path / "t.json", text), "2")


def test_wonderwares_dump(tmp_path):
    text = (
        ":mode=ask\n:IOAccess,Application\nPLC,x\n:IODisc,Comment,ReadOnly\nA,on,Yes\n:IOReal,EngUnits,ReadOnly\nB,m,No"
    )
    tags = read_tag_list(write(tmp_path / "db.csv", text), "2")
    assert [(tag.label, tag.holds, tag.unit, tag.writable) for tag in tags] == [
        ("A on", "bit", "", False), ("B", "real", "m", True)
    ]  # fmt: skip
