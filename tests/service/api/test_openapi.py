import asyncio
import math
import sys

import pytest

from domain.events import Event
from tests.service.api.harness import NOW, night_plan, open_hmi, run_a_cycle, serving

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


async def fuzz(folder, store, *options):
    hmi = open_hmi(folder, "[api]\nrequests_per_second = 10000")
    run_a_cycle(hmi)
    hmi.publish("cycle", problem=None, read_at=math.inf)  # so that no what-if makes a plan, and nothing goes stale
    async with serving(hmi, store) as api:
        store.record_event(Event(NOW, "tank-low", "Tank 1 is low", "alarm", "1"))
        store.record_values(NOW, "level", {"1": 3.0})
        store.record_plan("p1", night_plan())
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()", "run"),
            str(api.client.base_url.join("/openapi.json")),
            *("--header", f"Authorization: {api.signed('admin')['Authorization']}"),
            *("--checks", CHECKS, "--seed", "1", "--suppress-health-check", "all", "--request-timeout", "120"),
            *("--exclude-path", "/api/v1/stream"),  # it has no end
            *options,
            cwd=folder,
            stdout=asyncio.subprocess.PIPE,
        )
        report, _ = await process.communicate()
    assert process.returncode == 0, report.decode()


async def test_the_api_keeps_to_its_document(tmp_path, open_store):
    await fuzz(tmp_path, open_store(), "--phases", "fuzzing", "--max-examples", "5")


@pytest.mark.soak
async def test_the_api_keeps_to_its_document_at_length(tmp_path, database, open_store):
    await fuzz(tmp_path, open_store(database), "--phases", "coverage,fuzzing", "--max-examples", "50")
