"""The client's certificate and login, and its check of the server's certificate."""

import os
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from adapters.opcua.errors import ScadaError
from adapters.opcua.security.certificates import (
    application_uri,
    certificate_chain,
    fingerprint,
    read_certificate,
    read_pair,
)
from adapters.opcua.security.trust import TrustList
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
        self._chain: list[x509.Certificate] = []  # as the server last presented it
        if scada.trusted_certificates:
            TrustList(scada.trusted_certificates)

    async def apply(self, client: Client) -> None:
        """Prepare a client that has yet to connect. No secret goes to a server that is not trusted."""
        if self._own:
            policy = getattr(security_policies, f"SecurityPolicy{self._scada.security}")
            self._chain = await self._server_chain(client, policy.URI)
            self.check_server()
            client.application_uri = self._uri
            client.security_policy = policy(self._chain[0], *self._own, _MODE)
            client.uaclient.set_security(client.security_policy)
        if self._scada.username:
            client.set_user(self._scada.username)
            client.set_password(self._password or "")
        if self._user:
            client.user_certificate, client.user_private_key = self._user

    async def _server_chain(self, client: Client, policy: str) -> list[x509.Certificate]:
        endpoints = await client.connect_and_get_server_endpoints()
        for endpoint in endpoints:
            if (endpoint.SecurityPolicyUri, endpoint.SecurityMode) == (policy, _MODE) and endpoint.ServerCertificate:
                return certificate_chain(endpoint.ServerCertificate)
        offered = {f"{str(e.SecurityPolicyUri).rpartition('#')[2]} {e.SecurityMode.name.strip('_')}" for e in endpoints}
        raise ScadaError(f"the server has no {self._scada.security} SignAndEncrypt, only: {', '.join(sorted(offered))}")

    def check_server(self) -> None:
        """Raises `ScadaError` unless the certificate that the server last presented is trusted at this moment."""
        if not self._chain:
            return
        server, *issuers = self._chain
        which = f"the server's certificate ({server.subject.rfc4514_string()}, SHA-256 {fingerprint(server)})"
        if folder := self._scada.trusted_certificates:
            if why_untrusted := TrustList(folder).why_untrusted(server, issuers):
                raise ScadaError(f"{which} {why_untrusted}")
        elif server != self._pinned:
            raise ScadaError(f"{which} is not the one in {self._scada.server_certificate}")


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
