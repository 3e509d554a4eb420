import pytest

from tests.command_line import WORKS

TWINS = WORKS.replace("HEAD small", "HEAD big")


async def hours_run(works):
    await works.hours(96)
    replay = works.plant.replay()
    return replay.durations @ replay.pump_running / 3600


async def test_equal_pumps_share_their_hours(rig):
    hours = await hours_run(rig(network=TWINS, period="4 h"))
    assert hours.min() > 0.7 * hours.max()


@pytest.mark.soak
async def test_a_key_leaves_the_first_pump_in_the_lead(rig):
    hours = await hours_run(rig(network=TWINS, period="4 h", control=", share_running_hours = false"))
    assert hours.min() < 0.3 * hours.max()
