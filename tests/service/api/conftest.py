import pytest

from tests.databases import database, link, open_store, postgres
from tests.service.api.bench import open_desk, run_a_cycle, serving

__all__ = ["database", "link", "open_store", "postgres"]


@pytest.fixture
def url():
    """Of the bench's database. None is a SQLite file."""


@pytest.fixture
async def bench(tmp_path, open_store, url):
    desk = open_desk(tmp_path)
    run_a_cycle(desk)
    async with serving(desk, open_store(url)) as bench:
        yield bench
