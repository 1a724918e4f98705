"""One client's connection. It takes one request at a time, and reads only what can be passed on."""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, cast

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.http import bodies
from keytoll_gateway.gate.http.handler import Handler
from keytoll_gateway.gate.http.lines import HEAD_END
from keytoll_gateway.gate.http.request import MAX_HEAD_BYTES, PartialHead, Request

if TYPE_CHECKING:
    from keytoll_gateway.gate.http.listener import Listener

# Reading pauses when this much input waits. One read of the event loop's may add 256 kB to it.
_MAX_UNREAD_BYTES = 16 * 1024
# After this many heads or pieces of a body, other connections get their turn.
_STEPS_PER_TURN = 16
# An unwanted body up to this size is read, to keep the connection.
_MAX_SKIPPED_BYTES = 64 * 1024
# To close with input unread sends a reset, which can destroy the answer. So input is dropped
# until the client closes, is quiet for the first of these times, or has had the second.
_LINGER_QUIET_SECONDS = 5
_LINGER_SECONDS = 30
_FLUSH_SECONDS = 60  # for the client to take the last bytes of a connection that is closing


class ClientConnection(asyncio.Protocol):
    __slots__ = (
        "_advancing",
        "_body",
        "_body_paused",
        "_eof",
        "_linger_until",
        "_listener",
        "_partial",
        "_reading",
        "_sink",
        "_unread",
        "_write_paused",
        "buffered",
        "deadline",
        "handler",
        "origin_lines",
        "owes_answer",
        "peer",
        "transport",
    )

    transport: asyncio.Transport
    peer: str

    def __init__(self, listener: "Listener") -> None:
        self._listener = listener
        self.handler: Handler | None = None  # until both its request and its answer have ended
        self.deadline = monotonic() + listener.head_seconds
        self.buffered = 0  # as last reported to the listener
        # The proxy's note of the headers that say who this client is, and what they were made for.
        self.origin_lines: tuple[object, bytes | None, bytes] | None = None
        self.owes_answer = False  # the end of an upstream's answer waits to be sent
        self._unread = b""
        self._partial: PartialHead | None = None
        self._body: bodies.Body | None = None  # while some of it is still to be read
        self._sink: bodies.Sink | None = None
        self._linger_until = 0.0
        self._reading = True
        self._advancing = self._body_paused = self._write_paused = self._eof = False

    # For handlers.

    def read_body(self, sink: bodies.Sink) -> None:
        """Only for a request that has a body. `sink` may raise a Problem, which goes to `fail`."""
        if self.handler is None:
            return
        request = self.handler.request
        if request.expects_continue:
            request.expects_continue = False
            self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        self._sink = sink
        self._advance()

    def collect_body(
        self, max_bytes: int, seconds: float, on_body: Callable[[bytes], None]
    ) -> None:
        """Gives the whole body to `on_body`, or a 400, 408 or 413 to the handler's `fail`."""
        if self.handler is None:
            return
        if self._body is None:
            on_body(b"")
        elif self.handler.request.length > max_bytes:
            self.handler.fail(bodies.too_large(max_bytes))
        else:
            self.deadline = monotonic() + seconds
            self.read_body(bodies.Collector(max_bytes, on_body))

    def read_tunnel(self, sink: bodies.Sink) -> None:
        self._body = bodies.EndlessBody()
        self.read_body(sink)

    def pause_body(self) -> None:
        self._body_paused = True

    def resume_body(self) -> None:
        self._body_paused = False
        self._advance()

    def discard_body(self) -> None:
        """Some clients read no answer until they have sent everything."""
        if self._body is None or self.handler is None:
            return
        self._sink, self._body_paused = bodies.discard, False
        if self.handler.ended:
            self.handler.owner = None
            if not self.handler.request.keep_alive:
                self.close()
                return
            self.deadline = monotonic() + _LINGER_SECONDS
        self._advance()

    def decide_keep_alive(self, request: Request) -> bool:
        """As an answer begins: whether another request may follow this one."""
        if self._listener.draining:
            request.keep_alive = False
        elif self._body is not None and not self._passes_body_on():
            # A client that waits for 100 Continue may or may not send its body now.
            is_small = 0 < request.length <= _MAX_SKIPPED_BYTES
            if request.expects_continue or not is_small:
                request.keep_alive = False
        return request.keep_alive

    def on_answer_end(self) -> None:
        if self._body is None:
            self._end_request()
        elif not self._passes_body_on():
            self.discard_body()
        elif self.handler and not self.handler.request.keep_alive:
            self.transport.write_eof()  # the upstream has answered, and reads on

    def close(self) -> None:
        """Sends what has been written, and then closes."""
        self._drop_request()
        if self._eof:
            self._close_now()
        elif not self.transport.is_closing() and not self._linger_until:
            self._linger_until = monotonic() + _LINGER_SECONDS
            self.deadline = monotonic() + _LINGER_QUIET_SECONDS
            self.transport.write_eof()
            self._regulate()

    def reset(self) -> None:
        with suppress(OSError):
            raw: socket.socket = self.transport.get_extra_info("socket")
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.transport.abort()

    # For the listener.

    @property
    def idle(self) -> bool:
        closing = self._linger_until or self.transport.is_closing()
        return not (self.handler or self._partial or self._unread or closing)

    def on_deadline(self) -> None:
        self.deadline = inf
        if self.transport.is_closing():
            self.reset()
        elif self.handler and not self.handler.ended:
            self._refuse(Problem(ErrorCode.REQUEST_TIMEOUT))
        elif self._partial:
            self._refuse(Problem(ErrorCode.REQUEST_TIMEOUT, "The headers did not arrive in time."))
        else:
            self._close_now()

    # For the event loop.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(0)  # the kernel's buffer is enough
        peer = transport.get_extra_info("peername")
        self.peer = peer[0] if peer else "unknown"
        self._listener.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._listener.remove(self)
        self._drop_request()

    def data_received(self, data: bytes) -> None:
        if self._linger_until:
            self.deadline = min(monotonic() + _LINGER_QUIET_SECONDS, self._linger_until)
        else:
            self._unread += data
            self._advance()

    def eof_received(self) -> bool:
        self._eof = True
        self._advance()
        return True

    def pause_writing(self) -> None:
        self._write_paused = True
        if self.handler:
            self.handler.pause_answer()

    def resume_writing(self) -> None:
        self._write_paused = self.owes_answer = False
        if self.handler:
            self.handler.resume_answer()
        self._advance()

    # Reading.

    def _advance(self) -> None:
        """Passes on as much input as is wanted."""
        if self._advancing:
            return
        self._advancing = True
        steps = 0
        try:
            while self._unread:
                if steps == _STEPS_PER_TURN:
                    asyncio.get_running_loop().call_soon(self._take_next_turn)
                    self._regulate()
                    return
                steps += 1
                if self.handler is None:
                    if self._write_paused:
                        break
                    self._read_head()
                elif self._body and self._sink and not self._body_paused:
                    self._read_body(self._body, self._sink)
                else:
                    break
        except Problem as problem:
            self._refuse(problem)
        except Exception:
            self.transport.abort()
            raise
        self._advancing = False
        if self._unread or self._partial or self._sink or self.buffered or not self._reading:
            self._regulate()
        if self._eof and not self._unread:
            self._on_end_of_input()

    def _take_next_turn(self) -> None:
        self._advancing = False
        self._advance()

    def _read_head(self) -> None:
        data = self._unread
        if self._partial is None:
            data = data.lstrip(b"\r\n")
            end = data.find(HEAD_END, 0, MAX_HEAD_BYTES)
            if end >= 0:
                self._unread = data[end + 4 :]
                self._start(data[: end + 4])
                return
            if data:
                self._partial = PartialHead()
                self.deadline = monotonic() + self._listener.head_seconds
        self._unread = b""
        whole = self._partial.add(data) if self._partial else None
        if whole:
            self._partial = None
            head, self._unread = whole
            self._start(head)

    def _start(self, head: bytes) -> None:
        listener = self._listener
        request = listener.parse_head(head)
        if request.length:
            self._body = bodies.SizedBody(request.length)
        elif request.chunked:
            request.trailers = []
            self._body = bodies.ChunkedBody(request.trailers)
        self.deadline = inf
        handler = self.handler = listener.dispatch(self, request)
        handler.start()

    def _read_body(self, body: bodies.Body, sink: bodies.Sink) -> None:
        data, self._unread = body.read(self._unread)
        if not body.done:
            sink(data, False)
            return
        self._body = self._sink = None
        self._body_paused, self.deadline = False, inf
        handler = self.handler
        sink(data, True)
        if handler and handler is self.handler and handler.ended:
            self._end_request()

    def _passes_body_on(self) -> bool:
        sink = self._sink
        return not (sink is None or sink is bodies.discard or isinstance(sink, bodies.Collector))

    def _regulate(self) -> None:
        """Pauses or resumes reading, and reports what is buffered."""
        if self.transport.is_closing():
            return
        wanted = len(self._unread) < _MAX_UNREAD_BYTES and not self._eof
        if wanted != self._reading:
            self._reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()
        size = 0
        if self.handler is None or self.handler.owner is None:
            size = len(self._unread) + self.transport.get_write_buffer_size()
            if self._partial:
                size += len(self._partial.data)
            if isinstance(self._sink, bodies.Collector):
                size += len(self._sink.data)
        if size != self.buffered:
            self._listener.note_buffered(self, size)

    # Ending.

    def _on_end_of_input(self) -> None:
        if self.handler is None:
            self._close_now()
        elif self._body is None or isinstance(self._body, bodies.EndlessBody):
            self.handler.on_client_eof()
        else:
            self._refuse(Problem(ErrorCode.BAD_REQUEST, "The body was cut short."))

    def _end_request(self) -> None:
        handler, self.handler = self.handler, None
        if handler is None:
            return
        if self._write_paused:
            self.owes_answer = handler.owner is not None
            self._regulate()
        if handler.request.keep_alive:
            self.deadline = monotonic() + self._listener.keep_alive_seconds
            if self._unread or self._eof:
                self._advance()
        elif self._unread or self._listener.draining:
            self.close()
        else:
            self._close_now()

    def _refuse(self, problem: Problem) -> None:
        """Nothing more can be read from this connection as HTTP."""
        handler = self.handler
        self._unread, self._partial, self._sink = b"", None, None
        if handler is None:
            if not self.transport.is_closing():
                self.transport.write(self._listener.render_refusal(problem))
            self.close()
        elif handler.ended:
            self.close()
        else:
            handler.request.keep_alive = False
            handler.fail(problem)

    def _close_now(self) -> None:
        self._drop_request()
        self.deadline = monotonic() + _FLUSH_SECONDS
        self.transport.close()

    def _drop_request(self) -> None:
        handler, self.handler = self.handler, None
        self._unread = b""
        self._partial = self._body = self._sink = None
        if handler:
            handler.ended = True
            handler.on_client_gone()
            if self._write_paused:
                handler.resume_answer()
