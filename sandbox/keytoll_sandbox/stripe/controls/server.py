"""Controls for the server as a whole: its account, keys, faults and webhooks."""

from typing import Literal

from pydantic import Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from keytoll_sandbox.stripe import settings
from keytoll_sandbox.stripe.api import idempotency, keys
from keytoll_sandbox.stripe.api.traffic import Fault, Traffic
from keytoll_sandbox.stripe.controls.bodies import Body, read
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Store
from keytoll_sandbox.stripe.webhooks import queue


class _Webhooks(Body):
    mode: Literal["normal", "chaos", "drop"]


class _RateLimit(Body):
    per_second: int = Field(ge=0)


class _RestrictedKey(Body):
    permissions: dict[str, Literal["none", "read", "write"]]


class ServerControls:
    def __init__(self, store: Store, traffic: Traffic) -> None:
        self._store = store
        self._traffic = traffic

    def routes(self) -> list[Route]:
        return [
            Route("/_sandbox/health", self._health),
            Route("/_sandbox/account", self._account, methods=["GET", "PUT"]),
            Route("/_sandbox/keys", self._create_key, methods=["POST"]),
            Route("/_sandbox/fault", self._fault, methods=["PUT", "DELETE"]),
            Route("/_sandbox/rate-limit", self._rate_limit, methods=["PUT", "DELETE"]),
            Route("/_sandbox/requests", self._requests),
            Route("/_sandbox/webhooks", self._webhooks, methods=["GET", "PUT"]),
            Route("/_sandbox/idempotency/forget", self._forget, methods=["POST"]),
        ]

    async def _health(self, _: Request) -> Response:
        return JSONResponse({"status": "ok"})

    async def _account(self, request: Request) -> Response:
        if request.method == "PUT":
            settings.update(self._store, await read(request, settings.Settings))
        return JSONResponse(settings.load(self._store).model_dump())

    async def _create_key(self, request: Request) -> Response:
        permissions = (await read(request, _RestrictedKey)).permissions
        return JSONResponse({"key": keys.create_restricted(self._store, dict(permissions))})

    async def _fault(self, request: Request) -> Response:
        if request.method == "DELETE":
            self._traffic.fault = None
            return JSONResponse({})
        self._traffic.fault = await read(request, Fault)
        return JSONResponse(self._traffic.fault.model_dump())

    async def _rate_limit(self, request: Request) -> Response:
        limit = None
        if request.method == "PUT":
            limit = (await read(request, _RateLimit)).per_second
        self._traffic.limit(limit)
        return JSONResponse({"per_second": limit})

    async def _requests(self, request: Request) -> Response:
        after = request.query_params.get("after", "0")
        if not after.isdecimal():
            raise ApiError("`after` must be a whole number.", param="after")
        return JSONResponse([entry for entry in self._traffic.log if entry["n"] > int(after)])

    async def _webhooks(self, request: Request) -> Response:
        store = self._store
        if request.method == "PUT":
            queue.set_mode(store, (await read(request, _Webhooks)).mode)
        return JSONResponse({"mode": queue.mode(store), "pending": queue.pending(store)})

    async def _forget(self, _: Request) -> Response:
        idempotency.forget_all(self._store)
        return JSONResponse({})
