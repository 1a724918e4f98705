"""uvicorn's HTTP/1.1 protocol, with what a server that faces the public and proxies must add."""

import asyncio
from functools import cache
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import (
    STATUS_LINE,
    HttpToolsProtocol,
)

from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem, Problems
from keytoll_gateway.gate.http.header_bytes import as_lines, date_line
from keytoll_gateway.request_ids import new_request_id

MOST_HEAD_BYTES = 64 * 1024


@cache
def _config() -> Config:
    return Settings().load_config()


class PublicProtocol(HttpToolsProtocol):
    """Marks a scope with `websocket` for such a handshake, and `empty_query` for a bare `?`."""

    _head_bytes: int | None = 0  # None while a body is being read
    _heads = 0
    _may_be_large = False
    _idle = False  # an answer has ended, and nothing has come since
    _due: float | None = None  # when the next head must be whole

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_head()
        self._watch()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._timer.cancel()

    def data_received(self, data: bytes) -> None:
        if self._idle:
            self._idle, self._due = False, None
        heads, in_head = self._heads, self._head_bytes is not None
        self._may_be_large = (self._head_bytes or 0) + len(data) > MOST_HEAD_BYTES
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError as error:
            cause = error.__context__
            self._refuse(cause if isinstance(cause, Problem) else Problem(ErrorCode.BAD_REQUEST))
            return
        except httptools.HttpParserUpgrade as upgrade:
            if "websocket" not in self.scope:
                self._read_without_upgrade(data[upgrade.args[0] :])
            return
        if in_head and heads == self._heads:  # all of it belongs to a head that is not yet whole
            self._head_bytes = (self._head_bytes or 0) + len(data)
            if self._may_be_large:
                self._refuse(_too_large())
            self._await_head()
        elif self.cycle.response_complete:  # the unwanted body of a call that was refused
            self._await_head()

    def on_headers_complete(self) -> None:
        scope: Any = self.scope
        if self._may_be_large and len(self.url + as_lines(self.headers)) > MOST_HEAD_BYTES:
            raise _too_large()
        if self.parser.should_upgrade():
            if not self._is_websocket():
                return
            scope["websocket"] = True
        self._heads, self._head_bytes, self._due = self._heads + 1, None, None
        super().on_headers_complete()
        if "websocket" in scope:
            self.cycle.keep_alive = False
        if self.url.endswith(b"?"):
            scope["empty_query"] = True
        self.headers = []  # or trailers would join the headers

    def on_message_complete(self) -> None:
        if self._head_bytes is None:
            self._head_bytes = 0
            super().on_message_complete()

    def on_response_complete(self) -> None:
        """As uvicorn's, but with no timer to set now and to cancel at the next call."""
        if self.transport.is_closing():
            return
        self.flow.resume_reading()
        if self.pipeline:
            self._start_asgi_task(*self.pipeline.pop())
        elif self._due is None:
            self._idle, self._due = True, self.loop.time() + self.timeout_keep_alive

    def _is_websocket(self) -> bool:
        given = dict(self.headers)
        return (
            self.parser.get_method() == b"GET"
            and given.get(b"upgrade", b"").lower() == b"websocket"
            and given.get(b"content-length", b"0") == b"0"
            and b"transfer-encoding" not in given
        )

    def _read_without_upgrade(self, rest: bytes) -> None:
        """Java's client offers h2c, and the parser skips the body of a request that does."""
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        if method == b"CONNECT":
            self._refuse(Problem(ErrorCode.BAD_REQUEST))
            return
        lines = as_lines(header for header in self.headers if header[0] != b"upgrade")
        self.parser = httptools.HttpRequestParser(self)
        self.data_received(b"%b %b HTTP/%b\r\n%b\r\n%b" % (method, self.url, version, lines, rest))

    def _await_head(self) -> None:
        if self._due is None:
            self._due = self.loop.time() + _config().gate.head_seconds

    def _watch(self) -> None:
        """The connection's one timer. It looks often enough to be on time for any new `_due`."""
        now, pause = self.loop.time(), min(_config().gate.head_seconds, self.timeout_keep_alive)
        if self._due is not None and self._due <= now:
            self._too_slow()
        if self._due is not None:
            pause = min(pause, self._due - now)
        self._timer = self.loop.call_later(pause, self._watch)

    def _too_slow(self) -> None:
        self._due = None
        if self.cycle and not self.cycle.response_complete:
            self._await_head()  # it is behind a call that is still being answered
        elif self._head_bytes:
            self._refuse(Problem(ErrorCode.REQUEST_TIMEOUT, "The headers did not arrive in time."))
        else:
            self.transport.close()

    def _refuse(self, problem: Problem) -> None:
        answering = self.cycle and self.cycle.response_started and not self.cycle.response_complete
        if not answering and not self.transport.is_closing():
            status, headers, body = Problems(_config()).render(problem, "/", new_request_id())
            lines = as_lines(headers) + date_line() + b"connection: close\r\n"
            self.transport.write(STATUS_LINE[status] + lines + b"\r\n" + body)
        if self.cycle and not self.cycle.response_complete:
            self.cycle.disconnected = True
        self.transport.close()


def _too_large() -> Problem:
    return Problem(ErrorCode.BAD_REQUEST, f"The headers are over {MOST_HEAD_BYTES} bytes.")
