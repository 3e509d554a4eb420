"""The `[scada]` section."""

import re
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from domain.site.section import Duration, Section

_OPC_UA_PORT = 4840
_ADDRESS = re.compile(r"opc\.tcp://(?P<host>[\w.-]+|\[[\w:.%]+\])(?::(?P<port>\d+))?(?P<path>/.*)?", re.IGNORECASE)


class ScadaSection(Section):
    """The site's OPC UA server."""

    endpoint: str
    """Such as "opc.tcp://10.0.0.5:4840"."""
    redundant_endpoint: str | None = None
    """The other server of a redundant pair, with the same tags. The client chooses between them by ServiceLevel."""
    poll: Duration = Field(1.0, gt=0)
    """Real time between reads of all tags."""
    timeout: Duration = Field(5.0, gt=0)
    """Real time to wait for an answer. After twice this without one, the client connects afresh."""
    max_age: Duration = Field(5.0, ge=0)
    """Real time for which a gateway may answer a read from its cache. With 0 it must ask the device every time."""
    sessions: int = Field(6, ge=1)
    """The most sessions to hold with a server. Those beyond the first keep slow requests from holding up others."""
    heartbeat: str | None = None
    """A tag that counts up while the service is in control. The PLC takes over when it stops."""
    clock: str | None = None
    """A DateTime tag to follow in place of real time, for simulators that run fast."""

    security: Literal["None", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "None"
    """The security policy. With any but "None", every message is signed and encrypted."""
    certificate: Path | None = None
    """The client's own certificate, PEM or DER. `watermaster certificate` makes one."""
    private_key: Path | None = None
    """The key of `certificate`."""
    key_password_env: str | None = None
    """The environment variable that holds the password of the private keys, if they have one."""
    key_password_file: Path | None = None
    """A file that holds that password."""
    server_certificate: Path | None = None
    """The one certificate that the server may present."""
    redundant_server_certificate: Path | None = None
    """The one that the server at `redundant_endpoint` may present, where it is not `server_certificate`."""
    trusted_certificates: Path | None = None
    """A folder of servers' or authorities' certificates to trust. Revocation lists go in its subfolder `revoked`."""

    username: str | None = None
    """To log in with a password."""
    password_env: str | None = None
    """The environment variable that holds the password."""
    password_file: Path | None = None
    """A file that holds the password."""
    user_certificate: Path | None = None
    """To log in with a certificate."""
    user_private_key: Path | None = None
    """The key of `user_certificate`."""
    allow_unsecured_login: bool = False
    """Log in even with `security = "None"`, where anyone on the network may learn the password."""

    def servers(self) -> list[Self]:
        """A section for each server on its own: one, or the two of a redundant pair."""
        alone = {"redundant_endpoint": None, "redundant_server_certificate": None}
        certificate = self.redundant_server_certificate or self.server_certificate
        other = {"endpoint": self.redundant_endpoint, "server_certificate": certificate}
        if not self.redundant_endpoint:
            return [self]
        return [self.model_copy(update=alone), self.model_copy(update={**alone, **other})]

    @field_validator("endpoint", "redundant_endpoint")
    @classmethod
    def _is_opc_tcp(cls, endpoint: str | None) -> str | None:
        if endpoint is None:
            return None
        if "@" in endpoint:
            raise ValueError("keep the login out of the address: use `username`, and `password_env` or `password_file`")
        match = _ADDRESS.fullmatch(endpoint.strip())
        if not match or not 0 < int(port := match["port"] or _OPC_UA_PORT) < 2**16:
            raise ValueError(f'"{endpoint}" is not an OPC UA address, such as "opc.tcp://10.0.0.5:4840"')
        return f"opc.tcp://{match['host']}:{port}{match['path'] or ''}"

    @model_validator(mode="after")
    def _security_is_whole(self) -> Self:
        trust = [self.server_certificate, self.trusted_certificates]
        if self.security == "None":
            if self.certificate or self.private_key or any(trust):
                raise ValueError('certificates are given but not used: add security = "Basic256Sha256"')
        elif not (self.certificate and self.private_key):
            raise ValueError("`security` needs `certificate` and `private_key`: `watermaster certificate` makes them")
        elif sum(map(bool, trust)) != 1:
            raise ValueError("`security` needs either `server_certificate` or `trusted_certificates`")
        if self.key_password_env and self.key_password_file:
            raise ValueError("give either `key_password_env` or `key_password_file`")
        return self

    @model_validator(mode="after")
    def _pair_is_whole(self) -> Self:
        if self.redundant_endpoint == self.endpoint:
            raise ValueError("`redundant_endpoint` is the same as `endpoint`: give the other server's address")
        if self.redundant_server_certificate and not (self.redundant_endpoint and self.server_certificate):
            raise ValueError("`redundant_server_certificate` goes with `redundant_endpoint` and `server_certificate`")
        return self

    @model_validator(mode="after")
    def _login_is_whole(self) -> Self:
        if bool(self.password_env) + bool(self.password_file) != bool(self.username):
            raise ValueError("`username` goes with either `password_env` or `password_file`")
        if bool(self.user_certificate) != bool(self.user_private_key):
            raise ValueError("`user_certificate` goes with `user_private_key`")
        if self.username and self.user_certificate:
            raise ValueError("log in with either `username` or `user_certificate`")
        if (self.username or self.user_certificate) and self.security == "None" and not self.allow_unsecured_login:
            raise ValueError("a login needs `security`, or else allow_unsecured_login = true")
        return self
