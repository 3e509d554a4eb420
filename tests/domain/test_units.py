import pytest
from pytest import approx

from domain.site.tags import ActuatorSection, SensorSection
from domain.text import decode_text, spreadsheet_text
from domain.units import unit_size


@pytest.mark.parametrize(
    ("measure", "unit", "si"),
    [
        ("level", "FT", 0.3048), ("pressure", "Bar", 10.197), ("pressure", "KPA", 0.10197), ("head", "psi", 0.70307),
        ("flow", "l/S", 0.001), ("flow", "m³/h", 1 / 3600), ("flow", "ml/D", 1 / 86.4), ("flow", "GPM", 6.309e-5),
        ("power", "kw", 1), ("speed", "%", 0.01), ("flow", None, 0.001),
    ],
)  # fmt: skip
def test_units_in_any_letter_case(measure, unit, si):
    assert unit_size(measure, unit) == approx(si, rel=1e-4)


def test_scale_and_offset_come_before_the_unit():
    sensor = SensorSection(tag="i=1", node=1, quantity="level", unit="%", full_m=8, scale=0.1, offset=-25)
    assert (sensor.element, sensor.to_si(750), sensor.from_si(4)) == ("1", approx(4), approx(750))


def test_an_actuators_range_is_in_its_own_unit():
    pump = ActuatorSection(tag="i=1", link="P", kind="flow", unit="m3/h", max=360, max_travel=36, min_run="10 min")
    actuator = pump.to_actuator(0.02, 9)
    assert (actuator.low, actuator.high, actuator.max_travel, actuator.min_run) == approx((0.02, 0.1, 0.01, 600))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_in_any_usual_encoding(encoding):
    assert decode_text("Château 5 €\r\nend\r".encode(encoding)) == "Château 5 €\nend\n"


def test_one_stray_byte_does_not_garble_the_rest():
    assert decode_text("Château d'Œx é".encode() + b"\xff").startswith("Château d'Œx é")


def test_a_name_is_never_a_formula():
    assert [spreadsheet_text(name) for name in ("=1+1", "@x", "P-1")] == ["'=1+1", "'@x", "P-1"]
