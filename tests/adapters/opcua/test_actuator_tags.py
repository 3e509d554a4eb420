import math
import random

import pytest
from pytest import approx

from adapters.opcua.commands.level_tags import LevelTags
from adapters.opcua.commands.writer import Written
from adapters.opcua.values.actuator_tags import actuator_tags
from adapters.opcua.values.sensor_values import SensorValues
from domain.actuator import CLOSED
from domain.commands import LevelPair
from domain.readings import Reading
from domain.site.tags import ActuatorSection, SensorSection

COUNTS = {"scale": 100 / 26213.6, "offset": -25, "unit": "%"}  # 4-20 mA, where 20 mA is 32767 counts


def tag(**keys):
    return actuator_tags([ActuatorSection(tag="i=1", link="P", **keys)], [], None)["P"]


@pytest.mark.parametrize("counts", [6553, 6554, 6600, 6400])
def test_a_drive_at_4_ma_is_stopped(counts):
    assert tag(kind="speed", **COUNTS).setting(counts) == CLOSED
    sensor = SensorSection(tag="i=1", link="P", quantity="speed", **COUNTS)
    readings = [Reading("i=1", "P", "speed", sensor.to_si(counts), 0.0)]
    SensorValues([sensor]).refine(readings, [(counts, None, None)], 0.0)
    assert readings[0].value == 0


def test_a_valve_is_shut_only_at_the_count_nearest_to_zero():
    valve = tag(kind="opening", **COUNTS)
    assert [valve.setting(counts) for counts in (6553, 6632)] == [CLOSED, approx(0.003, rel=0.01)]


@pytest.mark.parametrize(
    ("keys", "remote", "unavailable"),
    [
        ({"remote_tag": "s"}, {1}, set()),
        ({"local_tag": "s"}, {0}, set()),
        ({"fault_tag": "s"}, {None, -1, 0, 1, 2}, {-1, 1, 2}),
        ({"mode_tag": "s", "mode_values": {"hand": 1, "off": 0, "auto": 2}}, {2}, {0}),
        ({"mode_tag": "s", "mode_values": {"auto": 0}}, {0}, set()),
    ],
)
def test_only_a_switch_that_is_known_to_be_on_remote_allows_commands(keys, remote, unavailable):
    held = {value: {} if value is None else {"s": float(value)} for value in (None, -1, 0, 1, 2)}
    assert {value for value, numbers in held.items() if not tag(**keys).is_local(numbers)} == remote
    assert {value for value, numbers in held.items() if tag(**keys).is_unavailable(numbers)} == unavailable


@pytest.mark.parametrize("seed", range(20))
def test_levels_never_cross_however_writes_are_lost_or_delayed(seed):
    chance = random.Random(seed)
    levels = LevelTags(ActuatorSection(link="P", tank="T", start_level_tag="start", stop_level_tag="stop"))
    plc, on_their_way, reached = {"start": 1.0, "stop": 3.0}, [], 0
    for turn in range(300):
        if turn % 6 == 0:
            pair = LevelPair(*sorted(chance.uniform(0, 5) for _ in range(2)))
        levels.note_held(LevelPair(**plc))
        numbers = levels.safe_numbers(pair)
        levels.note_written(pair, {name: Written("pending", plc[name], "") for name in numbers})
        on_their_way += [write for write in numbers.items() if chance.random() > 0.2]
        while on_their_way and chance.random() < 0.75:
            plc.update([on_their_way.pop(0)])
            assert plc["start"] < plc["stop"]
        reached += turn % 6 == 5 and math.dist(plc.values(), vars(pair).values()) < 1e-9
    assert reached > 30
