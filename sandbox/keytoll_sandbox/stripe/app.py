"""Wires the stand-in together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from keytoll_sandbox.stripe import timers
from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api.dispatch import Api
from keytoll_sandbox.stripe.api.traffic import Traffic
from keytoll_sandbox.stripe.controls import Controls
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.pages.routes import Pages
from keytoll_sandbox.stripe.resources import ENDPOINTS
from keytoll_sandbox.stripe.store import Store
from keytoll_sandbox.stripe.webhooks import delivery


def create_app(data: Path, url: str) -> Starlette:
    data.mkdir(parents=True, exist_ok=True)
    account = Account(Store(data / "stripe.sqlite3"), url)
    traffic = Traffic()
    api = Api(account, traffic, ENDPOINTS)

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(run(account)) for run in (timers.run, delivery.run)]
        yield
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    return Starlette(
        routes=[
            Route("/v1/{path:path}", api.answer, methods=["GET", "POST", "DELETE"]),
            *Controls(account, traffic).routes(),
            *Pages(account).routes(),
        ],
        middleware=[Middleware(_BrowserAccess)],
        exception_handlers={ApiError: _refusal},
        lifespan=lifespan,
    )


class _BrowserAccess(CORSMiddleware):
    """Lets Stripe.js call from any page, and keeps the controls out of a page's reach."""

    def __init__(self, app: ASGIApp) -> None:
        super().__init__(
            app, allow_origins=["*"], allow_methods=["POST"], allow_headers=["Authorization"]
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        public = scope.get("path", "").startswith(("/v1/", "/v3"))
        await (super().__call__ if public else self.app)(scope, receive, send)


async def _refusal(_: Request, error: Exception) -> Response:
    assert isinstance(error, ApiError)
    return JSONResponse(error.body(), error.status)
