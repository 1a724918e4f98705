"""One HTTP/1.1 connection to the seller's API.

The ready-made clients either rewrite paths and headers, or cost more than all the rest of a call.
"""

import asyncio
import os
import re
from contextlib import suppress
from typing import TYPE_CHECKING, cast

from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.http import bodies
from keytoll_gateway.gate.http.lines import HEAD_END
from keytoll_gateway.gate.proxy.answer import Answer, Broken
from keytoll_gateway.gate.proxy.tls import Tls

if TYPE_CHECKING:
    from keytoll_gateway.gate.proxy.exchange import Exchange

_MAX_HEAD_BYTES = 256 * 1024  # with its interim answers
_BARE_LINE_FEED = re.compile(rb"(?<!\r)\n")


class UpstreamConnection(asyncio.Protocol):
    """It gathers the answer, and tells its exchange whenever there is more to take."""

    transport: asyncio.Transport

    def __init__(self, tls: Tls | None) -> None:
        self.exchange: Exchange | None = None  # with none, any byte that comes is out of turn
        self.answer: Answer | None = None
        self.pieces: list[bytes] = []  # of the body, not yet taken
        self.error: str | None = None  # why nothing more will be read
        self.received = False
        self.reused = False
        self.idle_since = 0.0
        # Done when the connection can carry a request, or has failed.
        self.ready = asyncio.get_running_loop().create_future()
        self._tls = tls
        self._partial_head = bytearray()
        self._head_bytes = 0
        self._body: bodies.Body | None = None  # while some of it is still to be read
        self._head_only = self._tunnel = self._sent_eof = False

    def begin(self, exchange: "Exchange", head: bytes, head_only: bool) -> None:
        self.exchange = exchange
        self.received = False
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
        answer = self.answer
        return answer is not None and answer.keep_alive and not (self.error or self._sent_eof)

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
        try:
            if self.exchange is None:
                raise Broken("It sent bytes that answer no request.")
            self.received = True
            while data and self.answer is None:
                data = self._read_head(data)
            while data:
                data = self._read_body(data)
        except Broken as error:
            self._break(f"Its answer is not valid HTTP: {error}")
        except Problem as problem:
            self._break(f"Its answer is not valid HTTP: {problem.message}")

    def _read_head(self, data: bytes) -> bytes:
        """Returns what is left of `data`."""
        head, end, rest = data.lstrip(b"\r\n").partition(HEAD_END)
        if self._partial_head or not end:
            head, end, rest = self._gather_head(data)
            if not end:
                return b""
        self._head_bytes += len(head)
        if self._head_bytes > _MAX_HEAD_BYTES:
            raise Broken("Its headers are too large.")
        answer = Answer(head)
        if answer.status == 101:
            if b"upgrade" not in answer.fields:
                raise Broken("Status 101, with no Upgrade.")
            self._tunnel, self._body = True, bodies.EndlessBody()
        elif answer.status < 200:
            return rest  # an interim answer: the real one follows
        elif self._head_only:
            # Some servers send a body all the same, so the connection is not used again.
            answer.complete, answer.keep_alive, rest = True, False, b""
        elif answer.status in (204, 304):
            answer.complete = True
        elif answer.length == len(rest):  # most answers come in one piece
            self.pieces.append(rest)
            answer.complete, rest = True, b""
        else:
            self._body = answer.body()
        self.answer = answer
        return rest

    def _gather_head(self, data: bytes) -> tuple[bytes, bytes, bytes]:
        """As `partition`, for a head that arrives in pieces."""
        gathered = self._partial_head
        known = len(gathered)
        gathered += data if gathered else data.lstrip(b"\r\n")
        if gathered.find(HEAD_END, max(known - 3, 0)) >= 0:
            self._partial_head = bytearray()
            return bytes(gathered).partition(HEAD_END)
        if self._head_bytes + len(gathered) > _MAX_HEAD_BYTES:
            raise Broken("Its headers are too large.")
        if not b"HTTP/".startswith(gathered[:5]) or _BARE_LINE_FEED.search(gathered, known):
            raise Broken("Its head is malformed.")
        return b"", b"", b""

    def _read_body(self, data: bytes) -> bytes:
        body, answer = self._body, self.answer
        if body is None or answer is None:
            raise Broken("More bytes follow its end.")
        piece, rest = body.read(data)
        self.pieces.append(piece)
        if body.done:
            self._body, answer.complete = None, True
        return rest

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
        if self.answer and isinstance(self._body, bodies.EndlessBody) and self.error is None:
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
