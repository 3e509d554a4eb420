"""Setpoints under noisy readings and a demand that wanders."""

from collections import Counter

import numpy as np

from tests.service.live.works import MONDAY

ACTUATORS = """
{ tag = "ns=2;s=P1", link = "P1", kind = "speed", unit = "%", min = 70, max = 100 },
{ tag = "ns=2;s=P2", link = "P2" },
{ tag = "ns=2;s=V1", link = "V1", kind = "pressure", unit = "bar", min = 1, max = 3.5 },
"""


async def test_setpoints_do_not_dither_from_one_cycle_to_the_next(rig):
    works = rig(
        {"seed": 1, "sensor_noise": 0.01, "demand_error": 0.1},
        method="slp",
        period="10 min",
        horizon="4 h",
        water_price=2,
        limits=", min_level_m = { T1 = 2.2 }",
        actuators=ACTUATORS,
    )
    await works.hours(4)
    assert works.hmi.live.cycles >= 24 and works.rungs == ["plan"]
    assert any(link == "P1" and 0.71 < setting < 0.99 for _, link, setting in works.writes)
    in_an_hour = Counter((link, (time - MONDAY) // 3600) for time, link, _ in works.writes)
    assert max(in_an_hour.values()) <= 2
    assert np.min(works.plant.replay().tank_levels) > 2.2
