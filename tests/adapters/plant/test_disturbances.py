import numpy as np
import pytest
from pytest import approx

from adapters.plant.simulation import Plant
from domain.actuator import CLOSED, OPEN, Actuator
from domain.clock import HOUR
from domain.errors import InputError
from hydraulics.disturbances import DEMAND_STEP, Burst, DemandDrift, Disturbances, FireFlow, PumpDamage, PumpFailure
from hydraulics.inp_file import parse_network
from tests.adapters.plant.town import INP, by_element, network, town


def disturbed(**how):
    site = town()
    return Plant(site.network, 0.0, site.actuators, site.site.sensors, Disturbances(**how))


def test_demand_error_has_its_size_and_its_memory():
    drift = DemandDrift(Disturbances(demand_error=0.1, demand_bias=0.05), zones=2)
    factors = np.array([drift.factors(step * DEMAND_STEP) for step in range(20_000)]) / 1.05
    lag = 6 * HOUR // DEMAND_STEP
    assert (factors.mean(), factors.std()) == approx((1, 0.1), abs=0.01)
    assert np.corrcoef(factors[lag:, 0], factors[:-lag, 0])[0, 1] == approx(1 / np.e, abs=0.06)
    assert np.corrcoef(factors.T)[0, 1] == approx(0.5, abs=0.06)


def test_a_twin_meets_the_same_demand_and_pipes_whatever_was_done_to_the_first():
    plant = disturbed(seed=3, demand_error=0.1, roughness_error=0.1, sensor_noise=0.01)
    first = plant.snapshot().flows
    plant.command("P", CLOSED)
    for second in range(77, 3 * HOUR, 777):
        plant.advance_to(second)
        plant.readings()
    twin, other = plant.twin(), disturbed(seed=4, demand_error=0.1, roughness_error=0.1)
    assert twin.snapshot().flows == approx(first)
    for each in (plant, twin, other):
        each.advance_to(3 * HOUR)
    drawn = [each.replay().demand @ each.replay().durations for each in (plant, twin, other)]
    assert drawn[0] == approx(drawn[1]) != drawn[2]


def test_noise_is_a_share_of_each_measurement_and_spares_statuses():
    plant = disturbed(sensor_noise=0.01)
    samples = [by_element(plant.readings()) for _ in range(500)]
    assert np.std([sample["T", "level"] for sample in samples]) == approx(0.02, rel=0.15)
    assert {sample["P", "status"] for sample in samples} == {1}


def test_rougher_pipes_change_the_flows():
    flows = [by_element(disturbed(roughness_error=error).readings())["PSV", "flow"] for error in (0, 0.1)]
    assert 0.001 < abs(flows[1] / flows[0] - 1) < 0.4


@pytest.mark.parametrize("pump", ["HEAD H", "POWER 8"])
def test_a_worn_pump_gives_less_head_at_less_efficiency(pump):
    file = parse_network(INP.replace("P R J HEAD H", f"P R J {pump}"))
    snapshot = Plant(file, 0.0, disturbances=Disturbances(pump_wear=0.1)).snapshot()
    flow, head = snapshot.flows[file.link_index["P"]], snapshot.heads[0]
    assert head == approx(0.9 * file.pumps[0].head(flow), rel=2e-3)
    assert snapshot.pump_power[0] == approx(9.8024 * flow * head / (0.9 * 0.75), rel=2e-3)


def test_a_worn_pumps_drive_still_holds_its_flow():
    plant = Plant(network(), 0.0, [Actuator("Q", "flow")], disturbances=Disturbances(pump_wear=0.1))
    plant.command("Q", 0.01)
    assert plant.snapshot().flows[plant.network.link_index["Q"]] == approx(0.01, rel=5e-3)


def test_a_failed_pump_stands_still_and_obeys_once_mended():
    plant = disturbed(incidents=(PumpFailure("P", 100, 700),))
    plant.advance_to(200)
    plant.command("P", OPEN)
    assert by_element(plant.readings())["P", "status"] == 0
    plant.advance_to(900)
    assert [(p.time, p.setting) for p in plant.applied() if p.link == "P"] == [(0, OPEN), (100, CLOSED), (700, OPEN)]


def test_a_damaged_pump_works_as_a_worn_one_until_it_is_mended():
    def flow_and_power(plant):
        return [plant.snapshot().flows[plant.network.link_index["P"]], plant.snapshot().pump_power[0]]

    plant = disturbed(incidents=(PumpDamage("P", 0.1, 0, 1),))
    assert flow_and_power(plant) == approx(flow_and_power(disturbed(pump_wear=0.1)), rel=1e-3)
    plant.advance_to(2)
    assert flow_and_power(plant) == approx(flow_and_power(disturbed()), rel=1e-3)


def test_a_burst_leaks_with_pressure_until_it_is_mended():
    plant = disturbed(incidents=(Burst("Low", 0.004, 0, 1200),))
    plant.advance_to(600)
    plant.command("PRV", 5.0)
    plant.advance_to(1800)
    assert plant.replay().leakage @ plant.replay().durations == approx(600 * 0.004 + 600 * 0.002, rel=2e-3)


def test_a_fire_flow_is_drawn_in_full_whatever_the_pattern_and_the_demand_error():
    calm, fire = (disturbed(demand_error=0.2, incidents=events) for events in ((), (FireFlow("J", 0.03, 90, 690),)))
    for plant in (calm, fire):
        plant.advance_to(900)
    supplied = [plant.replay().supplied @ plant.replay().durations for plant in (calm, fire)]
    assert supplied[1] - supplied[0] == approx(18)


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"demand_error": 10}, "such as 0.1 for 10%"),
        ({"sensor_noise": float("nan")}, "sensor noise"),
        ({"seed": -1}, "seed"),
        ({"incidents": (PumpFailure("Main", 0),)}, 'no pump "Main"'),
        ({"incidents": (PumpDamage("P", 1.0, 0),)}, "under 100%"),
        ({"incidents": (Burst("T", 0.01, 0),)}, 'no junction "T"'),
        ({"incidents": (FireFlow("J", 0, 0),)}, "flow above 0"),
        ({"incidents": (FireFlow("J", 1, 60, 60),)}, "last for some time"),
    ],
)
def test_impossible_disturbances_are_refused(how, words):
    with pytest.raises(InputError, match=words):
        disturbed(**how)
