"""The `equitable` method in closed loop: in `simulate`, and over a real OPC UA socket."""

import json
import shutil

import numpy as np
import pytest

from benchmarks.equitable import EXAMPLE, run_example, shortfalls
from benchmarks.scarce_district import write_district
from hydraulics.disturbances import Disturbances
from tests.command_line import watermaster
from tests.service.live.works import MONDAY, running_instance, running_works, until


def simulated(site, out, *options):
    result = watermaster("simulate", site, "--out", out, *options)
    assert result.status == 0, result.said
    return json.loads((out / "summary.json").read_text())


def test_five_hours_of_foresight_cut_both_shortfalls_by_a_fifth(tmp_path):
    near, far = (simulated(EXAMPLE / "site.toml", tmp_path / hours, "--horizon", hours) for hours in ("1h", "5h"))
    assert [row["node"] for row in far["consumers"]] == ["5", "11"]
    assert [row["demanded_m3"] for row in far["consumers"]] == pytest.approx([612.99, 1298.34], abs=0.01)
    assert all(0 <= row["supplied_m3"] - row["consumed_m3"] < 48 for row in far["consumers"])
    before, after = (
        np.array([1 - row["consumed_m3"] / row["demanded_m3"] for row in run["consumers"]]) for run in (near, far)
    )
    assert before == pytest.approx(0.06, abs=0.005)
    assert (after < 0.8 * before).all()
    assert far["worst_share"] == pytest.approx(1 - after.max(), abs=1e-4)
    assert (far["violations"], far["guard_actions"], far["hours_on_rung"]) == ([], 0, {"plan": 24})


def test_with_enough_water_no_tank_runs_dry_however_consumption_strays():
    outcome = run_example(5, demand=1, min_pressure=0, disturbances=Disturbances(demand_error=0.05, sensor_noise=0.05))
    assert shortfalls(outcome).max() < 0.01
    assert outcome.replay.tank_levels.min() > 0.14


@pytest.mark.soak
def test_in_a_drought_both_consumers_get_what_the_source_allows(tmp_path):
    summary = simulated(EXAMPLE / "drought.toml", tmp_path)
    assert summary["worst_share"] > 0.68 > summary["baseline_worst_share"] + 0.08
    assert [waiver["kind"] for waiver in summary["waived"]] == ["supply"]


@pytest.mark.parametrize("hours", [2, pytest.param(48, marks=pytest.mark.soak)])
def test_the_worst_served_of_24_gets_what_the_source_allows(tmp_path, hours):
    site = write_district(tmp_path, "worst-share")
    summary = simulated(site, tmp_path / "out", "--hours", hours)
    assert summary["worst_share"] > 0.67 > summary["baseline_worst_share"] + 0.2


async def test_the_valves_are_driven_over_opc_ua(clock, tmp_path, free_port):
    site = shutil.copytree(EXAMPLE, tmp_path / "site") / "site.toml"
    text = site.read_text().replace(':4840"', f':{free_port()}"\npoll = "0.25 s"')
    site.write_text(text.replace("[control]", '[control]\nmode = "automatic"'))
    async with running_works(site, start=MONDAY - 6 * 3600) as works, running_instance(works) as service:
        await until(lambda: not works.plc.in_charge and len(works.writes) >= 4)
        await until(lambda: service.hmi.live.cycles >= 3)
        openings, plan = works.plant.settings(), service.hmi.live.plan.plan
    assert all(0.2 < opening < 1 for _, _, opening in works.writes[:4]), works.writes  # demand is low at night
    assert openings.keys() == {"11", "12"}
    assert plan.details["worst_share"] == pytest.approx(1, abs=0.01)
