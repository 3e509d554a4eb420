import json
from dataclasses import replace

import numpy as np
import pytest

import watermaster as package
from domain.clock import DAY, HOUR
from estimation.calibration.calibration import Calibration, DemandFit, EfficiencyFit, Factor, HeadFit, MainsFit
from estimation.calibration.districts import with_bent_levels
from estimation.calibration.modelled_record import model_record
from estimation.calibration.network_text import calibrated_network
from hydraulics.disturbances import Burst, FireFlow
from hydraulics.inp_file import open_network, parse_network
from hydraulics.network import LinkKind
from hydraulics.zones import zone_demands
from service.studies.calibration.run import open_history
from tests.command_line import ODD_NETWORKS, watermaster
from tests.estimation.calibration.aged_town import AGED, DRAWN, MONDAY, recorded, write_history, write_site

HOURS = range(0, 7 * DAY, HOUR)


def calibrated(folder, rows, **site):
    result = package.calibrate(write_site(folder, **site), write_history(folder, rows))
    return parse_network(result.inp.decode()), result


def assert_is_the_aged_town(network, head=0.01, demand=0.05):
    real, flow = parse_network(AGED), 0.028
    assert network.pumps[0].head(flow) == pytest.approx(real.pumps[0].head(flow), rel=head)
    assert network.tanks[0].area(2) == pytest.approx(real.tanks[0].area(2), rel=0.025)
    assert np.abs(zone_demands(network, HOURS) / zone_demands(real, HOURS) - 1).mean() < demand


def test_the_command_writes_the_users_file_with_the_real_values(tmp_path):
    site, out = write_site(tmp_path, encoding="cp1252"), tmp_path / "out"
    result = watermaster("calibrate", site, write_history(tmp_path, recorded()), "--out", out)
    assert result.status == 0 and "50% done" in result.said, result.said
    network = open_network(out / "calibrated.inp")
    assert_is_the_aged_town(network)
    assert network.pumps[0].efficiency(0.028) == pytest.approx(0.66, abs=0.01)
    assert network.roughness[:2] == pytest.approx(102, rel=0.03)
    before, after = (file.read_bytes().split(b"\r\n") for file in (tmp_path / "town.inp", out / "calibrated.inp"))
    assert [line.split()[0] for line in before if line not in after] == [b"town", b"T1", b"main", b"rise", b"P1"]
    summary = json.loads((out / "calibration.json").read_text())
    assert len(summary["errors"]) == 4 and all(error["after"] < 0.6 * error["before"] for error in summary["errors"])
    assert "not seen to run, so their curves stay as drawn: P2" in (out / "report.html").read_text("utf-8")


def test_a_true_model_is_left_as_it_is(tmp_path):
    _, result = calibrated(tmp_path, recorded(DRAWN, 4))
    assert result.inp == (tmp_path / "town.inp").read_bytes()


def test_a_level_that_is_read_between_rows_bends_where_its_pump_switches(tmp_path):
    small = DRAWN.replace("0.5 5 12 0", "0.5 5 5 0")
    true, late = (
        open_history(write_site(tmp_path, small), write_history(tmp_path, recorded(small, 1, (), lag, 0.0))).record
        for lag in (0, 360)
    )
    bent = with_bent_levels(late, model_record(parse_network(small), late))
    before, after = (np.abs(record.levels - true.levels)[1:-1].max() for record in (late, bent))
    assert before > 0.2 and after < before / 2


def test_a_full_tank_whose_inlet_opens_and_shuts_does_not_spoil_the_fit(tmp_path):
    def always_full(text):
        text = text.replace(" LINK P1 CLOSED IF NODE T1 ABOVE 4\n", "").replace(
            "[RESERVOIRS]", " far 0 5\n[RESERVOIRS]"
        )
        return text.replace("[PUMPS]", " down T1 far 100 200 120\n[PUMPS]")

    rows = recorded(always_full(AGED), 1)
    network, result = calibrated(tmp_path, rows, network=always_full(DRAWN))
    assert network.pumps[0].head(0.028) == pytest.approx(parse_network(AGED).pumps[0].head(0.028), rel=0.015)
    assert network.tanks[0].area(2) == pytest.approx(np.pi * 12.7**2 / 4, rel=0.08) and not result.suspect_sensors


