"""Turning whatever stopped a route into a problem."""

from typing import Any

import structlog
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from redis.exceptions import RedisClusterException, RedisError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from keytoll_chassis import context
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.dashboard import error_page
from keytoll_gateway.errors.problems import Problem

log = structlog.get_logger()

_METHODS = ("GET", "HEAD", "POST", "PUT", "DELETE")
EXPECTED = (
    Problem,
    Refused,
    RedisError,
    RedisClusterException,
    RequestValidationError,
    HTTPException,
)


def as_problem(request: Request, error: Exception) -> Problem:
    if isinstance(error, Unavailable | RedisError | RedisClusterException):
        log.warning("unavailable", error=repr(error))
        return Problem(ErrorCode.SERVICE_UNAVAILABLE)
    if isinstance(error, Problem):
        return error
    if isinstance(error, Refused):
        return Problem.of(error.refusal)
    if isinstance(error, RequestValidationError):
        return _invalid(error.errors()[0])
    if not isinstance(error, HTTPException):
        return Problem(ErrorCode.INTERNAL_ERROR)
    if error.status_code == 405:
        return Problem(
            ErrorCode.METHOD_NOT_ALLOWED, headers=[(b"allow", _allowed(request).encode())]
        )
    if error.status_code == 404:
        return Problem(ErrorCode.NOT_FOUND)
    return Problem(ErrorCode.VALIDATION_ERROR, "body: It cannot be read as JSON.", "body")


def _allowed(request: Request) -> str:
    """Starlette names only the methods of the first route that has this path."""
    return ", ".join(
        method
        for method in _METHODS
        if any(
            route.matches({**request.scope, "method": method})[0] is Match.FULL
            for route in request.app.routes
        )
    )


def _invalid(mistake: dict[str, Any]) -> Problem:
    if mistake["type"] == "json_invalid":
        cause = f"{mistake['ctx']['error']} at character {mistake['loc'][1]}"
        return Problem(ErrorCode.VALIDATION_ERROR, f"body: It is not valid JSON. {cause}.", "body")
    if len(mistake["loc"]) == 1 and mistake["type"] != "value_error":
        return Problem(ErrorCode.VALIDATION_ERROR, "body: Send a JSON object.", "body")
    field = ".".join(map(str, mistake["loc"][1:])) or "body"
    cause = mistake["msg"].removeprefix("Value error, ").rstrip(".")
    return Problem(ErrorCode.VALIDATION_ERROR, f"{field}: {cause}.", field)


def answer_with_problems(app: FastAPI) -> None:
    async def answer(request: Request, error: Exception) -> Response:
        problem = as_problem(request, error)
        problem.context = problem.context or getattr(request.state, "action_context", None)
        status, headers, body = app.state.gateway.problems.render(
            problem, request.scope["raw_path"].decode("latin-1"), context.request_id.get()
        )
        if error_page.is_wanted(request):
            return error_page.render(request, problem, headers)
        response = Response(body, status)
        response.raw_headers = headers
        return response

    # Starlette raises any other Exception again after this, and Middleware logs it.
    for kind in (*EXPECTED, Exception):
        app.add_exception_handler(kind, answer)
