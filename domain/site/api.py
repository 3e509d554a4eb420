"""The `[api]` section."""

from pathlib import Path
from typing import Self

from pydantic import Field, HttpUrl, model_validator

from domain.site.section import Section


class ApiSection(Section):
    host: str = Field("127.0.0.1", min_length=1)
    """The address to listen on. On any but a loopback address, reading needs a token too."""
    port: int = Field(8000, ge=0, le=65535)
    """The port to listen on."""
    token_to_read: bool = False
    """Ask for a token to read even on loopback. Set it behind a reverse proxy, or on a shared machine."""
    tls_certificate: Path | None = None
    """A PEM certificate chain. With it the service speaks only HTTPS."""
    tls_key: Path | None = None
    """Its PEM private key, unless that is in the same file. A password goes in WATERMASTER_TLS_KEY_PASSWORD."""
    max_body_mb: float = Field(8.0, gt=0)
    """The largest request body."""
    requests_per_second: float = Field(200.0, ge=1)
    """For each token, and for each address without one. A burst of five seconds' worth is let through."""
    webhook: HttpUrl | None = None
    """Gets a POST when an alarm opens or clears. A URL with a secret in it goes in WATERMASTER_WEBHOOK instead."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.tls_key and not self.tls_certificate:
            raise ValueError("tls_key needs tls_certificate")
        return self
