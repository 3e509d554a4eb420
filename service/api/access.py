"""What every request passes before any route, or its body, is looked at: the rate, the token and the size."""

import asyncio
import ipaddress
import re
import time
from contextlib import suppress
from typing import Annotated

from anyio import to_thread
from fastapi import Depends, HTTPException, Request
from fastapi.responses import JSONResponse
from sqlalchemy.exc import SQLAlchemyError
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adapters.cooperative import priority
from adapters.database.tokens import Token
from domain.roles import Role, allows
from service.api.context import Context
from service.api.rate_limit import RateLimit

_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")
_DEMAND_RESPONSE = re.compile(r"/api/v1/demand-response(/[^/]+)?")
_TOKEN_TIMEOUT = 1.0  # s; after it, the tokens as last read decide
_BODY_TIMEOUT = 60.0
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def secret_of(request: Request) -> str | None:
    """None without an Authorization header, and empty for one of another scheme."""
    if (header := request.headers.get("authorization")) is None:
        return None
    scheme, _, secret = header.partition(" ")
    return secret.strip() if scheme.lower() == "bearer" else ""


class AccessControl:
    def __init__(self, app: ASGIApp, context: Context) -> None:
        self._app = app
        self._store, self._metrics = context.store, context.metrics
        self._section = context.hmi.site.api
        self._rate = RateLimit(self._section.requests_per_second)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        with priority():
            return await self._serve(scope, receive, send)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        began, head = time.perf_counter(), scope["method"] == "HEAD"
        scope = {**scope, "method": "GET" if head else scope["method"]}
        request = Request(scope, receive)

        async def answer(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
                route = getattr(scope.get("route"), "name", "")
                self._metrics.requests.labels(route, message["status"]).observe(time.perf_counter() - began)
                await send(message)
                if head:
                    await send({"type": "http.response.body"})
            elif not head:
                await send(message)

        try:
            scope["token"] = await self._admit(request)
            if request.method != "GET":
                receive = _replay(await self._body(request), receive)
        except HTTPException as refusal:
            response = JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
            return await response(scope, receive, answer)
        except ClientDisconnect:
            return None
        return await self._app(scope, receive, answer)

    async def _admit(self, request: Request) -> Token | None:
        path, reads = request.scope["path"], request.method == "GET"
        if reads and (path in ("/", "/healthz", "/readyz") or path.startswith("/console/")):
            return None  # these tell nothing of the plant
        secret = secret_of(request)
        known = self._store.tokens.find(secret) if secret else None
        if not self._rate.admits(f"token {known.name}" if known else request.client.host if request.client else ""):
            raise HTTPException(429, f"over {self._rate.per_second:g} requests a second", {"Retry-After": "1"})
        if secret is None and reads and self._is_local(request):
            return None
        if not secret or not (token := await self._token(secret)):
            problem = "the token is unknown, expired or revoked" if secret else "this needs a bearer token"
            raise HTTPException(401, f"{problem}: `watermaster token create` makes one", {"WWW-Authenticate": "Bearer"})
        needed: Role = "aggregator" if _DEMAND_RESPONSE.fullmatch(path) else "operator"
        if not reads and not allows(token.role, needed):
            raise HTTPException(403, f"this needs the role {needed}")
        return token

    def _is_local(self, request: Request) -> bool:
        """A web page can point a name of its own at 127.0.0.1, and a proxy brings others in: neither is local."""
        host = re.sub(r":\d*$", "", request.headers.get("host", "")).strip("[]")
        proxied = any(name in request.headers for name in _PROXY_HEADERS)
        return is_loopback(self._section.host) and is_loopback(host) and not (proxied or self._section.token_to_read)

    async def _token(self, secret: str) -> Token | None:
        if self._store.spool_writer.fault is None:
            with suppress(SQLAlchemyError, TimeoutError):
                # Not asyncio's own threads: the control loop needs those, and a stalled database would use them up.
                async with asyncio.timeout(_TOKEN_TIMEOUT):
                    await to_thread.run_sync(self._store.tokens.refresh, abandon_on_cancel=True)
        return self._store.tokens.find(secret)

    async def _body(self, request: Request) -> bytes:
        limit, body = self._section.max_body_mb * 1e6, bytearray()
        too_large = HTTPException(413, f"the body is over the limit of {self._section.max_body_mb:g} MB")
        if int(request.headers.get("content-length", 0)) > limit:
            raise too_large
        try:
            async with asyncio.timeout(_BODY_TIMEOUT):
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > limit:
                        raise too_large
        except TimeoutError:
            raise HTTPException(408, f"the body did not arrive within {_BODY_TIMEOUT:g} s") from None
        return bytes(body)


def _replay(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def again() -> Message:
        return waiting.pop() if waiting else await receive()

    return again


async def _operator_name(request: Request) -> str:
    return request.scope["token"].name


async def _admin_name(request: Request) -> str:
    if (token := request.scope["token"]) is None:
        raise HTTPException(401, "this needs a bearer token", {"WWW-Authenticate": "Bearer"})
    if not allows(token.role, "admin"):
        raise HTTPException(403, "this needs the role admin")
    return token.name


Operator = Annotated[str, Depends(_operator_name)]  # `AccessControl` has checked the role, on any route but a GET
Aggregator = Operator  # on the routes of demand response, where that role is enough
Admin = Annotated[str, Depends(_admin_name)]
