"""The web application."""

from importlib.metadata import version
from typing import Any

from fastapi import FastAPI

from adapters.database.store import Store
from service.api.access import AccessControl
from service.api.context import Context
from service.api.failures import explain_failures, failures
from service.api.routes import (
    electricity,
    history,
    learning,
    live,
    logs,
    orders,
    plans,
    previews,
    prices,
    probes,
    savings,
    site,
    stream,
)
from service.console.routes import router as console
from service.control.operators.interface import OperatorInterface

_DESCRIPTION = (
    "Values are in SI units. Times are ISO 8601; in a request, one with no offset is in the site's time zone. "
    "Every route but GET and HEAD needs a bearer token, and off loopback so does reading."
)


class _Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """`AccessControl` asks for tokens before any route is chosen, so the routes cannot declare them."""
        document = super().openapi()
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for methods in document["paths"].values():
            for method, operation in methods.items():
                optional = method == "get" and "403" not in operation["responses"]
                operation["security"] = [{"token": []}, {}] if optional else [{"token": []}]
        return document


def create_app(hmi: OperatorInterface, store: Store) -> FastAPI:
    """Call it before the first event is recorded, as it keeps the open alarms."""
    context = Context(hmi, store)
    app = _Application(
        title="Watermaster",
        version=version("watermaster"),
        description=_DESCRIPTION,
        docs_url=None,  # both of these pages load their scripts from the internet
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        lifespan=lambda _: context.running(),
    )
    app.state.context = context
    for group in (live, site, plans, prices, electricity, savings, orders, previews, history, logs, learning, stream):
        app.include_router(group.router, prefix="/api/v1", responses=failures(401, 422, 429))
    app.include_router(probes.router)
    app.include_router(console)
    explain_failures(app)
    app.add_middleware(AccessControl, context=context)
    return app
