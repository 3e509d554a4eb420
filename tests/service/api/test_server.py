import asyncio
import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from typer.testing import CliRunner

from domain.errors import InputError
from service.api.app import create_app
from service.api.server import ApiServer
from service.commands.token import command
from tests.service.api.harness import open_hmi, serving

TLS = '[api]\ntls_certificate = "cert.pem"\ntls_key = "key.pem"'


def write_certificate(folder, password):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=test")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
    pem, locked = serialization.Encoding.PEM, serialization.BestAvailableEncryption(password)
    (folder / "cert.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / "key.pem").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, locked))


async def test_it_speaks_tls(tmp_path, open_store, monkeypatch):
    write_certificate(tmp_path, b"hunter2")
    hmi, store = open_hmi(tmp_path, TLS), open_store()
    with pytest.raises(InputError, match=r"key\.pem.*WATERMASTER_TLS_KEY_PASSWORD"):
        ApiServer(create_app(hmi, store), 0)
    monkeypatch.setenv("WATERMASTER_TLS_KEY_PASSWORD", "hunter2")
    async with serving(hmi, store, ssl.create_default_context(cafile=tmp_path / "cert.pem")) as api:
        assert api.client.base_url.scheme == "https"
        assert (await api.read("/site"))["name"] == "Bench"


async def test_a_port_in_use_is_the_users_mistake(api):
    with pytest.raises(InputError, match=f"port {api.client.base_url.port}"):
        ApiServer(create_app(api.hmi, api.store), api.client.base_url.port)


async def test_stopping_ends_open_streams_in_good_order(tmp_path, open_store, caplog):
    async with serving(open_hmi(tmp_path), open_store()) as api:
        reader, writer = await asyncio.open_connection("127.0.0.1", api.client.base_url.port)
        writer.write(b"GET /api/v1/stream HTTP/1.1\r\nHost: localhost\r\n\r\n")
        await reader.readuntil(b"event: status")
    assert (await reader.read()).endswith(b"0\r\n\r\n")
    writer.close()
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


async def test_a_running_service_follows_the_token_command_at_once(api, tmp_path):
    def token(action, *arguments):
        return CliRunner().invoke(command, [action, str(tmp_path / "site.toml"), *arguments], catch_exceptions=False)

    secret = token("create", "night shift", "--role", "operator", "--days", "30").stdout.strip()
    headers = {"Authorization": f"Bearer {secret}"}
    assert (await api.client.get("/me", headers=headers)).json() == {"name": "night shift", "role": "operator"}
    assert token("list").stdout.startswith("night shift\toperator\t")
    token("revoke", "night shift")
    assert (await api.client.get("/me", headers=headers)).status_code == 401
    with pytest.raises(InputError, match="no token named"):
        token("revoke", "night shift")
