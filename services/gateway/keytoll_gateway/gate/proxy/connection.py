"""One HTTP/1.1 connection to the seller's API.

Written on httptools because the ready-made clients either rewrite paths and headers, or cost more
than all the rest of a call.
"""

import asyncio
import os
import re
from contextlib import suppress
from typing import TYPE_CHECKING, cast

import httptools

from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.proxy.tls import Tls

if TYPE_CHECKING:
    from keytoll_gateway.gate.proxy.exchange import Exchange

# For a head with its interim answers, and for the trailers.
_MAX_HEAD_BYTES = 256 * 1024
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")


class Broken(Exception):
    """The seller's API cannot be reached, hung up early, or did not speak HTTP."""


class Answer:
    __slots__ = ("complete", "fields", "headers", "reason", "status", "trailers")

    def __init__(self, status: int, reason: bytes, headers: RawHeaders) -> None:
        self.status = status
        self.reason = reason
        self.headers = headers  # in order, with names in lower case
        self.fields = dict(headers)  # the last value of each name
        self.trailers: RawHeaders = []
        self.complete = False


class UpstreamConnection(asyncio.Protocol):
    """It gathers the answer, and tells its exchange whenever there is more to take."""

    transport: asyncio.Transport

    def __init__(self, tls: Tls | None) -> None:
        self.exchange: Exchange | None = None  # with none, any byte that comes is out of turn
        self.answer: Answer | None = None
        self.pieces: list[bytes] = []  # of the body, not yet taken
        self.error: str | None = None  # why nothing more will be read
        self.received = False
        self.keep_alive = False
        self.reused = False
        self.idle_since = 0.0
        # Done when the connection can carry a request, or has failed.
        self.ready = asyncio.get_running_loop().create_future()
        self._tls = tls
        self._headers: RawHeaders = []
        self._reason = b""
        self._head_bytes = 0
        self._head_only = self._ends_with_connection = self._tunnel = self._sent_eof = False
        self.on_body = self.pieces.append
        self._parser = httptools.HttpResponseParser(self)

    def begin(self, exchange: "Exchange", head: bytes, head_only: bool) -> None:
        self.exchange = exchange
        self.received = self.keep_alive = False
        self._head_only, self._head_bytes = head_only, 0
        self.write(head)

    def write(self, data: bytes) -> None:
        if not data or self._sent_eof or self.transport.is_closing():
            return
        self.transport.write(self._tls.encrypt(data) if self._tls else data)

    def write_eof(self) -> None:
        if self._sent_eof or self.transport.is_closing():
            return
        self._sent_eof = True
        # A server that closes with TLS's goodbye unread sends a reset, which would cut its answer.
        if self._tls and (self._tunnel or self.exchange is None):
            self.transport.write(self._tls.goodbye())
        self.transport.write_eof()

    @property
    def reusable(self) -> bool:
        return self.keep_alive and self.error is None and not self._sent_eof

    def close(self, flush_seconds: float = 0) -> None:
        """What has been written gets that long to leave."""
        self.exchange = None
        self.error = self.error or "It was closed."
        if self.transport.is_closing():
            return
        if not self.transport.get_write_buffer_size():
            if self._tls and self._tls.established:
                self.write_eof()
            self.transport.abort()
        else:
            self.transport.close()
            asyncio.get_running_loop().call_later(flush_seconds, self.transport.abort)

    # For the event loop.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(0)  # the kernel's buffer is enough
        if self._tls:
            self.data_received(b"")  # begins the handshake
        else:
            self._set_ready()

    def data_received(self, data: bytes) -> None:
        if self._tls:
            self._read_tls(self._tls, data)
        else:
            self._read(data)
        if self.exchange:
            self.exchange.on_progress()

    def eof_received(self) -> bool:
        self._on_end_of_input()
        if self.exchange is None:
            return False
        self.exchange.on_progress()
        return True  # it may still be reading the request

    def connection_lost(self, exc: Exception | None) -> None:
        if exc and self.exchange and self.error is None:
            self._read_what_is_left()
        self._stop(f"The connection was lost: {exc!r}")
        if self.exchange:
            self.exchange.on_upstream_closed()
        del self._parser  # it refers to this object, which would wait for the collector

    def pause_writing(self) -> None:
        if self.exchange:
            self.exchange.pause_upload()

    def resume_writing(self) -> None:
        if self.exchange:
            self.exchange.resume_upload()

    # Reading.

    def _read_tls(self, tls: Tls, data: bytes) -> None:
        plain, output = tls.decrypt(data), tls.output()
        if output and not self._sent_eof and not self.transport.is_closing():
            self.transport.write(output)
        if plain:
            self._read(plain)
        if tls.error:
            self._break(f"TLS failed: {tls.error}")
        elif tls.closed:
            self._on_end_of_input()
        elif tls.established:
            self._set_ready()

    def _read(self, data: bytes) -> None:
        if self._tunnel:
            self.pieces.append(data)
            return
        if self.exchange is None:
            self._break("It sent bytes that answer no request.")
            return
        self.received = True
        pieces = len(self.pieces)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            if self.answer and self.answer.status == 101:
                self._tunnel = self._ends_with_connection = True
                self.pieces.append(data[upgrade.args[0] :])
            else:
                self._break("It switched protocols without saying so.")
        except httptools.HttpParserError as error:
            self._break(f"Its answer is not valid HTTP: {error.__context__ or error}")
        if self._head_only:
            self.pieces.clear()
        if len(self.pieces) > pieces:
            self._head_bytes = 0
        else:
            self._head_bytes += len(data)
            if self._head_bytes > _MAX_HEAD_BYTES:
                self._break("Its headers or trailers are too large.")

    def _read_what_is_left(self) -> None:
        """A write that fails ends the connection, though an answer such as 413 may have come."""
        with suppress(OSError):
            descriptor = self.transport.get_extra_info("socket").fileno()
            while self.error is None and (data := os.read(descriptor, 256 * 1024)):
                if self._tls:
                    self._read_tls(self._tls, data)
                else:
                    self._read(data)

    def _on_end_of_input(self) -> None:
        if self.answer and self._ends_with_connection and self.error is None:
            self.answer.complete = True
        self._stop("It closed the connection.")

    def _break(self, reason: str) -> None:
        self._stop(reason)
        self.transport.abort()

    def _stop(self, reason: str) -> None:
        self.error = self.error or reason
        self._set_ready()

    def _set_ready(self) -> None:
        if not self.ready.done():
            self.ready.set_result(None)

    # For the parser.

    def on_message_begin(self) -> None:
        if self.answer:
            raise Broken("A second answer to one request.")
        self._headers, self._reason = [], b""

    def on_status(self, reason: bytes) -> None:
        self._reason += reason

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers.append((name.lower(), value))

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code()
        if not 200 <= status <= 599 and status != 101:
            if 100 <= status < 200:
                return  # an interim answer: the real one follows
            raise Broken(f"Status {status}.")
        if status == 101 and not self._parser.should_upgrade():
            raise Broken("Status 101, with no Upgrade.")
        reason = self._reason
        if reason != b"OK" and _CONTROL.search(reason):
            reason = b""
        answer = Answer(status, reason, self._headers)
        self._ends_with_connection = b"content-length" not in answer.fields
        if b"transfer-encoding" in answer.fields:
            codings = [value for name, value in answer.headers if name == b"transfer-encoding"]
            if b",".join(codings).strip().lower() != b"chunked":
                raise Broken("A Transfer-Encoding other than chunked.")
            self._ends_with_connection = False
        # After HEAD the parser would wait for a body, so that connection is not used again.
        answer.complete = self._head_only
        self.answer, self._headers = answer, answer.trailers

    def on_message_complete(self) -> None:
        answer = self.answer
        if answer and not answer.complete and answer.status != 101:
            answer.complete, self.keep_alive = True, self._parser.should_keep_alive()
