"""An empty database of each kind, and a link to PostgreSQL that a test can cut."""

import os
import select
import socket
import threading
import time
import uuid
from contextlib import suppress

import pytest
from sqlalchemy import make_url

from adapters.database.connection import connect, database_url
from adapters.database.lease import Lease
from adapters.database.store import Store
from domain.site.database import DatabaseSection


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def marked_alone(url):
    """Whether the lease's row, as committed, says that its holder has no standby."""
    engine = connect(make_url(url).set(drivername="postgresql+psycopg"))
    with engine.connect() as connection:
        alone = connection.exec_driver_sql("SELECT alone FROM lease").scalar_one()
    engine.dispose()
    return alone


def share_with_leases(clock, monkeypatch):
    """A lease expires by PostgreSQL's clock, which would run on through a stall and so hand it to the standby."""
    ask_database = Lease._now
    monkeypatch.setattr(Lease, "_now", lambda *arguments: ask_database(*arguments) and clock.time())
    clock.haste = 1


@pytest.fixture
def postgres(missing, tmp_path):
    """The URL of a schema of its own, on the server that WATERMASTER_TEST_POSTGRES names."""
    if not (server := os.environ.get("WATERMASTER_TEST_POSTGRES")):
        missing("a PostgreSQL server's URL in WATERMASTER_TEST_POSTGRES")
    schema = f"test_{uuid.uuid4().hex}"
    engine = connect(database_url(DatabaseSection(), tmp_path / "site.toml", server))
    with engine.begin() as connection:
        connection.exec_driver_sql(f"CREATE SCHEMA {schema}")
    yield make_url(server).update_query_dict({"options": f"-csearch_path={schema}"}).render_as_string(False)
    with engine.begin() as connection:
        connection.exec_driver_sql(f"DROP SCHEMA {schema} CASCADE")
    engine.dispose()


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    return f"sqlite:///{tmp_path}/site.db" if request.param == "sqlite" else request.getfixturevalue("postgres")


@pytest.fixture
def open_store(tmp_path):
    """Call with a URL and keys of `[database]`. Whatever is still open at the end is closed."""
    stores = []

    def open_one(url=None, **keys):
        stores.append(Store.open(DatabaseSection(**keys), tmp_path / "site.toml", url))
        return stores[-1]

    yield open_one
    for store in stores:
        store.close()


class Link:
    """Relays to PostgreSQL at `url`, until it is `cut` or `stalled`."""

    def __init__(self, url):
        url = make_url(url)
        self._server = (url.host or "127.0.0.1", url.port or 5432)
        self._listener = socket.create_server(("127.0.0.1", 0))
        relayed = url.set(host="127.0.0.1", port=self._listener.getsockname()[1])
        self.url = relayed.update_query_dict({"sslmode": "disable"}).render_as_string(False)
        self.cut = self.stalled = self._closed = False
        self.lose_answer_after = None  # drop the connection at the answer to the first COMMIT after these bytes
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.cut = self._closed = True

    def _accept(self):
        with self._listener:
            while not self._closed:
                if select.select([self._listener], [], [], 0.05)[0]:
                    threading.Thread(target=self._relay, args=self._listener.accept()[:1], daemon=True).start()

    def _relay(self, client):
        marked = False
        with client, socket.create_connection(self._server) as server, suppress(OSError):
            while not self.cut:
                for source in select.select([client, server], [], [], 0.02)[0]:
                    while self.stalled and not self.cut:
                        time.sleep(0.02)
                    if self.cut or not (data := source.recv(1 << 16)):
                        return
                    marked |= bool(self.lose_answer_after) and self.lose_answer_after in data
                    if marked and source is server and b"COMMIT" in data:
                        self.lose_answer_after = None
                        return
                    (server if source is client else client).sendall(data)


@pytest.fixture
def link(postgres):
    link = Link(postgres)
    yield link
    link.close()
