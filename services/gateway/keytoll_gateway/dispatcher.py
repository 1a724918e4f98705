"""The first stop of every request: the check, one of Keytoll's own routes, or the proxy."""

import asyncio
import resource
from collections.abc import Sequence
from time import monotonic
from urllib.parse import unquote, urlsplit

import structlog
from starlette.routing import compile_path
from starlette.types import ASGIApp

from keytoll_gateway.gate.admission.routes import Routes, require_reachable
from keytoll_gateway.gate.http import check
from keytoll_gateway.gate.http.asgi import AsgiHandler
from keytoll_gateway.gate.http.call import CallContext
from keytoll_gateway.gate.http.connection import ClientConnection
from keytoll_gateway.gate.http.handler import Handler
from keytoll_gateway.gate.http.listener import Listener
from keytoll_gateway.gate.http.request import Request
from keytoll_gateway.gate.proxy.proxy import Proxy
from keytoll_gateway.web.middleware import WEBHOOK_PATH
from keytoll_gateway.wiring import Gateway

log = structlog.get_logger()

# All under these is Keytoll's. Under /auth and /v1/account, only the paths of its routes are.
_RESERVED = ("/dashboard/", "/gate/")
_CHECK_PREFIX = check.PATH + b"/"
_OTHER_FILES = 128  # for Redis, the broker, logs and imports
_LAST_ANSWERS_SECONDS = 2  # after a drain, for the refunds and answers of calls that were cut


class Dispatcher:
    def __init__(self, gateway: Gateway, own_routes: ASGIApp, own_paths: Sequence[str]) -> None:
        """Raises ConfigError."""
        config = self._config = gateway.config
        self._own_routes = own_routes
        self._own_paths = [compile_path(path)[0] for path in own_paths]
        self._own_tasks: set[asyncio.Task[None]] = set()
        # Most of the seller's paths are told from Keytoll's by how they begin.
        beginnings = {path.partition("{")[0][:6] for path in (*own_paths, *_RESERVED)}
        self._own_beginnings = tuple(each.encode() for each in beginnings)
        site = config.site
        apart = site.dashboard_origin != site.public_url
        self._dashboard_host = urlsplit(site.dashboard).netloc.encode() if apart else None
        # Behind someone else's proxy, a rule may be for any path.
        require_reachable(config.routes, self._is_own if config.all_upstreams else lambda _: False)
        self.context = CallContext(
            Routes(config.routes), gateway.gate.admission, gateway.clients, gateway.problems
        )
        max_connections = _max_connections(config.gate.max_connections)
        self._proxy = Proxy(config, gateway.settings.upstream_secret, self.context, max_connections)
        self.listener = Listener(self.dispatch, gateway.problems, config.gate, max_connections)

    def dispatch(self, connection: ClientConnection, request: Request) -> Handler:
        path = request.path
        if path == check.PATH or path.startswith(_CHECK_PREFIX):
            return check.Check(self.context, connection, request)
        may_be_own = path.startswith(self._own_beginnings) or path.find(b"%") >= 0
        if (may_be_own and self._is_own(unquote(path))) or (
            self._dashboard_host and request.fields.get(b"host") == self._dashboard_host
        ):
            limits = self._config.limits
            size = limits.webhook_bytes if unquote(path) == WEBHOOK_PATH else limits.body_bytes
            return AsgiHandler(
                connection, request, self._own_routes, (size, limits.body_seconds), self._own_tasks
            )
        return self._proxy.handler(connection, request)

    async def check_deadlines(self) -> None:
        self.listener.check_deadlines()
        for upstream in self._proxy.upstreams.values():
            upstream.pool.check_deadlines()

    async def drain(self, cut_now: asyncio.Event) -> None:
        """Lets what is under way finish. What cannot finish in time is refunded, and told so."""
        await self.listener.drain()
        await self._wait_until_quiet(self._config.drain_seconds, cut_now)
        if self.context.open_calls:
            log.warning("cutting calls short", calls=len(self.context.open_calls))
        for call in list(self.context.open_calls):
            call.cut_short()
        await self._wait_until_quiet(_LAST_ANSWERS_SECONDS, asyncio.Event())
        for connection in list(self.listener.connections):
            connection.transport.abort()
        for task in self._own_tasks:
            task.cancel()
        for upstream in self._proxy.upstreams.values():
            upstream.pool.close()

    async def _wait_until_quiet(self, seconds: float, give_up: asyncio.Event) -> None:
        deadline = monotonic() + seconds
        while self.listener.connections or self.context.open_calls or self._own_tasks:
            if give_up.is_set() or monotonic() >= deadline:
                return
            await asyncio.sleep(0.05)

    def _is_own(self, path: str) -> bool:
        if path == "/dashboard" or path.startswith(_RESERVED):
            return True
        return any(pattern.match(path) for pattern in self._own_paths)


def _max_connections(wanted: int) -> int:
    """Each client's connection may need a second one, to the upstream."""
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    possible = max((files - _OTHER_FILES) // 2, 16)
    if files == resource.RLIM_INFINITY or possible >= wanted:
        return wanted
    log.warning("the hard limit on open files allows fewer connections", connections=possible)
    return possible
