"""The service keeps each district's past through a restart, and lists the districts that it watches."""

from contextlib import closing

from service.api.views.learning import learning_view
from tests.estimation.calibration.aged_town import write_site
from tests.service.control.rig import Rig

SITE = """
actuators = [{ tag = "ns=2;s=Run1", link = "P1" }]
control = { method = "hysteresis", period = "1 h", horizon = "6 h" }
estimation = { learning = false }
"""


async def test_a_district_s_hours_are_taken_up_after_a_restart(tmp_path):
    with closing(Rig(write_site(tmp_path, more=SITE))) as rig:
        await rig.hours(6.5)
        kept = rig.store.recall("district-use")
        assert len(kept["T1"]["hours"]) >= 3
        rig.restart()
        await rig.hours(0.5)
        assert rig.store.recall("district-use") == kept
        (district,) = learning_view(rig.hmi).districts
        assert (district.name, district.metered, district.burst_seen_half_the_time) == ("T1", False, None)
