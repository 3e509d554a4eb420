"""Serves the application inside the service's own event loop."""

import asyncio
import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI

from domain.errors import InputError
from service.api.access import is_loopback
from service.api.context import Context

log = logging.getLogger(__name__)

_PASSWORD = "WATERMASTER_TLS_KEY_PASSWORD"


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they are the service's, which must first hand the plant back


class ApiServer:
    """Takes its port at once, so that a mistake in `[api]` shows before control starts."""

    def __init__(self, app: FastAPI, port: int | None = None) -> None:
        self._context: Context = app.state.context
        section = self._context.hmi.site.api
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="warning",
            access_log=False,
            server_header=False,
            ws="none",
            timeout_graceful_shutdown=2,
            ssl_certfile=section.tls_certificate,
            ssl_keyfile=section.tls_key,
            ssl_keyfile_password=os.environ.get(_PASSWORD) or "-",  # with none, OpenSSL would ask on the terminal
        )
        try:
            config.load()
        except OSError as error:
            files = " and ".join(str(path) for path in (section.tls_certificate, section.tls_key) if path)
            needs = f"a PEM certificate and its key, with any password in {_PASSWORD}"
            raise InputError(f"cannot use {files} for TLS ({error}): it needs {needs}") from None
        self._server = _Server(config)
        self._socket = _listen(section.host, section.port if port is None else port)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(section.host, section.host)
        place = f"{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}"
        self.address = f"{'https' if config.ssl else 'http'}://{place}"
        if not config.ssl and not is_loopback(section.host):
            log.warning("Tokens will cross the network unencrypted: set tls_certificate under [api], or use a proxy.")

    async def run(self) -> None:
        """Until it is cancelled."""
        serving = asyncio.create_task(self._server.serve([self._socket]))
        try:
            await asyncio.shield(serving)
        finally:
            self._server.should_exit = True
            self._context.feed.close()
            await serving
            self._socket.close()


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError, TypeError) as error:
        raise InputError(f"cannot listen on {host} port {port} ({error}): choose another --port, or host") from None
    # Connections inherit this. Without it, each answer's body waits 40 ms for the acknowledgement of its head.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
