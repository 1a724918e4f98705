"""A seller's API as it looks behind Keytoll: it knows no keys, only the identity headers."""

import asyncio
import contextlib
import json
import secrets
import time
from collections import defaultdict
from pathlib import Path
from typing import TypeVar

from aiohttp import web
from pydantic import BaseModel, Field, ValidationError

from keytoll_sandbox.sample_api import anthropic_api, mcp_server, openai_api
from keytoll_sandbox.stand_in import new_app

Model = TypeVar("Model", bound=BaseModel)


class Entitlements(BaseModel):
    brands: int = 0


class NewBrand(BaseModel):
    name: str = Field(default="Untitled", min_length=1, max_length=200)


class NewRun(BaseModel):
    seconds: float = Field(default=5, ge=0, le=600)


class Stream(BaseModel):
    count: int = Field(default=5, ge=1, le=1000)
    interval: float = Field(default=0.2, ge=0, le=60)


class Brands:
    def __init__(self) -> None:
        self._by_account: defaultdict[str, dict[str, dict[str, str]]] = defaultdict(dict)

    async def index(self, request: web.Request) -> web.Response:
        brands = list(self._by_account[_account(request)].values())
        return web.json_response({"brands": brands, "limit": _entitlements(request).brands})

    async def create(self, request: web.Request) -> web.Response:
        owned, limit = self._by_account[_account(request)], _entitlements(request).brands
        wanted = await _body(request, NewBrand)
        if len(owned) >= limit:
            raise _error(
                web.HTTPForbidden,
                "brand_limit_reached",
                f"Your plan's limit on brands is {limit}.",
                _action("list", "GET", "/v1/brands", "List your brands, to delete one."),
                _action("tiers", "GET", "/auth/tiers", "Find a plan with more brands."),
                limit=limit,
            )
        brand = {"id": f"brand_{secrets.token_hex(6)}", "name": wanted.name}
        owned[brand["id"]] = brand
        return web.json_response(brand, status=201)

    async def show(self, request: web.Request) -> web.Response:
        return web.json_response(self._find(request))

    async def delete(self, request: web.Request) -> web.Response:
        del self._by_account[_account(request)][self._find(request)["id"]]
        return web.Response(status=204)

    def _find(self, request: web.Request) -> dict[str, str]:
        brand = self._by_account[_account(request)].get(request.match_info["id"])
        if brand:
            return brand
        raise _error(
            web.HTTPNotFound,
            "brand_not_found",
            "You have no such brand.",
            _action("list", "GET", "/v1/brands", "List your brands."),
        )


class Pipeline:
    """One run at a time for each account."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[str, float]] = {}

    async def run(self, request: web.Request) -> web.Response:
        account, wanted = _account(request), await _body(request, NewRun)
        run_id, ends_at = self._latest.get(account, ("", 0))
        if time.monotonic() < ends_at:
            conflict = _error(
                web.HTTPConflict,
                "run_in_progress",
                "A run is already going.",
                _action("retry", "POST", request.path, "Start another once it has ended."),
                run_id=run_id,
            )
            conflict.headers["X-Running-Run-Id"] = run_id
            raise conflict
        run_id = f"run_{secrets.token_hex(6)}"
        self._latest[account] = (run_id, time.monotonic() + wanted.seconds)
        return web.json_response({"run_id": run_id, "status": "running"}, status=202)


async def events(request: web.Request) -> web.StreamResponse:
    try:
        stream = Stream.model_validate(dict(request.query))
    except ValidationError as error:
        raise _invalid(request, error) from None
    response = web.StreamResponse(
        headers={"Content-Type": "text/event-stream", "Cache-Control": "no-cache"}
    )
    with contextlib.suppress(ConnectionError):
        await response.prepare(request)
        for number in range(1, stream.count + 1):
            await response.write(f'id: {number}\ndata: {{"tick": {number}}}\n\n'.encode())
            if number < stream.count:
                await asyncio.sleep(stream.interval)
    return response


async def echo(request: web.Request) -> web.Response:
    """The path and the query are as they were sent, so that a proxy's changes show."""
    async for _ in request.content.iter_any():
        pass
    path, _mark, query = request.raw_path.partition("?")
    headers = {name.lower(): ", ".join(request.headers.getall(name)) for name in request.headers}
    return web.json_response(
        {"method": request.method, "path": path, "query": query, "headers": headers}
    )


def create_app(data: Path) -> web.Application:
    app = new_app()
    brands = Brands()
    app.router.add_get("/v1/brands", brands.index)
    app.router.add_post("/v1/brands", brands.create)
    app.router.add_get("/v1/brands/{id}", brands.show)
    app.router.add_delete("/v1/brands/{id}", brands.delete)
    app.router.add_post("/v1/pipeline/run", Pipeline().run)
    app.router.add_get("/v1/events", events)
    app.router.add_get("/v1/models", openai_api.models)
    app.router.add_post("/v1/chat/completions", openai_api.chat)
    app.router.add_post("/v1/completions", openai_api.completions)
    app.router.add_post("/v1/responses", openai_api.responses)
    app.router.add_post("/v1/embeddings", openai_api.embeddings)
    app.router.add_post("/v1/messages", anthropic_api.messages)
    app.router.add_route("*", "/mcp", mcp_server.answer)
    app.router.add_route("*", r"/{path:[\s\S]*}", echo)
    return app


def _account(request: web.Request) -> str:
    account = request.headers.get("X-Keytoll-Account")
    if account:
        return account
    raise _error(web.HTTPUnauthorized, "call_through_the_gateway", "Call this API through Keytoll.")


def _entitlements(request: web.Request) -> Entitlements:
    try:
        return Entitlements.model_validate_json(request.headers.get("X-Keytoll-Entitlements", "{}"))
    except ValidationError:
        message = "The entitlement `brands` in keytoll.toml must be a whole number."
        raise _error(web.HTTPBadRequest, "invalid_entitlements", message) from None


async def _body(request: web.Request, model: type[Model]) -> Model:
    try:
        return model.model_validate_json(await request.read() or b"{}")
    except ValidationError as error:
        raise _invalid(request, error) from None


def _invalid(request: web.Request, error: ValidationError) -> web.HTTPClientError:
    wrong = {".".join(map(str, each["loc"])) or "body": each["msg"] for each in error.errors()}
    return _error(
        web.HTTPUnprocessableEntity,
        "validation_error",
        " ".join(f"{field}: {cause}." for field, cause in wrong.items()),
        _action("retry", request.method, request.path, "Correct the fields, and send it again."),
        fields=wrong,
    )


def _action(rel: str, method: str, href: str, description: str) -> dict[str, str]:
    return {"rel": rel, "href": href, "method": method, "description": description}


def _error(
    kind: type[web.HTTPClientError],
    code: str,
    message: str,
    *actions: dict[str, str],
    **details: object,
) -> web.HTTPClientError:
    """In the shape of Keytoll's own errors, so that a client needs one way to read them."""
    body = {"error": code, "message": message, **details, "actions": actions}
    return kind(text=json.dumps(body), content_type="application/json")
