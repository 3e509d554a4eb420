"""What Windows lacks or does differently, as far as any system can test it."""

import asyncio
import locale
import operator
import os
import re
import signal
import subprocess
import sys
import time
import tomllib
from functools import partial
from pathlib import Path

import pytest

from hydraulics.inp_file import parse_network
from service.control.workers.executor import ProcessExecutor, WorkFailed
from service.runtime.serving import run_until_stopped
from tests.command_line import WORKS, write

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def test_the_product_uses_nothing_that_only_posix_has():
    posix_only = (
        r"add_signal_handler|add_reader|pass_fds|preexec_fn|NamedTemporaryFile|AF_UNIX|os\.(fork|killpg|setsid)"
    )
    posix_only += r"|import (fcntl|resource|pwd)\b|signal\.SIG(KILL|HUP|ALRM)|%-[dmHI]|(read|write)_text\(\)"
    packages = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    sources = [path for package in packages for path in (ROOT / package).rglob("*.py")]
    assert [path for path in sources if re.search(posix_only, path.read_text(encoding="utf-8"))] == []


def test_the_workflow_fits_githubs_schema():
    schema = ["--builtin-schema", "vendor.github-workflows", ROOT / ".github/workflows/test.yml"]
    checked = subprocess.run([sys.executable, "-m", "check_jsonschema", *schema], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_ctrl_c_ends_the_service_in_good_order_even_when_pressed_twice():
    steps, before = [], signal.getsignal(signal.SIGINT)

    async def work():
        try:
            signal.raise_signal(signal.SIGINT)
            await asyncio.Event().wait()
        finally:
            signal.raise_signal(signal.SIGINT)
            await asyncio.sleep(0.01)
            steps.append("handed back")

    run_until_stopped(work())
    assert (steps, signal.getsignal(signal.SIGINT)) == (["handed back"], before)


async def test_a_worker_answers_whatever_is_printed(tmp_path, monkeypatch):
    write(tmp_path / "sitecustomize.py", "print('a banner', end='', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    worker, every_byte = ProcessExecutor(partial(int, 1)), bytes(range(256)) * 4000
    try:
        assert await worker.call(200, os.write, b"a solver's log\n") == 15  # to descriptor 1, the hosted number
        assert await worker.call(200, operator.mul, every_byte) == every_byte
    finally:
        await worker.close()


async def test_a_worker_is_killed_at_its_deadline_which_leaves_out_its_start(tmp_path):
    worker = ProcessExecutor(partial((tmp_path / "built").write_text, "x" * 200))  # so it hosts the number 200
    try:
        first = (await worker.start()).child.pid
        with pytest.raises(WorkFailed, match="killed at its deadline of 0 s"):
            await worker.call(0.01, time.sleep)
        assert worker.pid != first and (tmp_path / "built").exists()
    finally:
        await worker.close()


def test_a_console_that_lacks_an_ids_letters_and_a_machine_without_wntr(tmp_path):
    write(tmp_path / "works.inp", WORKS.replace("P1", "水泵1"))
    absent = "import sys; sys.modules.update(wntr=None, epanet=None); from service.cli import main; main()"
    flags = ["--method", "hysteresis", "--hours", "1", "--out", tmp_path / "out"]
    command = [sys.executable, "-c", absent, "plan", tmp_path / "works.inp", *flags]
    done = subprocess.run(command, capture_output=True, cwd=ROOT, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert (done.stderr, rb"\u6c34\u6cf5" in done.stdout) == (b"", True)


def test_epanet_leaves_the_processs_decimal_mark_alone(monkeypatch):
    monkeypatch.setenv("LC_ALL", "C.UTF-8")  # which EPANET would switch to
    before = locale.setlocale(locale.LC_NUMERIC)
    parse_network(WORKS)
    assert locale.setlocale(locale.LC_NUMERIC) == before
