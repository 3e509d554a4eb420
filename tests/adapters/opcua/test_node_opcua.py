"""The client against node-opcua, which enforces its batch limits and checks certificates and logins."""

import shutil
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from pytest import approx

from adapters.opcua.client import ScadaClient
from adapters.opcua.commands import signals, writer
from adapters.opcua.errors import ScadaError
from adapters.opcua.inspection import browse, tag_facts
from adapters.opcua.security.certificates import make_certificate
from domain.actuator import CLOSED, OPEN
from domain.site import Site
from domain.site.scada import ScadaSection

NODE = Path(__file__).parent / "node"
PLC = "nsu=urn:plc;s="


@pytest.fixture
def endpoint(missing, free_port, tmp_path):
    if not (shutil.which("node") and (NODE / "node_modules/node-opcua").is_dir()):
        missing("Node, and `npm install --prefix tests/adapters/opcua/node`")
    for name in ("server", "client", "user", "stranger"):
        made = make_certificate(tmp_path / f"{name}.der", tmp_path / f"{name}.key.pem", f"urn:{name}", "localhost", 2)
        (tmp_path / f"{name}.pem").write_bytes(made.public_bytes(Encoding.PEM))
    command = [shutil.which("node"), NODE / "server.js", str(port := free_port()), tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env={"HOME": tmp_path}) as server:
        assert b"listening\n" in server.stdout
        yield f"opc.tcp://127.0.0.1:{port}"
        server.kill()


async def test_it_reads_writes_and_logs_in(endpoint, clock, tmp_path, monkeypatch):
    """One test, as the server takes seconds to start."""
    clock.haste = 1
    for module in (signals, writer):  # the server's process may be slow
        monkeypatch.setattr(module, "_SEND_DEADLINE", 60)

    def secure(client="client", **keys):
        keys = {"security": "Basic256Sha256", "server_certificate": tmp_path / "server.der", **keys}
        own = {"certificate": tmp_path / f"{client}.der", "private_key": tmp_path / f"{client}.key.pem"}
        return ScadaSection(endpoint=endpoint, timeout=30, **own, **keys)

    def as_user(name):
        return secure(user_certificate=tmp_path / f"{name}.pem", user_private_key=tmp_path / f"{name}.key.pem")

    (password := tmp_path / "password").write_text("pässword\n", encoding="utf-8")
    await reads_and_writes(secure(username="works", password_file=password, heartbeat=f"{PLC}Beat", clock=f"{PLC}Time"))

    plain = ScadaSection(endpoint=endpoint, timeout=30)
    assert {("Run",): ("Boolean", True), ("Level3",): ("Float", False)}.items() <= {
        tag.path: (tag.type_name, tag.writable) for tag in await browse(plain)
    }.items()
    for scada in (as_user("user"), secure(security="Aes128Sha256RsaOaep"), secure(security="Aes256Sha256RsaPss")):
        assert (await tag_facts(scada, [f"{PLC}Beat"]))[f"{PLC}Beat"].value == 1

    monkeypatch.setenv("WRONG", "guess")
    for scada, words in [
        (secure(username="works", password_env="WRONG"), "refuses this login"),
        (as_user("stranger"), "refuses this login"),
        (secure("stranger"), "does not trust the client's certificate"),
        (secure(server_certificate=tmp_path / "stranger.der"), "is not the one in"),
    ]:
        with pytest.raises(ScadaError, match=words):
            await tag_facts(scada, [])


async def reads_and_writes(scada):
    sensors = [{"tag": f"{PLC}Level{k}", "node": str(k), "quantity": "level"} for k in range(12)]
    actuators = [
        {"tag": f"{PLC}{name}", "link": name, "kind": kind}
        for name, kind in (("Run", "on-off"), ("Locked", "on-off"), ("Speed", "speed"))
    ]
    async with ScadaClient(Site.model_validate({"scada": scada, "sensors": sensors, "actuators": actuators})) as client:
        await client.ready()
        results = await client.write({"Run": OPEN, "Locked": OPEN, "Speed": 0.7})
        for _ in range(2):
            await client.beat()
        poll = await client.poll()
    assert [result.outcome for result in results] == ["applied", "refused", "applied"]
    assert poll.time == datetime(2030, 1, 1, tzinfo=UTC).timestamp()
    assert [reading.value for reading in poll.readings[:11]] == [k / 2 for k in range(11)]
    assert poll.readings[11].fault == "status BadSensorFailure"
    assert poll.settings == {"Run": OPEN, "Locked": CLOSED, "Speed": approx(0.7)}
