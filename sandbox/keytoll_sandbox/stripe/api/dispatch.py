"""One call to `/v1`, from its key to its answer."""

import asyncio
import hashlib
import json
import logging
import time
from dataclasses import dataclass

import stripe
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from keytoll_sandbox.stripe import settings
from keytoll_sandbox.stripe.account import Account, new_id
from keytoll_sandbox.stripe.api import forms, keys, params
from keytoll_sandbox.stripe.api.endpoints import Endpoint
from keytoll_sandbox.stripe.api.expansion import expand
from keytoll_sandbox.stripe.api.idempotency import Answer, Idempotency
from keytoll_sandbox.stripe.api.traffic import Fault, Traffic
from keytoll_sandbox.stripe.errors import ApiError, not_modelled
from keytoll_sandbox.stripe.store import Json

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Call:
    id: str
    method: str
    path: str
    form: Json
    api_key: keys.ApiKey
    idempotency_key: str | None

    @property
    def digest(self) -> str:
        request = json.dumps([self.path, self.form], sort_keys=True)
        return hashlib.sha256(request.encode()).hexdigest()


class Api:
    def __init__(self, account: Account, traffic: Traffic, endpoints: list[Endpoint]) -> None:
        self._account = account
        self._traffic = traffic
        self._endpoints = endpoints
        self._idempotency = Idempotency(account.store)

    async def answer(self, request: Request) -> Response:
        arrived = time.time()
        headers = {"Request-Id": new_id("req"), "Stripe-Version": stripe.api_version}
        body = await request.body()
        try:
            answer = await self._serve(_read(self._account, request, body, headers["Request-Id"]))
        except ApiError as error:
            answer = Answer(error.status, error.body())
        except Exception:
            _log.exception("%s %s failed", request.method, request.url.path)
            answer = Answer(500, ApiError("The stand-in has a bug.", kind="api_error").body())
        if answer.replayed:
            headers |= {"Idempotent-Replayed": "true", "Stripe-Should-Retry": "false"}
        self._traffic.record(arrived, request.method, request.url.path, answer.status)
        return JSONResponse(answer.body, answer.status, headers)

    async def _serve(self, call: _Call) -> Answer:
        self._traffic.admit()
        call.api_key.require_call(call.method, call.path)
        fault = self._traffic.take_fault(call.method, call.path)
        with self._idempotency.holding(call.idempotency_key):
            if fault and not fault.after:
                await self._inject(fault, call)
            answer = self._idempotency.recall(call.idempotency_key, call.digest) or self._execute(
                call
            )
        if fault and fault.after:
            await self._inject(fault, call)
        return answer

    async def _inject(self, fault: Fault, call: _Call) -> None:
        await asyncio.sleep(fault.delay)
        error = fault.error()
        if error:
            if fault.remember:
                failure = Answer(error.status, error.body())
                self._idempotency.remember(call.idempotency_key, call.digest, failure)
            raise error

    def _execute(self, call: _Call) -> Answer:
        account = self._account
        endpoint, identifiers = self._route(call)
        parsed = _parameters(call, endpoint)
        _check_raw_card_number(account, call, parsed)
        # The work and its remembered answer share a transaction: a crash keeps both or neither.
        with account.store.transaction():
            account.request = {"id": call.id, "idempotency_key": call.idempotency_key}
            try:
                with account.store.transaction():
                    shown = account.show(endpoint.handler(account, parsed, *identifiers))
                    if shown["object"] == "list":
                        shown["url"] = call.path
                    expand(account, call.api_key, shown, parsed.get("expand", []))
                    answer = Answer(200, shown)
            except ApiError as error:
                if error.status == 403:
                    raise  # Not remembered: the same call may come again with a better key.
                answer = Answer(error.status, error.body())
            finally:
                account.request = None
            self._idempotency.remember(call.idempotency_key, call.digest, answer)
        return answer

    def _route(self, call: _Call) -> tuple[Endpoint, tuple[str, ...]]:
        for endpoint in self._endpoints:
            match = endpoint.path.fullmatch(call.path)
            if match and endpoint.method == call.method:
                return endpoint, match.groups()
        raise ApiError(
            f"Unrecognized request URL ({call.method}: {call.path}),"
            " or the stand-in does not model it.",
            status=404,
        )


def _parameters(call: _Call, endpoint: Endpoint) -> Json:
    if not call.api_key.publishable:
        return params.parse(call.form, endpoint.typed, endpoint.modelled)
    if not endpoint.publishable:
        raise ApiError(
            "This API call cannot be made with a publishable API key.",
            status=401,
            code="secret_key_required",
        )
    # Only Stripe.js sends these two, so the server-side SDK has no type for them.
    form = dict(call.form)
    form.pop("payment_user_agent", None)
    secret = form.pop("client_secret", "")
    return params.parse(form, endpoint.typed, endpoint.modelled) | {"client_secret": secret}


def _check_raw_card_number(account: Account, call: _Call, parsed: Json) -> None:
    if "number" not in parsed.get("card", {}) or settings.load(account.store).raw_card_numbers:
        return
    if not call.api_key.publishable:
        raise ApiError(
            "Sending credit card numbers directly to the Stripe API is generally unsafe. Use test"
            " tokens, or ask for access to the raw card data APIs.",
            status=402,
        )
    if not str(call.form.get("payment_user_agent")).startswith("stripe.js"):
        raise ApiError(
            "This integration surface is unsupported for publishable key tokenization. It can be"
            " enabled in the dashboard's integration settings."
        )


def _read(account: Account, request: Request, body: bytes, request_id: str) -> _Call:
    api_key = keys.authenticate(account.store, request.headers.get("Authorization", ""))
    if request.headers.get("Stripe-Version", stripe.api_version) != stripe.api_version:
        raise not_modelled(f"an API version other than {stripe.api_version}")
    if body.lstrip().startswith(b"{"):
        raise ApiError("The v1 API takes application/x-www-form-urlencoded bodies, not JSON.")
    return _Call(
        id=request_id,
        method=request.method,
        path=request.url.path,
        form=forms.decode(f"{request.url.query}&{body.decode(errors='replace')}"),
        api_key=api_key,
        idempotency_key=request.headers.get("Idempotency-Key")
        if request.method == "POST"
        else None,
    )
