"""One HTTP/1.1 connection to the seller's API.

Written on httptools because the ready-made clients either rewrite paths and headers, or cost more
than all the rest of a call.
"""

import asyncio
import time
from collections.abc import Callable
from typing import cast

import httptools

from keytoll_gateway.errors.problems import RawHeaders

_MOST_HEAD_BYTES = 256 * 1024
_MOST_BUFFERED_BYTES = 256 * 1024


class Broken(Exception):
    """The seller's API cannot be reached, hung up early, or did not speak HTTP."""


class Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        self._arrived: asyncio.Future[None] | None = None
        self._writable = asyncio.Event()
        self._writable.set()
        self._chunks: list[bytes] = []
        self._buffered = 0
        self._head_only = False
        self.error: Exception | None = None
        self.reused = False
        self.active_at = 0.0
        self.on_patrol: Callable[[float], None] | None = None
        # The answer that is being read. With none, any byte that comes is out of turn.
        self.received = 0
        self.status = 0
        self.headers: RawHeaders = []
        self.by_name: dict[bytes, bytes] = {}
        self.complete = True
        self.keep_alive = False
        self.after_upgrade = b""

    @property
    def readable(self) -> bool:
        return self.complete or bool(self._chunks)

    def begin(self, head: bytes, head_only: bool) -> None:
        self.received, self.status, self.headers = 0, 0, []
        self.complete, self.keep_alive, self._head_only = False, False, head_only
        self.active_at = time.monotonic()
        if self.error is None:
            self.transport.write(head)

    async def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)
        self.active_at = time.monotonic()
        await self._writable.wait()

    async def read_head(self) -> None:
        while not self.status:
            await self._more()

    async def read(self) -> bytes:
        """What has come of the body. It is the last part if `complete` is then true."""
        while not self.readable:
            await self._more()
        chunks, self._chunks = self._chunks, []
        if self._buffered > _MOST_BUFFERED_BYTES and not self.transport.is_closing():
            self.transport.resume_reading()
            self.active_at = time.monotonic()
        self._buffered = 0
        return b"".join(chunks)

    def fail(self, error: Exception) -> None:
        """Hangs up. Whoever reads gets what had arrived, and then this error."""
        self.error = self.error or error
        self.transport.abort()
        self._writable.set()
        self._wake()

    def _more(self) -> asyncio.Future[None]:
        if self.error:
            raise self.error
        self._arrived = asyncio.Future()
        return self._arrived

    def _wake(self) -> None:
        if self._arrived and not self._arrived.done():
            self._arrived.set_result(None)

    # The event loop calls these.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        framed = b"content-length" in self.by_name or b"transfer-encoding" in self.by_name
        if self.status and not framed and exc is None and self.error is None:
            self.complete = True  # such a body ends where the connection does
        self.fail(Broken(f"The connection was closed: {exc!r}"))

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def data_received(self, data: bytes) -> None:
        if self.complete:
            self.fail(Broken("It sent bytes that answer no request."))
            return
        self.active_at = time.monotonic()
        self.received += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self.after_upgrade = data[upgrade.args[0] :]
            self.keep_alive = False
            self.transport.pause_reading()
        except httptools.HttpParserError as error:
            self.fail(Broken(f"Its answer is not valid HTTP: {error.__context__ or error}"))
        if self._buffered > _MOST_BUFFERED_BYTES and self.error is None:
            self.transport.pause_reading()
        elif not self.status and self.received > _MOST_HEAD_BYTES:
            self.fail(Broken("Its headers are too large."))
        self._wake()

    # The parser calls these.

    def on_message_begin(self) -> None:
        if self.complete:
            raise Broken("A second answer to one request.")

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:  # else it is a trailer
            self.headers.append((name.lower(), value))

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code()
        if not 100 <= status <= 599:
            raise Broken(f"Status {status}.")
        if status < 200 and status != 101:
            self.headers = []  # an interim answer: the real one follows
            return
        self.status, self.by_name = status, dict(self.headers)
        # The parser would wait for a body, so such a connection is not used again.
        self.complete = self._head_only

    def on_body(self, body: bytes) -> None:
        if not self.complete:
            self._chunks.append(body)
            self._buffered += len(body)

    def on_message_complete(self) -> None:
        if self.status and not self.complete:
            self.complete, self.keep_alive = True, self._parser.should_keep_alive()
