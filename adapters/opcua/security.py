"""The client's certificate and login, and its check of the server's certificate."""

import os
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import security_policies
from asyncua.crypto.truststore import TrustStore
from cryptography import x509

from adapters.opcua.certificates import (
    application_uri,
    fingerprint,
    first_certificate,
    read_certificate,
    read_pair,
    read_revocations,
)
from adapters.opcua.errors import ScadaError
from domain.errors import InputError
from domain.site.scada import ScadaSection
from domain.text import decode_text

_MODE = ua.MessageSecurityMode.SignAndEncrypt


class Security:
    """Reads every file and secret as it is made, so that a mistake shows at start-up as an `InputError`."""

    def __init__(self, scada: ScadaSection) -> None:
        self._scada = scada
        self._password = read_secret(scada.password_env, scada.password_file)
        key_password = read_secret(scada.key_password_env, scada.key_password_file)
        self._own = self._user = None
        if scada.certificate and scada.private_key:
            self._own = read_pair(scada.certificate, scada.private_key, key_password)
            self._uri = application_uri(self._own[0], scada.certificate)
        if scada.user_certificate and scada.user_private_key:
            self._user = read_pair(scada.user_certificate, scada.user_private_key, key_password)
        self._pinned = read_certificate(scada.server_certificate) if scada.server_certificate else None
        if folder := scada.trusted_certificates:
            if not [read_certificate(path) for path in folder.glob("*") if path.suffix.lower() in (".pem", ".der")]:
                raise InputError(f"scada.trusted_certificates: {folder} is not a folder with .pem or .der files")
            _revoked(folder)

    async def apply(self, client: Client) -> None:
        """Prepare a client that has yet to connect. No secret goes to a server that is not trusted."""
        if self._own:
            policy = getattr(security_policies, f"SecurityPolicy{self._scada.security}")
            server = await self._server_certificate(client, policy.URI)
            await self._check(server)
            client.application_uri = self._uri
            client.security_policy = policy(server, *self._own, _MODE)
            client.uaclient.set_security(client.security_policy)
        if self._scada.username:
            client.set_user(self._scada.username)
            client.set_password(self._password or "")
        if self._user:
            client.user_certificate, client.user_private_key = self._user

    async def _server_certificate(self, client: Client, policy: str) -> x509.Certificate:
        endpoints = await client.connect_and_get_server_endpoints()
        for endpoint in endpoints:
            if (endpoint.SecurityPolicyUri, endpoint.SecurityMode) == (policy, _MODE) and endpoint.ServerCertificate:
                return first_certificate(endpoint.ServerCertificate)
        offered = {f"{str(e.SecurityPolicyUri).rpartition('#')[2]} {e.SecurityMode.name.strip('_')}" for e in endpoints}
        raise ScadaError(f"the server has no {self._scada.security} SignAndEncrypt, only: {', '.join(sorted(offered))}")

    async def _check(self, server: x509.Certificate) -> None:
        which = f"the server's certificate ({server.subject.rfc4514_string()}, SHA-256 {fingerprint(server)})"
        if folder := self._scada.trusted_certificates:
            if (server.issuer, server.serial_number) in _revoked(folder):
                raise ScadaError(f"{which} is revoked")
            store = TrustStore([folder], [])
            await store.load()
            if not store.is_trusted(server):
                raise ScadaError(f"{which} is out of date, or nothing in {folder} vouches for it")
        elif server != self._pinned:
            raise ScadaError(f"{which} is not the one in {self._scada.server_certificate}")


def _revoked(folder: Path) -> set[tuple[x509.Name, int]]:
    """Issuers and serial numbers. asyncua's own store would pass over a list that has the usual ending, `.crl`."""
    lists = [read_revocations(path) for path in folder.glob("revoked/[!.]*")]
    return {(revoking.issuer, entry.serial_number) for revoking in lists for entry in revoking}


def read_secret(variable: str | None, file: Path | None) -> str | None:
    if variable:
        if variable not in os.environ:
            raise InputError(f"the environment variable {variable}, which [scada] names for a password, is not set")
        return os.environ[variable]
    if file:
        try:
            return decode_text(file.read_bytes()).rstrip("\r\n")
        except OSError as error:
            raise InputError(f"cannot read the password file {file}: {error.strerror}") from None
    return None
