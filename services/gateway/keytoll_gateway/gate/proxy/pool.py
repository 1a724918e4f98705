"""The connections to one upstream, and the calls that wait for one."""

import asyncio
import socket
import ssl
from collections import deque
from itertools import islice
from time import monotonic
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import aiohappyeyeballs
import structlog

from keytoll_chassis.config import sections
from keytoll_gateway.gate.proxy.answer import Broken
from keytoll_gateway.gate.proxy.connection import UpstreamConnection
from keytoll_gateway.gate.proxy.shares import Shares
from keytoll_gateway.gate.proxy.tls import Tls

if TYPE_CHECKING:
    from keytoll_gateway.gate.proxy.exchange import Exchange

log = structlog.get_logger()

_NEXT_ADDRESS_SECONDS = 0.25  # as RFC 8305 advises
_MAX_OWNERS_TRIED = 100  # when a place is freed
_WARNING_SECONDS = 10


class Pool:
    def __init__(self, settings: sections.Upstream) -> None:
        url = urlsplit(settings.url)
        self.settings = settings
        self.shares = Shares(settings.max_connections)
        self.exchanges: set[Exchange] = set()
        self._tls = ssl.create_default_context() if url.scheme == "https" else None
        self._host = url.hostname or ""
        self._port = url.port or (443 if self._tls else 80)
        self._last_good_address: object = None
        self._idle: deque[UpstreamConnection] = deque()
        # Owners take turns, so that one's long queue delays no other.
        self._waiting: dict[str, dict[Exchange, None]] = {}
        self._warned_at = -float(_WARNING_SECONDS)

    def take_place(self, exchange: "Exchange", owner: str) -> bool:
        """If not now, the exchange's `on_place` is called in its turn."""
        if owner not in self._waiting and self.shares.take(owner):
            return True
        self._waiting.setdefault(owner, {})[exchange] = None
        return False

    def stop_waiting(self, exchange: "Exchange", owner: str) -> None:
        queue = self._waiting.get(owner, {})
        queue.pop(exchange, None)
        if not queue:
            self._waiting.pop(owner, None)

    def free_place(self, owner: str) -> None:
        self.shares.release(owner)
        if self._waiting:
            # Not from here: a call that fails at once would free its place, and so on, ever deeper.
            asyncio.get_running_loop().call_soon(self._serve_next)

    def _serve_next(self) -> None:
        for owner in list(islice(self._waiting, _MAX_OWNERS_TRIED)):
            if not self.shares.free:
                return
            queue = self._waiting[owner] = self._waiting.pop(owner)  # to the back of the line
            if self.shares.take(owner):
                exchange = next(iter(queue))
                self.stop_waiting(exchange, owner)
                exchange.on_place()
                asyncio.get_running_loop().call_soon(self._serve_next)
                return

    def take_idle(self) -> UpstreamConnection | None:
        while self._idle:
            connection = self._idle.pop()
            if connection.error is None:
                return connection
            connection.close()
        return None

    def keep(self, connection: UpstreamConnection) -> None:
        connection.exchange = connection.answer = None
        connection.reused, connection.idle_since = True, monotonic()
        self._idle.append(connection)

    async def connect(self) -> UpstreamConnection:
        """Raises Broken."""
        connection = UpstreamConnection(Tls(self._tls, self._host) if self._tls else None)
        try:
            async with asyncio.timeout(self.settings.connect_seconds):
                opened = await self._open_socket()
                await asyncio.get_running_loop().create_connection(lambda: connection, sock=opened)
                try:
                    await connection.ready
                except asyncio.CancelledError:
                    connection.close()
                    raise
        except OSError as error:
            raise Broken(f"No connection: {error!r}") from None
        if connection.error:
            connection.close()
            raise Broken(connection.error)
        return connection

    async def _open_socket(self) -> socket.socket:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
        addresses = sorted(found, key=lambda each: each[4] != self._last_good_address)
        opened = await aiohappyeyeballs.start_connection(
            addresses, happy_eyeballs_delay=_NEXT_ADDRESS_SECONDS
        )
        try:
            self._last_good_address = opened.getpeername()
        except OSError:
            opened.close()
            raise
        return opened

    def warn(self, error: str) -> None:
        if monotonic() - self._warned_at >= _WARNING_SECONDS:
            self._warned_at = monotonic()
            log.warning("the upstream is failing", upstream=self.settings.url, error=error)

    def check_deadlines(self) -> None:
        """One timer for all exchanges is far cheaper than one for each."""
        now = monotonic()
        self._serve_next()
        for exchange in [each for each in self.exchanges if each.deadline <= now]:
            exchange.on_deadline()
        while self._idle and self._idle[0].idle_since < now - self.settings.idle_seconds:
            self._idle.popleft().close()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
