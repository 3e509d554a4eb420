import asyncio
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from adapters.opcua.client import ScadaClient
from domain.errors import InputError
from service.runtime.practice_plant import serve_plant
from service.site.installation import open_installation
from tests.service.live.works import plant_for

EXAMPLE = Path(__file__).parents[3] / "examples/container"


def site_at(folder, port):
    site = shutil.copytree(EXAMPLE, folder / "site") / "site.toml"
    site.write_text(site.read_text().replace('plant:4840"', f'127.0.0.1:{port}"\nclock = "ns=2;s=Time"\ntimeout = 60'))
    return site


async def test_a_fast_plant_begins_with_the_files_run_and_stops_cleanly(tmp_path, free_port, monkeypatch):
    monkeypatch.setattr("adapters.opcua.commands.signals._SEND_DEADLINE", 60)
    site = site_at(tmp_path, free_port())
    installation, launched = open_installation(site), time.time()
    command = [sys.executable, "-m", "service", "plant", site, "--speed", "900"]
    plant = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    try:
        async with ScadaClient(installation.site) as client:
            assert b"Serving network.inp" in await plant.stdout.readline()
            starts = {installation.clock.run_start(moment) for moment in (launched, time.time())}
            await client.ready()
            first = later = await client.poll()
            while later.time < first.time + 600:
                await client.beat()
                later = await asyncio.sleep(0.1, await client.poll())
            while b"service" not in await plant.stdout.readline():
                await client.beat()
    finally:
        plant.terminate()
        printed, _ = await plant.communicate()
    by_the_file = plant_for(installation, max(start for start in starts if start <= first.time))
    assert first.time - by_the_file.start < 86400
    by_the_file.advance_to(first.time)
    assert first.readings[0].value == pytest.approx(by_the_file.readings()[0].value, abs=0.01)
    assert later.readings[0].value != first.readings[0].value
    assert (plant.returncode, b"Traceback" in printed) == (0, False)


def test_mistakes_are_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site = site_at(tmp_path, taken.getsockname()[1])
        for speed, certificate, key, words in [
            (0, None, None, "--speed must be above 0"),
            (1, site, None, "goes with --private-key"),
            (1, site, site, "only if, its site sets `security`"),
            (1, None, None, "cannot serve the plant at .* in use"),
        ]:
            with pytest.raises(InputError, match=words):
                serve_plant(site, speed, 5, certificate, key)
