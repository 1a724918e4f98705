"""One request to the upstream: its body goes up while its answer comes down.

Either may end first. The exchange is over when both have.
"""

import asyncio
import socket
from contextlib import suppress
from math import inf
from time import monotonic
from typing import TYPE_CHECKING

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.http.header_bytes import chunk, last_chunk
from keytoll_gateway.gate.proxy.answer import Broken
from keytoll_gateway.gate.proxy.connection import UpstreamConnection
from keytoll_gateway.gate.proxy.pool import Pool

if TYPE_CHECKING:
    from keytoll_gateway.gate.proxy.call import ProxiedCall

SAFE_METHODS = frozenset((b"GET", b"HEAD", b"OPTIONS", b"TRACE"))


class Exchange:
    """It calls its call's `on_answer` and `on_answer_body`, or `fail`, and `on_exchange_end`."""

    __slots__ = (
        "_answer_ended",
        "_answered",
        "_call",
        "_connecting",
        "_connection",
        "_has_place",
        "_head",
        "_over",
        "_owner",
        "_pauses",
        "_pool",
        "_reusable",
        "_seconds",
        "_upload_paused",
        "_uploading",
        "deadline",
        "request_sent",
    )

    def __init__(self, call: "ProxiedCall", pool: Pool, owner: str, head: bytes) -> None:
        self._call = call
        self._pool = pool
        self._owner = owner
        self._head = head
        self._seconds = pool.settings.read_seconds
        self._connection: UpstreamConnection | None = None
        self._connecting: asyncio.Task[None] | None = None
        self._pauses = 0
        self._reusable = True
        self._has_place = self._uploading = self._upload_paused = False
        self._answered = self._answer_ended = self._over = False
        self.request_sent = False  # whether the upstream may have begun to work on it
        self.deadline = inf

    def start(self) -> None:
        pool = self._pool
        pool.exchanges.add(self)
        if pool.take_place(self, self._owner):
            self.on_place()
        else:
            self.deadline = monotonic() + pool.settings.connect_seconds

    def pause(self) -> None:
        """Nothing more is read or delivered until `resume` has been called as often."""
        self._pauses += 1
        if self._connection:
            self._connection.transport.pause_reading()

    def resume(self) -> None:
        self._pauses = max(self._pauses - 1, 0)
        if self._pauses == 0 and self._connection:
            self._connection.transport.resume_reading()
            self.on_progress()

    def send_eof(self) -> None:
        """The client has closed its side, so the upstream sees what it would with no gate."""
        if self._connection:
            self._seconds = self._pool.settings.read_seconds  # a tunnel had no limit
            self.deadline = min(self.deadline, monotonic() + self._seconds)
            self._connection.write_eof()

    def open_tunnel(self) -> None:
        """An accepted WebSocket: bytes both ways, unread, so that every extension works."""
        assert self._connection
        self._free_place()  # open sockets must not starve ordinary calls
        self._seconds = self.deadline = inf
        for transport in (self._connection.transport, self._call.connection.transport):
            with suppress(OSError):  # nothing else would notice a peer that vanished
                raw: socket.socket = transport.get_extra_info("socket")
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._uploading = True
        self._call.connection.read_tunnel(self._upload)

    def end(self) -> None:
        """Frees all that it holds, whether or not the answer has ended."""
        if self._over:
            return
        self._over = True
        pool, connection, self._connection = self._pool, self._connection, None
        if connection:
            if self._answer_ended and self._reusable and connection.reusable:
                if self._pauses:
                    connection.transport.resume_reading()
                pool.keep(connection)
            else:
                connection.close(pool.settings.read_seconds if self._answer_ended else 0)
        elif self._connecting:
            self._connecting.cancel()
        elif not self._has_place:
            pool.stop_waiting(self, self._owner)
        pool.exchanges.remove(self)
        self._free_place()
        if self._uploading:
            self._stop_upload()
        self._call.on_exchange_end()

    # For the pool.

    def on_place(self) -> None:
        self._has_place = True
        self._call.owner = self._owner
        connection = self._pool.take_idle()
        if connection:
            self._send(connection)
        else:
            self._connect()

    def on_deadline(self) -> None:
        if self._over:
            return
        if self._answer_ended:
            self.end()
        elif self._connection is None:
            self._call.fail(self._no_place())
        elif self._pauses or (self._uploading and not self._upload_paused):
            self._call.fail(Problem(ErrorCode.REQUEST_TIMEOUT))  # it is the client that stalls
        else:
            self._call.fail(Problem(ErrorCode.UPSTREAM_TIMEOUT))

    # For the connection.

    def on_progress(self) -> None:
        """Delivers what has come."""
        connection, call = self._connection, self._call
        if connection is None or self._pauses or self._answer_ended:
            return
        self.deadline = monotonic() + self._seconds
        answer = connection.answer
        if answer is None:
            if connection.error:
                self._on_no_answer(connection, connection.error)
            return
        if not self._answered:
            self._answered = True
            if self._uploading or self._upload_paused:
                self._reusable = False  # it may take the rest of the body for another request
            call.on_answer(answer)
            if self._pauses or self._answer_ended or self._over:
                return
        data = b"".join(connection.pieces)
        connection.pieces.clear()
        if answer.complete:
            self._answer_ended = True
            if not self._uploading or answer.status == 101 or connection.transport.is_closing():
                self.end()
            call.on_answer_body(data, True)
            return
        call.on_answer_body(data, False)
        if connection.error and not self._over:
            self._fail(connection.error)

    def on_upstream_closed(self) -> None:
        if self._answer_ended:
            self.end()
            return
        self.on_progress()
        if self._uploading:
            self._stop_upload()

    def pause_upload(self) -> None:
        self._upload_paused = True
        if self._uploading:
            self._call.connection.pause_body()

    def resume_upload(self) -> None:
        self._upload_paused = False
        self.deadline = monotonic() + self._seconds
        if self._uploading:
            self._call.connection.resume_body()

    # Sending.

    def _connect(self) -> None:
        self.deadline = inf  # connecting has its own limit
        self._connecting = asyncio.create_task(self._connect_and_send())

    async def _connect_and_send(self) -> None:
        try:
            connection = await self._pool.connect()
        except Exception as error:
            self._connecting = None
            self._fail(str(error) if isinstance(error, Broken) else repr(error))
            return
        self._connecting = None
        if self._over:
            self._pool.keep(connection)
        else:
            self._send(connection)

    def _send(self, connection: UpstreamConnection) -> None:
        call = self._call
        request = call.request
        self._connection, self.request_sent = connection, True
        self.deadline = monotonic() + self._seconds
        if call.body is None and (request.length or request.chunked):
            self._uploading = True
        if request.method in SAFE_METHODS and (self._uploading or call.body):
            self._reusable = False  # a server that expects no body might read it as a request
        connection.begin(self, self._head, request.method == b"HEAD")
        if call.body is not None and (request.length or request.chunked):
            self._head = b""  # it has the whole body in it, and is never sent again
        if self._uploading:
            if self._upload_paused:
                call.connection.pause_body()
            call.connection.read_body(self._upload)
        elif call.client_sent_eof:
            self.send_eof()

    def _upload(self, data: bytes, last: bool) -> None:
        connection, call = self._connection, self._call
        if connection is None:
            return
        if call.request.chunked:
            data = chunk(data)
            if last:
                data += last_chunk(call.upstream.headers.trailers(call.request.trailers))
        self.deadline = monotonic() + self._seconds
        self._uploading = not last
        connection.write(data)
        if last and self._answer_ended:
            self.end()

    def _stop_upload(self) -> None:
        self._uploading = False
        self._call.connection.discard_body()

    # Failing.

    def _on_no_answer(self, connection: UpstreamConnection, error: str) -> None:
        call = self._call
        request = call.request
        has_body = request.length or request.chunked or call.body
        harmless = request.method in SAFE_METHODS and not has_body
        if harmless and connection.reused and not connection.received and not call.client_sent_eof:
            # A kept connection closed just as it was used.
            connection.close()
            self._connection = None
            self._connect()
        else:
            self._fail(error)

    def _fail(self, error: str) -> None:
        call = self._call
        if call.client_sent_eof and self.request_sent:
            call.abandon()  # the upstream has seen the client leave, and has stopped
        else:
            self._pool.warn(error)
            call.fail(Problem(ErrorCode.UPSTREAM_UNAVAILABLE))

    def _no_place(self) -> Problem:
        if self._pool.shares.free:
            return too_many_calls()
        self._pool.warn("All of its max_connections are in use.")
        return Problem(ErrorCode.UPSTREAM_UNAVAILABLE)

    def _free_place(self) -> None:
        if self._has_place:
            self._has_place = False
            self._pool.free_place(self._owner)


def too_many_calls() -> Problem:
    message = "Too many of your calls are under way. Retry when one has ended."
    return Problem(ErrorCode.RATE_LIMITED, message, retry_after=1)
