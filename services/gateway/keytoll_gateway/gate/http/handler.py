"""What answers one request, and the writing of that answer."""

from http import HTTPStatus
from typing import TYPE_CHECKING

from keytoll_gateway.errors.problems import Problem, RawHeaders
from keytoll_gateway.gate.http.header_bytes import (
    HeaderBytes,
    as_lines,
    chunk,
    date_line,
    last_chunk,
)
from keytoll_gateway.gate.http.request import Request

if TYPE_CHECKING:
    from keytoll_gateway.gate.http.connection import ClientConnection

_REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}
_STATUS_LINE_STARTS = {status: b"HTTP/1.1 %d " % status for status in range(100, 600)}


class Handler:
    """A connection calls `start`, `fail` and the methods below them. A subclass answers.

    Once the answer has ended, or the client has gone, writing does nothing.
    """

    __slots__ = (
        "_chunked",
        "_ends_with_connection",
        "_head",
        "connection",
        "ended",
        "owner",
        "request",
        "status",
    )

    def __init__(self, connection: "ClientConnection", request: Request) -> None:
        self.connection = connection
        self.request = request
        self.status = 0  # until the answer has begun
        self.ended = False
        # Whose share of the upstream it holds. Such a call is never closed to make room.
        self.owner: str | None = None
        self._head = b""
        self._chunked = self._ends_with_connection = False

    def start(self) -> None:
        raise NotImplementedError

    def fail(self, problem: Problem) -> None:
        """The request cannot go on: answer with this, or hang up if an answer has begun."""
        raise NotImplementedError

    def on_client_eof(self) -> None:
        """The client will send no more. It may have gone, or may be waiting for its answer."""

    def on_client_gone(self) -> None:
        """Nothing more can be read or written."""

    def pause_answer(self) -> None:
        """The client reads more slowly than the answer is written."""

    def resume_answer(self) -> None:
        """It has caught up."""

    def begin_answer(
        self, status: int, lines: HeaderBytes, sized: bool = True, reason: bytes | None = None
    ) -> None:
        """The head leaves with the first write. `sized` says that it tells where the body ends."""
        self.status = status
        if self.ended:
            return
        request = self.request
        if not sized:
            if request.http_1_0:
                self._ends_with_connection = True
                request.keep_alive = False
            else:
                self._chunked = True
                lines += b"transfer-encoding: chunked\r\n"
        if not self.connection.decide_keep_alive(request):
            if status != 101:
                lines += b"connection: close\r\n"
        elif request.http_1_0:
            lines += b"connection: keep-alive\r\n"
        if reason is None:
            reason = _REASONS.get(status, b"")
        self._head = b"".join((_STATUS_LINE_STARTS[status], reason, b"\r\n", lines, b"\r\n"))

    def write(self, data: bytes, last: bool, trailers: RawHeaders | None = None) -> None:
        if self.ended:
            return
        if self._chunked:
            data = chunk(data)
            if last:
                data += last_chunk(trailers or ())
        elif data and self.request.method == b"HEAD":
            data = b""
        data, self._head = self._head + data, b""
        self.ended = last
        self.connection.transport.write(data)
        if last:
            self.connection.on_answer_end()

    def send_answer(self, status: int, headers: RawHeaders, body: bytes) -> None:
        """A whole answer of the gateway's own. `headers` have its length."""
        self.begin_answer(status, as_lines(headers) + date_line())
        self.write(body, last=True)

    def hang_up(self) -> None:
        """The only way to say that an answer which has begun is not whole."""
        if self.ended:
            return
        self.ended = True
        if self._ends_with_connection:
            self.connection.reset()  # an orderly close would say that it is whole
        else:
            self.connection.close()
