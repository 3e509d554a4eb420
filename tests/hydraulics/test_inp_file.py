import pytest

from domain.errors import InputError
from hydraulics import inp_file
from hydraulics.inp_file import open_network, parse_network
from tests.command_line import WORKS

ACCENTED = WORKS.replace("T1", "Château")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
def test_networks_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "réseau d'été").mkdir()
    path = tmp_path / "réseau d'été" / "Modèle.INP"
    path.write_bytes(ACCENTED.lstrip().replace("[TANKS]", "[tanks]").replace("\n", "\r\n").encode(encoding))
    network, clean = open_network(path), parse_network(ACCENTED)
    assert (network.node_ids, network.tanks[0].id, network.switches) == (clean.node_ids, "Château", clean.switches)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" rise town T1 300", " rise town T9 300", r"line 13, in \[PIPES\]: Error 203: undefined node T9"),
        (
            " town 5 10 day",
            " town 5,5 10 day ;a note",
            r"line 4, in \[JUNCTIONS\]: Error 202: illegal numeric value 5,5",
        ),
        (" gate 0 0", " gate 0 0\n alone 0 0", r"line 6, in \[JUNCTIONS\]: Error 23\d: .*alone"),
        (" gate 0 0", " gate 0 0\n gate 0 0", r"line 6, in \[JUNCTIONS\]: Error 215: duplicate"),
        ("LEVEL BELOW 1.2", "LEVEL UNDER 1.2", r"line 32, in \[RULES\]"),
        (WORKS, "time,price", "not an EPANET .inp file"),
    ],
)
def test_a_rejected_network_gets_its_section_line_and_reason(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_network(WORKS.replace(old, new))


def test_epanet_1_pump_syntax(shared):
    with pytest.raises(InputError, match=r"line 590, in \[PUMPS\]: Error 201: syntax error"):
        open_network(shared / "data" / "networks" / "OBCL-1.INP")


def test_too_many_nodes_are_refused_before_epanet_reads_them(monkeypatch):
    monkeypatch.setattr(inp_file, "MAX_NODES", 5)
    with pytest.raises(InputError, match="6 nodes, more than the limit of 5"):
        parse_network(WORKS)
