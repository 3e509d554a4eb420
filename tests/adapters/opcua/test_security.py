import asyncio
import shutil
import stat
from datetime import UTC, datetime, timedelta

import pytest
from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509.oid import ExtendedKeyUsageOID
from typer.testing import CliRunner

from adapters.opcua.client import ScadaClient
from adapters.opcua.errors import ScadaError
from adapters.opcua.inspection import tag_facts
from adapters.opcua.security.certificates import make_certificate, read_pair
from adapters.opcua.security.credentials import Security
from adapters.opcua.sessions import connection
from adapters.plant.server import PlantServer
from adapters.plant.simulation import Plant
from adapters.site_file import load_site
from domain.errors import InputError
from domain.site.scada import ScadaSection
from service.cli import build_app
from tests.adapters.plant.town import town

DER = serialization.Encoding.DER


def pair(folder, name):
    paths = folder / f"{name}.der", folder / f"{name}.key.pem"
    make_certificate(*paths, f"urn:{name}", name, 2)
    return paths


def secure(folder, **keys):
    certificate, key = pair(folder, "client")
    return {"security": "Basic256Sha256", "certificate": certificate, "private_key": key, **keys}


def issue(folder):
    """An authority, a server's certificate that it signed, and its list that revokes that one."""
    authority_key, key = cert_gen.generate_private_key(), cert_gen.generate_private_key()
    names = [x509.UniformResourceIdentifier("urn:server")]
    authority = cert_gen.generate_self_signed_app_certificate(authority_key, "Works", {}, names, [])
    request = cert_gen.generate_app_certificate_signing_request(
        key, "PLC", {}, names, [ExtendedKeyUsageOID.SERVER_AUTH]
    )
    server, now = cert_gen.sign_certificate_request(request, authority, authority_key), datetime.now(UTC)
    entry = x509.RevokedCertificateBuilder(server.serial_number, now).build()
    revoking = x509.CertificateRevocationListBuilder(authority.subject, now, now + timedelta(1), [], [entry])
    (folder / "authority.der").write_bytes(authority.public_bytes(DER))
    (folder / "revoked.der").write_bytes(revoking.sign(authority_key, hashes.SHA256()).public_bytes(DER))
    (folder / "server.der").write_bytes(server.public_bytes(DER))
    (folder / "server.key.pem").write_bytes(cert_gen.dump_private_key_as_pem(key))
    return folder / "server.der", folder / "server.key.pem"


async def test_only_a_server_that_is_pinned_or_vouched_for_is_trusted(tmp_path, free_port, monkeypatch):
    monkeypatch.setenv("RIGHT", "open sesame")
    monkeypatch.setenv("WRONG", "guess")
    identity, trusted = issue(tmp_path), tmp_path / "trusted"
    stranger, _ = pair(trusted, "stranger")
    (trusted / "stranger.key.pem").unlink()
    keys = secure(tmp_path, trusted_certificates=trusted, username="works", password_env="RIGHT", timeout=30)
    site = town(free_port(), **keys)

    async def level(**changes):
        return (await tag_facts(site.site.scada.model_copy(update=changes), ["ns=2;s=T"]))["ns=2;s=T"].value

    async def refused(words, **changes):
        with pytest.raises(ScadaError, match=words):
            await level(**changes)

    async with PlantServer(site.site, Plant(site.network, 0.0, site.actuators, site.site.sensors), identity=identity):
        await refused("nothing in .* vouches for it")
        await refused("is not the one in", trusted_certificates=None, server_certificate=stranger)
        assert await level(trusted_certificates=None, server_certificate=identity[0]) == pytest.approx(50)
        shutil.copy(tmp_path / "authority.der", trusted)
        assert await level() == pytest.approx(50)
        await refused("refuses this login", password_env="WRONG")
        await refused("refuses this login", username=None)
        await refused("only: Basic256Sha256 SignAndEncrypt", security="Aes256Sha256RsaPss")
        await refused("does not offer", security="None", certificate=None)
        (trusted / "revoked").mkdir()
        shutil.copy(tmp_path / "revoked.der", trusted / "revoked/authority.crl")
        await refused("is revoked")
        (trusted / "revoked/authority.crl").write_text("half a download")
        with pytest.raises(InputError, match=r"authority\.crl is not a revocation list"):
            await level()


def signed(name, issuer=None, authority=True):
    """A certificate and its key. `issuer` is another such pair; without one it is self-signed."""
    key, now = cert_gen.generate_private_key(), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    issuer_name, signer = (issuer[0].subject, issuer[1]) if issuer else (subject, key)
    dates = now - timedelta(1), now + timedelta(1)
    builder = x509.CertificateBuilder(issuer_name, subject, key.public_key(), x509.random_serial_number(), *dates)
    builder = builder.add_extension(x509.BasicConstraints(authority, None), True)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier("urn:server")]), False)
    return builder.sign(signer, hashes.SHA256()), key


