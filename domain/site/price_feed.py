"""The `[price_feed]` section."""

import ipaddress
import re
from datetime import time
from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from domain.site.section import Duration
from domain.site.tariff import PriceFileSection

_EIC_CODE = re.compile(r"[0-9A-Z-]{16}")
_FILE_EVERY, _URL_EVERY = 10.0, 900.0  # s


class PriceFeedSection(PriceFileSection):
    """Where `serve` gets new energy prices. They take over from `[tariff]`'s, as an upload does."""

    file: Path | None = None
    """A price file to watch. Give this or `url`."""
    url: str | None = None
    """An address to poll. For `api = "table"`, `{start}` and `{end}` in it become the dates wanted, and `{token}` the
    secret."""
    api: Literal["table", "entsoe", "octopus"] = "table"
    """What answers at `url`: any price file, ENTSO-E's Transparency Platform, or Octopus Energy's unit rates."""
    token_env: str | None = Field(None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    """The name of the environment variable that holds the secret."""
    every: Duration | None = None
    """The time between polls. The default is 15 min for a `url`, and 10 s for a `file`."""
    due_by: time = time(18)
    """The local time of day by which tomorrow's prices must have come, or an alarm is raised."""

    @property
    def interval(self) -> float:
        """Seconds between polls."""
        return self.every or (_FILE_EVERY if self.file else _URL_EVERY)

    @property
    def source(self) -> str:
        """A name for messages. It leaves out the address's path and query, which may hold a secret."""
        return self.file.name if self.file else urlsplit(self.url or "").hostname or ""

    @field_validator("token_env", mode="before")
    @classmethod
    def _is_a_name(cls, value: object) -> object:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", str(value)):  # said without the value, which may be the secret
            raise ValueError('give the name of an environment variable, such as "PRICE_TOKEN", and not the secret')
        return value

    @field_validator("url")
    @classmethod
    def _is_an_address(cls, url: str) -> str:
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or "{" in parts.netloc:
            raise ValueError("write an address that begins with https:// or http://, and then a host")
        if "@" in parts.netloc or "securitytoken=" in parts.query.lower():
            raise ValueError("keep the secret out of the address: put it in a variable, and name that in `token_env`")
        return url

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if (self.file is None) == (self.url is None):
            raise ValueError("give either `file` or `url`")
        if self.every == 0:
            raise ValueError("`every` must be above 0")
        if self.url is None:
            if self.api != "table" or self.token_env:
                raise ValueError("`api` and `token_env` are for a `url`")
            return self
        if not self.token_env and (self.api == "entsoe" or "{token}" in self.url):
            raise ValueError("name the environment variable that holds the token in `token_env`")
        if self.api == "entsoe" and not _EIC_CODE.fullmatch(self.area or ""):
            raise ValueError('ENTSO-E needs the bidding zone\'s EIC code as `area`, such as "10YHR-HEP------M"')
        if self.token_env and urlsplit(self.url).scheme == "http" and not _is_loopback(self.source):
            raise ValueError("a token would cross the network in the clear: use https://")
        return self


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
