"""`/_sandbox`: what a test can make Stripe do that no API call can."""

import asyncio
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api import idempotency
from keytoll_sandbox.stripe.api.traffic import Fault, Traffic
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import collection
from keytoll_sandbox.stripe.pages import checkouts
from keytoll_sandbox.stripe.subscriptions import renewals
from keytoll_sandbox.stripe.webhooks import queue

_Model = TypeVar("_Model", bound=BaseModel)


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _Webhooks(_Body):
    mode: Literal["normal", "chaos", "drop"]


class _Renewal(_Body):
    paid: bool | None = None
    pause: float = Field(3, ge=0, le=600)


class _GiveUp(_Body):
    status: Literal["unpaid", "canceled"]


class _Settlement(_Body):
    paid: bool


class _RateLimit(_Body):
    per_second: int = Field(ge=0)


class Controls:
    def __init__(self, account: Account, traffic: Traffic) -> None:
        self._account = account
        self._traffic = traffic

    def routes(self) -> list[Route]:
        return [
            Route("/_sandbox/health", self._health),
            Route("/_sandbox/fault", self._fault, methods=["PUT", "DELETE"]),
            Route("/_sandbox/rate-limit", self._rate_limit, methods=["PUT", "DELETE"]),
            Route("/_sandbox/requests", self._requests),
            Route("/_sandbox/webhooks", self._webhooks, methods=["GET", "PUT"]),
            Route("/_sandbox/idempotency/forget", self._forget, methods=["POST"]),
            Route("/_sandbox/subscriptions/{id}/renew", self._renew, methods=["POST"]),
            Route("/_sandbox/subscriptions/{id}/give-up", self._give_up, methods=["POST"]),
            Route("/_sandbox/checkout/{id}/settle", self._settle, methods=["POST"]),
        ]

    async def _health(self, _: Request) -> Response:
        return JSONResponse({"status": "ok"})

    async def _fault(self, request: Request) -> Response:
        fault = await _read(request, Fault) if request.method == "PUT" else None
        self._traffic.fault = fault
        return JSONResponse(fault.model_dump() if fault else {})

    async def _rate_limit(self, request: Request) -> Response:
        limit = (await _read(request, _RateLimit)).per_second if request.method == "PUT" else None
        self._traffic.limit(limit)
        return JSONResponse({"per_second": limit})

    async def _requests(self, request: Request) -> Response:
        after = request.query_params.get("after", "0")
        if not after.isdecimal():
            raise ApiError("`after` must be a whole number.", param="after")
        return JSONResponse([entry for entry in self._traffic.log if entry["n"] > int(after)])

    async def _webhooks(self, request: Request) -> Response:
        store = self._account.store
        if request.method == "PUT":
            queue.set_mode(store, (await _read(request, _Webhooks)).mode)
        return JSONResponse({"mode": queue.mode(store), "pending": queue.pending(store)})

    async def _forget(self, _: Request) -> Response:
        idempotency.forget_all(self._account.store)
        return JSONResponse({})

    async def _renew(self, request: Request) -> Response:
        renewal = await _read(request, _Renewal)
        account = self._account
        with account.store.transaction():
            subscription = account.get("subscription", request.path_params["id"])
            invoice = renewals.end_period(account, subscription, renewal.paid, renewal.pause)
        if invoice:
            await asyncio.sleep(renewal.pause)
        with account.store.transaction():
            if invoice:
                # Its timer would do this too, but the answer must not come before it.
                collection.advance(account, account.get("invoice", invoice["id"]))
            return JSONResponse(account.show(account.get("subscription", subscription["id"])))

    async def _give_up(self, request: Request) -> Response:
        status = (await _read(request, _GiveUp)).status
        account = self._account
        with account.store.transaction():
            subscription = account.get("subscription", request.path_params["id"])
            renewals.give_up(account, subscription, status)
            return JSONResponse(account.show(subscription))

    async def _settle(self, request: Request) -> Response:
        paid = (await _read(request, _Settlement)).paid
        account = self._account
        with account.store.transaction():
            checkout = account.get("checkout.session", request.path_params["id"])
            checkouts.settle(account, checkout, paid)
            return JSONResponse(account.show(checkout))


async def _read(request: Request, model: type[_Model]) -> _Model:
    try:
        return model.model_validate_json(await request.body() or b"{}")
    except ValidationError as error:
        problem = error.errors()[0]
        field = ".".join(map(str, problem["loc"])) or "body"
        raise ApiError(f"{field}: {problem['msg']}", param=field) from None
