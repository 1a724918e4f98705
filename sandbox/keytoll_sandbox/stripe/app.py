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

from keytoll_sandbox.stripe import migration, settings, timers
from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api.dispatch import Api
from keytoll_sandbox.stripe.api.traffic import Traffic
from keytoll_sandbox.stripe.controls.objects import ObjectControls
from keytoll_sandbox.stripe.controls.server import ServerControls
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.pages.routes import Pages
from keytoll_sandbox.stripe.resources import ENDPOINTS
from keytoll_sandbox.stripe.store import Store
from keytoll_sandbox.stripe.webhooks import delivery


def create_app(data: Path, url: str, *, raw_card_numbers: bool = False) -> Starlette:
    data.mkdir(parents=True, exist_ok=True)
    account = Account(Store(data / "stripe.sqlite3"), url)
    migration.migrate(account)
    if raw_card_numbers:
        settings.update(account.store, settings.Settings(raw_card_numbers=True))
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
            *ServerControls(account.store, traffic).routes(),
            *ObjectControls(account).routes(),
            *Pages(account).routes(),
        ],
        middleware=[Middleware(_BrowserAccess), Middleware(_TimersFirst, account)],
        exception_handlers={ApiError: _error_response},
        lifespan=lifespan,
    )


class _TimersFirst:
    """No request sees a state that the clock has already left behind."""

    def __init__(self, app: ASGIApp, account: Account) -> None:
        self._app = app
        self._account = account

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        timers.fire_due(self._account)
        await self._app(scope, receive, send)


class _BrowserAccess(CORSMiddleware):
    """Lets Stripe.js call from any page, and keeps the controls out of a page's reach."""

    def __init__(self, app: ASGIApp) -> None:
        super().__init__(
            app, allow_origins=["*"], allow_methods=["POST"], allow_headers=["Authorization"]
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("path", "").startswith(("/v1/", "/v3")):
            await super().__call__(scope, receive, send)
        else:
            await self.app(scope, receive, send)


async def _error_response(_: Request, error: Exception) -> Response:
    assert isinstance(error, ApiError)
    return JSONResponse(error.body(), error.status)
