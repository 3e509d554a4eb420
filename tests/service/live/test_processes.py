"""`serve` and `demo` as the user runs them: as processes that can be stopped, starved and killed."""

import asyncio
import json
import os
import re
import resource
import signal
import subprocess
import sys

import httpx
import pytest

from adapters.database.store import Store
from domain.actuator import is_running
from tests.command_line import watermaster
from tests.databases import marked_alone
from tests.service.live.processes import children_of, command, is_alive
from tests.service.live.works import assert_whole, running_works, until


class Api:
    def __init__(self, works, port, database=None):
        store = Store.open(works.installation.site.database, works.path, database)
        token = store.tokens.create(f"test{port}", "admin", who="test")
        store.close()
        self.port, self._headers = port, {"Authorization": f"Bearer {token}"}

    async def call(self, method, path, **keys):
        async with httpx.AsyncClient(
            base_url=f"http://127.0.0.1:{self.port}/api/v1", trust_env=False, verify=False
        ) as client:
            answer = await client.request(method, path, headers=self._headers, timeout=120, **keys)
        assert answer.is_success, answer.text
        return answer.json()

    async def shows(self, path, condition):
        async with asyncio.timeout(240):
            while True:
                try:
                    if condition(answer := await self.call("GET", path)):
                        return answer
                except httpx.TransportError:
                    pass
                await asyncio.sleep(0.3)

    async def tells(self, words):
        await self.shows("/events", lambda page: any(words in event["message"] for event in page["items"]))

    async def override(self, link, setting):
        await self.call("POST", "/overrides", json={"link": link, "setting": setting, "until": "2025-06-20T00:00:00Z"})


async def test_a_hung_solver_a_full_disk_and_kill_9(site, free_port):
    """In real time, so it only waits on conditions. Orders start the cycles, and the plant's clock hardly moves."""
    path = site(mode="shadow", control=', solver_deadline = "3 s"', timeout=60)
    async with running_works(path, speed=10) as works:
        api = Api(works, free_port())
        with command("serve", path, "--port", api.port, stderr=subprocess.DEVNULL) as service:
            model_worker = (await until(lambda: sorted(children_of(service.pid))[1:]))[0]
            await api.shows("/status", lambda status: status["cycles"])
            assert (works.writes, works.beats) == ([], 0)
            await api.call("PUT", "/mode", json={"mode": "automatic"})
            await until(lambda: not works.plc.in_charge)

            solver = min({*children_of(service.pid)} - {model_worker})
            os.kill(solver, signal.SIGSTOP)
            await api.override("P1", "open")
            await api.tells("killed at its deadline")
            await until(lambda: not is_alive(solver))

            await api.override("P2", "closed")  # if the plan has it running, the next order would need no write
            await api.tells("the solver is back")
            await until(lambda: not works.runs("P2"))
            unlimited = resource.prlimit(service.pid, resource.RLIMIT_FSIZE)
            resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (1, unlimited[1]))
            await api.override("P2", "open")
            await until(lambda: works.runs("P2"))
            resource.prlimit(service.pid, resource.RLIMIT_FSIZE, unlimited)
            # What the full disk kept in memory must reach the database before the kill, which would lose it.
            held_open = {"link": "P2", "setting": "open", "reason": "hold", "outcome": "applied"}.items()
            await api.shows("/writes", lambda page: any(held_open <= write.items() for write in page["items"]))
            await api.override("P1", "open")  # it is recorded after the start
            await api.shows("/audit", lambda page: [row["subject"] for row in page["items"]].count("P1") == 2)

            workers = children_of(service.pid)
            service.kill()
            await until(lambda: works.plc.in_charge and not any(map(is_alive, workers)))
        killed_at = works.plant.time
        started = [time for time, link, setting in works.writes if link == "P2" and is_running(setting)]

        with command("serve", path, "--port", api.port, stderr=subprocess.DEVNULL) as service:
            await until(lambda: not works.plc.in_charge and works.runs("P2"))  # the mode and the override are back
            workers = children_of(service.pid)
            service.terminate()
            assert await asyncio.to_thread(service.wait, 120) == 0
            assert not any(map(is_alive, workers))
    assert_whole(works, unanswered=2)
    store = Store.open(works.installation.site.database, path)
    remembered = [start for start in store.recall("duty")["starts"]["P2"] if start < killed_at]
    assert any(abs(start - started[0]) < 600 for start in remembered)
    store.close()


@pytest.mark.soak
async def test_a_standby_takes_over_from_a_leader_that_is_killed(site, postgres, free_port):
    path = site(lease=10, timeout=60)
    async with running_works(path, speed=300) as works:
        first, second = Api(works, free_port(), postgres), Api(works, free_port(), postgres)
        with command("serve", path, "--port", first.port, "--database", postgres) as leader:
            await first.shows("/status", lambda status: status["in_control"])
            with command("serve", path, "--port", second.port, "--database", postgres):
                await second.shows("/status", lambda status: status["connected"] and not status["leader"])
                await first.override("P2", "open")
                await first.shows("/audit", lambda page: any(row["subject"] == "P2" for row in page["items"]))
                await until(lambda: not marked_alone(postgres))
                leader.kill()
                await second.shows("/status", lambda status: status["in_control"])
                await until(lambda: works.runs("P2"))
    assert_whole(works, database=postgres, unanswered=2)


def test_the_referee_agrees_with_the_demo(shared, tmp_path):
    with command(
        "demo", "--hours", 4, "--speed", "max", "--port", 0, "--out", "out", cwd=tmp_path, stdout=subprocess.PIPE
    ) as demo:
        said = demo.stdout.read()
        assert demo.wait() == 0
    assert len(re.findall("levels .* price .* saving so far", said)) >= 4
    limits = ["--hours", "4", "--end", "priced", "--min-pressure", "20", "--max-starts", "4"]
    files = [
        shared / "data/networks/Net3.inp",
        tmp_path / "out/schedule.csv",
        "--tariff",
        shared / "data/prices/day-night.csv",
    ]
    verdict = json.loads(
        subprocess.run([sys.executable, shared / "referee.py", *files, *limits], capture_output=True).stdout
    )
    assert verdict["faults"] == []
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["cost"] == pytest.approx(verdict["schedule"]["cost"], rel=0.002)


@pytest.mark.soak
def test_ctrl_c_ends_the_demo_and_leaves_nothing_behind(tmp_path):
    keys = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with command("demo", "--port", 0, cwd=tmp_path, **keys) as demo:
        assert "/#token=" in demo.stdout.readline()
        assert any("saving so far" in line for line in demo.stdout)
        workers = children_of(demo.pid)
        demo.send_signal(signal.SIGINT)
        assert (demo.wait(30), demo.stderr.read()) == (0, "")
    assert workers and not any(map(is_alive, workers))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--speed", "fast"], "--speed must be"),
        (["--speed", "0"], "--speed must be"),
        (["--out", "x"], "needs --hours"),
    ],
)
def test_the_demo_refuses_bad_options(arguments, words):
    result = watermaster("demo", *arguments)
    assert result.status == 2 and words in result.said


def test_serve_names_a_missing_network(site):
    path = site()
    (path.parent / "works.inp").unlink()
    result = watermaster("serve", path)
    assert result.status == 2 and "works.inp" in result.said
