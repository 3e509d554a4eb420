"""Long jobs let requests go first, but are never held up for long."""

import asyncio

import pytest

from adapters import cooperative
from adapters.cooperative import cooperatively, priority

ITEMS = range(1000)


async def work_through(done):
    async for part in cooperatively(ITEMS):
        done.extend(part)


async def test_a_job_pauses_until_a_request_is_answered(monkeypatch):
    monkeypatch.setattr(cooperative, "_PATIENCE", 1e6)
    monkeypatch.setattr(cooperative, "_PRIORITY_LASTS", 1e6)
    done = []
    with priority():
        job = asyncio.create_task(work_through(done))
        for _ in range(20):
            await asyncio.sleep(0.002)
        assert 0 < len(done) < len(ITEMS)
        assert [item async for part in cooperatively(ITEMS, urgent=True) for item in part] == [*ITEMS]
    await job
    assert done == [*ITEMS]


@pytest.mark.parametrize("unbounded", ["_PATIENCE", "_PRIORITY_LASTS"])
async def test_a_request_that_never_ends_does_not_stop_a_job(monkeypatch, unbounded):
    monkeypatch.setattr(cooperative, unbounded, 1e6)
    done = []
    with priority():
        await asyncio.wait_for(work_through(done), 60)
    assert done == [*ITEMS]
