"""Every failure as a status and one sentence."""

from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from sqlalchemy.exc import SQLAlchemyError

from adapters.database.strict_json import plain_text
from domain.errors import InputError
from service.api.models.fields import Failure
from service.control.operators.interface import Refused

_MEANINGS = {
    400: "The body cannot be read.",
    401: "The token is missing, unknown, expired or revoked.",
    403: "The token's role does not allow it.",
    404: "There is no such thing.",
    408: "The body came too slowly.",
    409: "It cannot be done now.",
    413: "The body is too large.",
    422: "A value is wrong.",
    429: "Too many requests.",
    503: "The database is away, or the service is not ready.",
}
_FAULTS_NAMED = 10


def failures(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`."""
    return {status: {"model": Failure, "description": _MEANINGS[status]} for status in statuses}


ORDER_FAILURES = failures(400, 403, 408, 409, 413)


def explain_failures(app: FastAPI) -> None:
    def failure(status: int, detail: str) -> JSONResponse:
        return JSONResponse({"detail": plain_text(detail)}, status)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        faults = error.errors()[:_FAULTS_NAMED]
        places = (".".join(map(str, fault["loc"][1:] or fault["loc"])) for fault in faults)
        reasons = (fault["msg"].removeprefix("Value error, ") for fault in faults)
        return failure(422, "; ".join(f"{place}: {reason}" for place, reason in zip(places, reasons, strict=True)))

    @app.exception_handler(InputError)
    async def wrong(_: Request, error: InputError) -> JSONResponse:
        return failure(422, str(error))

    @app.exception_handler(Refused)
    async def refused(_: Request, error: Refused) -> JSONResponse:
        return failure(409, str(error))

    @app.exception_handler(SQLAlchemyError)
    async def away(_: Request, error: SQLAlchemyError) -> JSONResponse:
        return failure(503, "the database cannot be reached: control goes on, and its records will arrive later")