async def test_a_chain_leads_to_the_root_unless_an_authority_in_it_is_revoked(tmp_path, free_port, monkeypatch):
    monkeypatch.setattr(connection, "_TRUST_CHECK_INTERVAL", 0.05)
    root, now, trusted = signed("Root"), datetime.now(UTC), tmp_path / "trusted"
    issuing = signed("Issuing", root)
    certificate, key = signed("PLC", issuing, authority=False)
    identity = tmp_path / "server.der", tmp_path / "server.key.pem"
    identity[0].write_bytes(certificate.public_bytes(DER))
    identity[1].write_bytes(cert_gen.dump_private_key_as_pem(key))
    entry = x509.RevokedCertificateBuilder(issuing[0].serial_number, now).build()
    revoking = x509.CertificateRevocationListBuilder(root[0].subject, now, now + timedelta(1), [], [entry])
    (trusted / "revoked").mkdir(parents=True)
    site = town(free_port(), **secure(tmp_path, trusted_certificates=trusted, timeout=30))
    plant = PlantServer(site.site, Plant(site.network, 0.0, site.actuators, site.site.sensors), identity=identity)

    async def objection(trusting, sending):
        for path in trusted.glob("*.der"):
            path.unlink()
        for k, (authority, _) in enumerate(trusting):
            (trusted / f"{k}.der").write_bytes(authority.public_bytes(DER))
        for endpoint in plant._server.iserver.endpoints:
            endpoint.ServerCertificate = b"".join(c.public_bytes(DER) for c, _ in [(certificate, key), *sending])
        try:
            await tag_facts(site.site.scada, ["ns=2;s=T"])
        except ScadaError as error:
            return str(error)
        return None

    async with plant:
        assert "vouches" in await objection([root], [])
        assert "vouches" in await objection([signed("Root")], [issuing, root])
        assert await objection([issuing], []) is None
        assert await objection([root], [issuing]) is None
        assert await objection([root], [issuing, root]) is None
        events = []
        async with ScadaClient(site.site, report=events.append) as client:
            await client.ready()
            (trusted / "revoked/root.crl").write_bytes(revoking.sign(root[1], hashes.SHA256()).public_bytes(DER))
            while client.connected:
                await asyncio.sleep(0.01)
        assert "revoked authority (CN=Issuing)" in events[1].message
        for trusting, sending in ([root], [issuing]), ([root, issuing], []), ([issuing], []):
            assert "revoked authority (CN=Issuing)" in await objection(trusting, sending)


def test_mistakes_in_files_and_secrets_show_before_any_connection(tmp_path):
    other, other_key = pair(tmp_path, "other")
    keys = secure(tmp_path, endpoint="opc.tcp://127.0.0.1:1", server_certificate=other)
    for change, words in [
        ({"private_key": other_key}, "is not the RSA key of"),
        ({"private_key": other}, "is not a private key"),
        ({"server_certificate": other_key}, "is not a certificate"),
        ({"certificate": tmp_path / "none.der"}, "cannot read .*none.der"),
        ({"server_certificate": None, "trusted_certificates": tmp_path / "none"}, "is not a folder with"),
        ({"server_certificate": None, "trusted_certificates": tmp_path}, "key.pem is not a certificate"),
        ({"username": "me", "password_env": "NO_SUCH_VARIABLE"}, "NO_SUCH_VARIABLE"),
        ({"username": "me", "password_file": tmp_path / "none"}, "password file"),
    ]:
        with pytest.raises(InputError, match=words):
            Security(ScadaSection(**keys | change))


def test_a_key_may_have_a_password(tmp_path):
    certificate, path = pair(tmp_path, "client")
    _, key = read_pair(certificate, path, None)
    locked = serialization.BestAvailableEncryption(b"secret")
    path.write_bytes(key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked))
    assert read_pair(certificate, path, "secret")[1].public_key() == key.public_key()
    with pytest.raises(InputError, match="another password"):
        read_pair(certificate, path, "guess")


def test_the_command_prints_working_keys_keeps_the_key_private_and_overwrites_nothing(tmp_path):
    command = ["certificate", "--out", str(tmp_path)]
    printed = CliRunner().invoke(build_app(), command).stdout
    shutil.copy(tmp_path / "watermaster.der", tmp_path / "server.der")
    keys = printed.partition("\n\n")[2]
    (site := tmp_path / "site.toml").write_text(
        f'network = "n.inp"\n[scada]\nendpoint = "opc.tcp://127.0.0.1:1"\n{keys}'
    )
    (tmp_path / "n.inp").touch()
    Security(load_site(site).scada)
    assert stat.S_IMODE((tmp_path / "watermaster.key.pem").stat().st_mode) == 0o600
    assert "exists" in str(CliRunner().invoke(build_app(), command).exception)
