import compileall
import gc
import os
import socket
import sys
import tomllib
from contextlib import suppress
from importlib.metadata import distributions
from itertools import count
from pathlib import Path

import pytest
from hypothesis import settings

from tests.clock import clock
from tests.standard_nodes import load_standard_nodes

__all__ = ["clock"]

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]
_GC_THRESHOLD = 50_000  # new objects between collections


def pytest_sessionstart(session):
    """Under PYTHONDONTWRITEBYTECODE, each process that a test starts would compile the product again."""
    if not hasattr(session.config, "workerinput"):
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
        for package in project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]:
            compileall.compile_dir(ROOT / package, quiet=2)
    gc.set_threshold(_GC_THRESHOLD)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every module and every test, and stops all threads for seconds


@pytest.fixture(scope="session", autouse=True)
def quick_servers():
    with pytest.MonkeyPatch.context() as patch:
        if servers := sys.modules.get("asyncua.server.internal_server"):  # only if a test has imported it
            patch.setattr(servers.InternalServer, "load_standard_address_space", load_standard_nodes)
        yield


@pytest.fixture(scope="session")
def missing():
    """Call with what is absent: a user's machine skips the test, and CI fails it."""

    def stop(what):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")

    return stop


@pytest.fixture(scope="session")
def shared(missing):
    """The folder of public data and the referee, beside the checkout."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        missing("the public data in ../shared")
    if not any(distributions(name="owa-epanet")):
        missing("the referee's binding: pip install owa-epanet")
    return folder


# Each worker has ports of its own, below those that the system hands out, so nothing takes one before it is used.
_FIRST_PORT = 12_000 + 500 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 40)
_PORTS = (_FIRST_PORT + number % 500 for number in count(os.getpid()))


@pytest.fixture
def free_port():
    """Call for a loopback port that nothing listens on."""

    def find():
        while True:
            with socket.socket() as probe, suppress(OSError):
                probe.bind(("127.0.0.1", port := next(_PORTS)))
                return port

    return find
