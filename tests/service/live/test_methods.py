"""The methods that think in flows, driving on/off pumps over a real socket."""

import pytest

from domain.actuator import is_running
from tests.service.live.works import in_lock_step

pytestmark = pytest.mark.usefixtures("clock")


@pytest.mark.parametrize("method", ["lpv", "robust"])
async def test_its_own_plans_start_and_stop_the_pumps(site, method):
    works, service, plans = await in_lock_step(site(method=method), 14)
    assert {is_running(setting) for _, _, setting in works.writes} == {True, False}
    assert {plan.method for plan in plans} == {method}
    assert service.hmi.live.rung == "plan"
