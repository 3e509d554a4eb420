import pytest

from tests.service.control.rig import Rig
from tests.service.live.works import site_file


@pytest.fixture
def rig(tmp_path):
    """Call with what differs from the usual site, and with the plant's `disturbances`."""
    rigs = []

    def build(disturbances=None, **keys):
        rigs.append(Rig(site_file(tmp_path, **keys), **disturbances or {}))
        return rigs[-1]

    yield build
    for each in rigs:
        each.close()