def test_levels_flows_and_statuses_are_enough(tmp_path):
    network, result = calibrated(tmp_path, recorded(), tags=["L_T1", "F_P1", "S_P1", "S_P2"])
    assert_is_the_aged_town(network, head=0.04)
    assert any("worn pump and a rough main look alike" in line for line in result.not_determined)


def test_bad_sensors_are_named_and_not_learned(tmp_path):
    spoil = {"P_town": lambda value: value + 6, "W_P1": lambda value: value / 2}
    network, result = calibrated(tmp_path, [(time, tag, spoil.get(tag, float)(x)) for time, tag, x in recorded()])
    assert set(result.suspect_sensors) == {"ns=2;s=P_town", "ns=2;s=W_P1"}
    assert_is_the_aged_town(network)
    assert network.pumps[0].efficiency(0.028) == 0.75


@pytest.mark.soak
def test_a_burst_and_a_fire_are_not_learned(tmp_path):
    incidents = FireFlow("town", 0.015, 26 * HOUR, 29 * HOUR), Burst("town", 0.0035, 5.5 * DAY, np.inf)
    network, _ = calibrated(tmp_path, recorded(days=7, incidents=incidents))
    assert_is_the_aged_town(network)
    assert np.abs(zone_demands(network, HOURS) - zone_demands(parse_network(AGED), HOURS)).max() < 0.002


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([(MONDAY + 900 * k, "Other", 1.0) for k in range(9)], "no readings of the site's sensors"),
        ([(MONDAY + 900 * k, "L_T1", 2 + k / 9) for k in range(9)], "needs 8 hours"),
    ],
)
def test_a_history_that_cannot_serve_is_refused(tmp_path, rows, words):
    result = watermaster("calibrate", write_site(tmp_path), write_history(tmp_path, rows), "--out", tmp_path / "out")
    assert result.status == 2 and words in result.said, result.said


@pytest.mark.parametrize("file", sorted(ODD_NETWORKS.glob("*.inp")), ids=lambda file: file.stem)
def test_epanet_reads_back_what_was_fitted(file):
    drawn, factor = open_network(file), Factor(0.9, 0.01)
    pipes = tuple(link for link in drawn.link_ids if drawn.kind_of(link) <= LinkKind.PIPE)
    calibration = Calibration(
        heads={pump.id: HeadFit(factor, 0.95, 0.01, factor) for pump in drawn.pumps},
        efficiencies={pump.id: EfficiencyFit((0.01, 0.02), (0.9, 0.8), 0.01) for pump in drawn.pumps},
        areas={tank.id: factor for tank in drawn.tanks},
        mains={"": MainsFit(pipes, Factor(1.5, 0.1))},
        demands=dict.fromkeys(drawn.zones.names, DemandFit((0.5,) * 168, 0.01)),
    )
    assert Calibration.from_json(json.loads(json.dumps(calibration.to_json()))) == calibration
    network = calibrated_network(replace(drawn, repeats=True), calibration)
    for old, new in zip(map(calibration.pump, drawn.pumps), network.pumps, strict=True):
        assert (new.head(0.015), new.efficiency(0.015)) == pytest.approx((old.head(0.015), old.efficiency(0.015)), 1e-4)
    assert network.tanks[0].area(1) == pytest.approx(0.9 * drawn.tanks[0].area(1), rel=1e-4)
    assert zone_demands(network, HOURS) == pytest.approx(zone_demands(drawn, HOURS) / 2, rel=1e-4)
    assert network.repeats and (network.roughness != drawn.roughness).any()
