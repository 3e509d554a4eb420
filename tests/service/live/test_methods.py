"""The methods that think in flows, driving on/off pumps over a real socket."""

import pytest

from domain.actuator import is_running
from tests.service.live.works import in_control, until


@pytest.mark.parametrize("method", ["lpv", "robust"])
async def test_its_own_plans_start_and_stop_the_pumps(site, method):
    async with in_control(site(method=method), speed=7200) as (works, service):
        await until(lambda: service.desk.live.rung == "plan")
        await until(lambda: len({is_running(setting) for _, _, setting in works.writes}) == 2)
        await works.hours(12)
        await until(lambda: service.desk.live.rung == "plan")
        assert service.desk.live.plan.plan.method == method
