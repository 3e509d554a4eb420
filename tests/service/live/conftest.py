import pytest

from tests.databases import link, postgres
from tests.service.live.works import site_file

__all__ = ["link", "postgres"]


@pytest.fixture
def site(tmp_path, free_port):
    """Call with what differs from the usual site."""
    return lambda **keys: site_file(tmp_path, port=free_port(), **keys)
