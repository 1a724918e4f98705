"""The connections to the seller's API."""

import asyncio
import ssl
import time
from urllib.parse import urlsplit

from keytoll_chassis.config import sections
from keytoll_gateway.gate.proxy.connection import Broken, Connection

_PATROL_SECONDS = 0.1


class Pool:
    def __init__(self, upstream: sections.Upstream) -> None:
        url = urlsplit(upstream.url)
        self._upstream = upstream
        self._tls = ssl.create_default_context() if url.scheme == "https" else None
        self._address = (url.hostname or "", url.port or (443 if self._tls else 80))
        self._places = asyncio.Semaphore(upstream.max_connections)
        self._idle: list[Connection] = []
        self._busy: set[Connection] = set()

    async def take(self, fresh: bool) -> Connection:
        """Raises Broken. What it gives must be released."""
        seconds = self._upstream.connect_seconds
        if not self._places.locked():
            await self._places.acquire()
        else:
            try:
                async with asyncio.timeout(seconds):
                    await self._places.acquire()
            except TimeoutError:
                raise Broken("All of upstream.max_connections are in use.") from None
        try:
            connection = (None if fresh else self._last_idle()) or await self._open(seconds)
        except BaseException:
            self._places.release()
            raise
        self._busy.add(connection)
        return connection

    def release(self, connection: Connection, reusable: bool) -> None:
        self.forget(connection)
        if reusable and connection.keep_alive and connection.error is None:
            connection.reused, connection.active_at = True, time.monotonic()
            self._idle.append(connection)
        else:
            connection.transport.abort()

    def forget(self, connection: Connection) -> None:
        """Frees its place, and leaves it open."""
        connection.on_patrol = None
        if connection in self._busy:
            self._busy.remove(connection)
            self._places.release()

    async def reap_timeouts(self) -> None:
        """One timer for all connections, which is far cheaper than one for each call."""
        try:
            while True:
                await asyncio.sleep(_PATROL_SECONDS)
                now = time.monotonic()
                for connection in list(self._busy):
                    if connection.on_patrol:
                        connection.on_patrol(now)
                while self._idle and self._idle[0].active_at < now - self._upstream.idle_seconds:
                    self._idle.pop(0).transport.close()
        finally:
            for connection in self._idle:
                connection.transport.close()

    def _last_idle(self) -> Connection | None:
        while self._idle:
            if not (connection := self._idle.pop()).transport.is_closing():
                return connection
        return None

    async def _open(self, seconds: float) -> Connection:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(seconds):
                opened = await loop.create_connection(Connection, *self._address, ssl=self._tls)
        except OSError as error:
            raise Broken(f"No connection: {error!r}") from None
        return opened[1]
