import os
import socket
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
    return folder


@pytest.fixture
def free_port():
    """Call for a loopback port that nothing listens on."""

    def find():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            return probe.getsockname()[1]

    return find
