"""Sending an admitted call to the seller's API, and its answer back."""

from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

import structlog
from starlette.types import Scope

from keytoll_chassis.config import Config, sections
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.clients import Clients
from keytoll_gateway.errors.problems import PROBLEM_TYPES, Problem
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission import routes
from keytoll_gateway.gate.http.client_connection import ClientConnection
from keytoll_gateway.gate.http.header_bytes import HeaderBytes, as_lines
from keytoll_gateway.gate.proxy import tunnel
from keytoll_gateway.gate.proxy.connection import Broken
from keytoll_gateway.gate.proxy.exchange import CallerLeft, Exchange, Outgoing
from keytoll_gateway.gate.proxy.headers import RequestHeaders, for_client
from keytoll_gateway.gate.proxy.pool import Pool

log = structlog.get_logger()

# The gate's own headers for an answer of that status. It also settles whether the call counts.
Settle = Callable[[int], Awaitable[HeaderBytes]]

_SAFE = frozenset((b"GET", b"HEAD", b"OPTIONS", b"TRACE"))
_UPGRADE = b"connection: Upgrade\r\nupgrade: websocket\r\n"


class Forwarder:
    def __init__(
        self, config: Config, upstream: sections.Upstream, secret: str | None, clients: Clients
    ) -> None:
        self.pool = Pool(upstream)
        self._headers = RequestHeaders(config, upstream, secret, clients)
        self._base_path = urlsplit(upstream.url).path.encode()
        self._read_seconds = upstream.read_seconds
        self._failing = False

    def vet(self, path: bytes, given: dict[bytes, bytes]) -> None:
        """Refuses, before it is counted, a request that cannot be forwarded as it is."""
        if not path.startswith(b"/"):
            raise Problem(ErrorCode.BAD_REQUEST, "The path must start with a slash.")
        if given.get(b"transfer-encoding", b"chunked").lower() != b"chunked":
            raise Problem(
                ErrorCode.BAD_REQUEST, "The only Transfer-Encoding understood is chunked."
            )
        if self._base_path and any(b"/../" in each + b"/" for each in routes.readings(path)):
            raise routes.ambiguous()

    def prepare(
        self, scope: Scope, given: dict[bytes, bytes], key: bytes | None, own: HeaderBytes
    ) -> Outgoing:
        method, target = scope["method"].encode(), self._base_path + scope["raw_path"]
        if scope["query_string"] or "empty_query" in scope:
            target += b"?" + scope["query_string"]
        lines = as_lines(self._headers.build(scope, given, key)) + own
        has_body = chunked = b"transfer-encoding" in given
        if chunked:
            lines += b"transfer-encoding: chunked\r\n"
        elif length := given.get(b"content-length"):
            lines += b"content-length: %b\r\n" % length
            has_body = int(length) > 0
        # A server that expects no body here might read it as the next caller's request.
        last = has_body and method in _SAFE
        if last:
            lines += b"connection: close\r\n"
        elif "websocket" in scope:
            lines += _UPGRADE
        head = b"%b %b HTTP/1.1\r\n%b\r\n" % (method, target, lines)
        return Outgoing(method, head, has_body, chunked, "websocket" in scope, last)

    async def forward(self, request: Outgoing, caller: ClientConnection, settle: Settle) -> None:
        """Raises a Problem if the caller is still to be answered."""
        try:
            if not await self._attempt(request, caller, settle, fresh=False):
                await self._attempt(request, caller, settle, fresh=True)
        except CallerLeft:
            caller.hang_up()
        except (Broken, Problem) as error:
            if isinstance(error, Broken) and not self._failing:
                log.warning("the upstream is failing", error=str(error))
                self._failing = True
            if caller.answered:
                caller.hang_up()
                return
            problem = (
                error if isinstance(error, Problem) else Problem(ErrorCode.UPSTREAM_UNAVAILABLE)
            )
            await settle(PROBLEM_TYPES[problem.code].status)
            raise problem from None

    async def _attempt(
        self, request: Outgoing, caller: ClientConnection, settle: Settle, fresh: bool
    ) -> bool:
        """False if a kept connection closed just as it was used, and a repeat is harmless."""
        connection = await self.pool.take(fresh)
        exchange = Exchange(request, caller, connection, self._read_seconds)
        try:
            try:
                await connection.read_head()
            except Broken:
                harmless = request.method in _SAFE and not request.has_body
                if harmless and connection.reused and not connection.received:
                    return False
                raise
            status, self._failing = connection.status, False
            metrics.upstream_answers[status] += 1
            lines = for_client(connection.headers, connection.by_name, await settle(status))
            if status == 101:
                await self._switch(exchange, caller, lines)
            else:
                await exchange.relay(lines)
            return True
        finally:
            self.pool.release(connection, reusable=exchange.end())

    async def _switch(
        self, exchange: Exchange, caller: ClientConnection, lines: HeaderBytes
    ) -> None:
        connection = exchange.connection
        if not exchange.request.websocket or connection.error:
            raise Broken("It switched protocols unasked, or hung up at once.")
        if caller.gone:
            raise CallerLeft
        self.pool.forget(connection)  # open sockets must not starve ordinary calls
        transport = caller.take_over()
        accepted = b"HTTP/1.1 101 Switching Protocols\r\n%b%b\r\n" % (lines, _UPGRADE)
        transport.write(accepted + connection.after_upgrade)
        await tunnel.splice(transport, connection.transport, self._read_seconds)
