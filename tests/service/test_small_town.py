"""The `plug-and-play` method in closed loop: in `simulate`, and over a real OPC UA socket."""

import json
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

from benchmarks.plug_and_play import TOWN
from domain.clock import DAY, iso
from service.site.installation import open_installation
from tests.command_line import watermaster
from tests.service.live.works import MONDAY, plant_for, running_instance, running_works, until


@pytest.mark.parametrize("hours", [72, pytest.param(240, marks=pytest.mark.soak)])
def test_on_a_bare_network_it_takes_over_on_day_three_and_passes_the_referee(shared, tmp_path, hours):
    network, options = shared / "data/networks/Richmond_Pruned_TriggerLevels.inp", ["--hours", str(hours)]
    result = watermaster("simulate", network, "--method", "plug-and-play", *options, "--out", tmp_path)
    assert result.status == 0, result.said
    summary = json.loads((tmp_path / "summary.json").read_text())
    phases = [event["time"] for event in summary["events"] if event["kind"] == "phase"]
    assert [time[8:16] for time in phases] == ["13T07:00", "15T07:00"]
    assert summary["details"]["tank_area_m2"] == pytest.approx(433.7, rel=0.05)
    command = [sys.executable, shared / "referee.py", network, tmp_path / "schedule.csv", *options, "--end", "priced"]
    verdict = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)
    assert verdict["faults"] == []
    assert verdict["saving_percent"] > 40


def test_a_network_of_several_tanks_is_refused(shared, tmp_path):
    result = watermaster("simulate", shared / "data/networks/Net3.inp", "--method", "plug-and-play", "--out", tmp_path)
    assert result.status == 2
    assert "3 tanks: use --method slp" in result.said


def export_history(installation, path):
    """Three days of the plant under its own PLC, as a historian would give them."""
    plant, sensors = plant_for(installation, MONDAY), installation.site.sensors
    rows = [",".join(["time", *(sensor.tag for sensor in sensors)])]
    for second in range(0, 3 * DAY, 300):
        plant.advance_to(MONDAY + second)
        values = (sensor.from_si(reading.value) for sensor, reading in zip(sensors, plant.readings(), strict=True))
        rows.append(",".join([iso(plant.time), *(f"{value:.4f}" for value in values)]))
    path.write_text("\n".join(rows))


@pytest.mark.usefixtures("clock")
async def test_with_no_network_it_starts_from_history_and_keeps_what_it_learned_over_a_restart(tmp_path, free_port):
    folder = shutil.copytree(TOWN, tmp_path / "town")
    plant_site, site = folder / "site.toml", folder / "service.toml"
    text = plant_site.read_text().replace(':4840"', f':{free_port()}"\npoll = "0.25 s"')
    plant_site.write_text(text)
    export_history(open_installation(plant_site), folder / "history.csv")
    text = re.sub("network = .*", "", text).replace("[control]", '[control]\nmode = "automatic"')

    async with running_works(plant_site, speed=60, start=MONDAY + 3 * DAY + 14 * 3600) as works:
        for keys in ('history = "history.csv"', ""):
            site.write_text(text.replace("[plug_and_play]", f"[plug_and_play]\n{keys}"))
            utility = SimpleNamespace(path=site, installation=open_installation(site))
            async with running_instance(utility) as service:
                await until(lambda: service.hmi.live.cycles and service.hmi.live.in_control)
                await until(lambda: not works.plc.in_charge and not works.runs("P1"))  # it can coast until 22:00
                details = service.hmi.live.plan.plan.details
            assert details["phase"] == "predictive", details["reason"]
            assert details["tank_area_m2"] == pytest.approx(400, rel=0.05)
    assert works.writes[0][1:] == ("P1", "closed")
