import os
import socket
from contextlib import suppress
from importlib.metadata import distributions
from itertools import count
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def missing():
    """Call with what is absent: a user's machine skips the test, and CI fails it."""

    def stop(what):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")

    return stop


@pytest.fixture(scope="session")
def shared(missing):
    """The folder of public data and the referee, beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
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
