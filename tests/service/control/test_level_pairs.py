"""The pair of levels that a lost link leaves behind keeps the pressures, too."""

import pytest

from domain.actuator import Actuator
from domain.limits import Limits
from hydraulics.inp_file import parse_network
from hydraulics.simulator import Simulator
from service.control.plant.pressure_levels import level_for_pressure
from tests.command_line import WORKS, write

BY_LEVELS = ", ".join(
    f'{{ link = "{pump}", tank = "T1", start_level_tag = "ns=2;s={pump}.On1", stop_level_tag = "ns=2;s={pump}.Off" }}'
    for pump in ("P1", "P2")
)
TOWN = 31.2  # m; the town lies 30 m under the tank's floor, and its main loses 0.35 m at peak demand


@pytest.mark.parametrize(("limit", "level"), [(15, 0.5), (TOWN, 1.55), (40, 2.0)])
def test_the_level_for_pressure_lies_between_empty_and_the_files_own_start_level(limit, level):
    simulator = Simulator(parse_network(WORKS), [Actuator("P1"), Actuator("P2")])
    found = level_for_pressure(simulator, "T1", ["P1", "P2"], Limits(min_pressure_at={"town": limit}))
    assert found == pytest.approx(level, abs=0.1)


async def test_with_no_heartbeat_a_lost_link_leaves_levels_that_keep_the_pressure(rig):
    works = rig(actuators=BY_LEVELS, limits=f", min_pressure_at_m = {{ town = {TOWN} }}")
    write(works.path, works.path.read_text().replace("heartbeat =", "# heartbeat ="))
    beat = works.beat
    works.beat = lambda tags: beat()  # the plant was built to watch one
    works.restart()
    await works.hours(2)
    for _ in range(24 * 60):  # its watchdog does not count, as if it had none
        works.outstations.advance_to(works.plant.time + 60)
    run = works.plant.replay()
    assert run.tank_levels.min() < 1.8
    assert run.lowest_pressures[works.plant.network.node_index["town"]] > TOWN - 0.05
