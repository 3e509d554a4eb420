"""`serve`, from a site file alone, against a plant that shares no code with it."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.service.live.processes import command, process

HEIGHTS = {"t5": 5.0, "t6": 10.0}
PUMPS = ("pmp1", "pmp2", "pmp6")


def site_text(network, port):
    head = f"""
network = "{network}"
control = {{ mode = "automatic", period = "60 min" }}
limits = {{ max_starts_per_day = 6 }}
[scada]
endpoint = "opc.tcp://127.0.0.1:{port}"
heartbeat = "ns=2;s=heartbeat"
clock = "ns=2;s=clock"
timeout = "60 s"
"""
    levels = (f'[[sensors]]\ntag = "ns=2;s={tank}"\nnode = "{tank}"\nquantity = "level"' for tank in HEIGHTS)
    flows = (f'[[sensors]]\ntag = "ns=2;s={pump}"\nlink = "{pump}"\nquantity = "flow"' for pump in PUMPS)
    runs = (f'[[actuators]]\ntag = "ns=2;s={pump}.run"\nlink = "{pump}"' for pump in PUMPS)
    return "\n".join([head, *levels, *flows, *runs])


@pytest.fixture
def operate(shared, tmp_path, free_port):
    def run(*options):
        network, port, site = shared / "data/networks/van_zyl.inp", free_port(), tmp_path / "site.toml"
        site.write_text(site_text(network, port))
        with process(
            Path(__file__).with_name("van_zyl_plant.py"), network, port, *options, stdout=subprocess.PIPE
        ) as plant:
            assert plant.stdout.readline() == "up\n"
            with (tmp_path / "serve.log").open("w") as log, command("serve", site, "--port", 0, stderr=log):
                record = json.loads(plant.stdout.readline())
        print(record, (tmp_path / "serve.log").read_text())
        assert all(record["lowest"][tank] > 0.01 * height for tank, height in HEIGHTS.items())
        for starts in record["starts"].values():
            assert all(later - first >= 86400 - 900 for first, later in zip(starts, starts[6:], strict=False))
        return record

    return run


def test_it_keeps_the_tanks_up_and_the_bill_down_through_the_dear_hours(operate):
    record = operate("--hours", 6, "--speed", 1200, "--wait")
    assert record["controlled_hours"] == pytest.approx(6)
    # No tighter: on this clock a search gets a second, so what it finds depends on the machine.
    assert record["cost"][0] < record["plc_cost"][0]


@pytest.mark.soak
def test_two_days_at_900_times_real_time(operate):
    record = operate("--hours", 48, "--speed", 900)
    assert record["controlled_hours"] > 45
    assert record["cost"][1] < 367  # what price-aware level rules cost here
