"""A month of random faults against a real `serve` process."""

import asyncio
import os
import random
import signal
import subprocess
from pathlib import Path

import pytest

from domain.clock import DAY
from tests.service.live.processes import children_of, command
from tests.service.live.works import LEVEL, MONDAY, RUN_1, RUN_2, assert_whole, running_works, until

DAYS = float(os.environ.get("WATERMASTER_SOAK_DAYS", 30))


def megabytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


async def suffer(works, service, dice):
    """One fault, for some hours."""
    faults, hours = works.faults, dice.uniform(1, 5)
    match kind := dice.choice(["sensor", "restart", "stall", "refusal", "delay", "local", "clock", "hang", "crash"]):
        case "sensor":
            faults.sensors[dice.choice([LEVEL, "ns=2;s=Town", "ns=2;s=P1.Flow"])] = dice.choice(
                ["full", "frozen", "stale", "nan", "bad"]
            )
        case "restart":
            await works.server.go_down()
        case "stall":
            faults.stall()
        case "refusal":
            faults.refused.add(dice.choice([RUN_1, RUN_2]))
        case "delay":
            faults.write_delay = 3
        case "local":
            works.plc.switch_to_local(["P1"])
        case "clock":
            faults.clock_offset = dice.uniform(-3, 3) * 3600
        case "hang":
            os.kill(max(children_of(service.pid), key=runs_the_solver), signal.SIGSTOP)
        case "crash":
            os.kill(dice.choice(children_of(service.pid)), signal.SIGKILL)
    await works.hours(hours)
    if kind == "restart":
        await works.server.come_up()
    faults.resume()
    faults.sensors, faults.refused, faults.write_delay = {}, set(), 0
    works.plc.switch_to_local([])
    return kind


def runs_the_solver(pid):
    return "highspy" in Path(f"/proc/{pid}/maps").read_text()


@pytest.mark.soak
async def test_a_month_of_faults_empties_no_tank_and_memory_stays_flat(site, tmp_path):
    path, dice, sizes = site(method="slp", control=', solver_deadline = "5 s"'), random.Random(7), []
    async with running_works(path, speed=1500) as works:
        with (
            (tmp_path / "serve.log").open("w") as log,
            command("serve", path, "--port", 0, stdout=subprocess.DEVNULL, stderr=log) as service,
        ):
            while works.plant.time < MONDAY + DAYS * DAY:
                await until(lambda: not works.plc.in_charge)
                await works.hours(dice.uniform(3, 10))
                sizes.append((megabytes(service.pid), max(map(megabytes, children_of(service.pid)))))
                print(
                    f"day {(works.plant.time - MONDAY) / DAY:.1f}: {await suffer(works, service, dice)}, MB {sizes[-1]}"
                )
            await until(lambda: not works.plc.in_charge)
            await asyncio.sleep(1)
    stored = assert_whole(works, unanswered=2)
    assert not [message for message in stored if "the control loop failed" in message]
    settled = len(sizes) // 3
    for column in zip(*sizes, strict=True):
        assert max(column[settled:]) < max(column[: settled + 1]) + 25
