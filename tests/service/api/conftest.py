import pytest

from tests.databases import database, link, open_store, postgres
from tests.service.api.harness import open_hmi, run_a_cycle, serving

__all__ = ["database", "link", "open_store", "postgres"]


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """A slow machine must not pass for a database or a plant that is away."""
    monkeypatch.setattr("adapters.database.store._FLUSH_TIMEOUT", 60)
    monkeypatch.setattr("adapters.database.spool_writer._STALL_TIMEOUTS", {"lease": 300, "records": 300})
    monkeypatch.setattr("service.api.access._TOKEN_TIMEOUT", 60)
    monkeypatch.setattr("service.control.operators.interface._STALE_SECONDS", 60)


@pytest.fixture
def url():
    """Of the API's database. None is a SQLite file."""


@pytest.fixture
async def api(tmp_path, url, open_store):  # in this order, the store closes before its schema is dropped
    hmi = open_hmi(tmp_path)
    run_a_cycle(hmi)
    async with serving(hmi, open_store(url)) as api:
        yield api
