"""Answering a plain check straight from its connection.

A request's scope, task and ASGI messages cost more than deciding on it. So a check that comes whole
and alone skips them, if Redis admits it. Anything else is given to the usual protocol as it came.
"""

import math
from functools import partial

import httptools

from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.http.check import PATH, Check, Decision
from keytoll_gateway.gate.http.header_bytes import HeaderBytes
from keytoll_gateway.gate.http.protocol import MOST_HEAD_BYTES, PublicProtocol

_BEGINNINGS = (b"GET %b " % PATH, b"GET %b?" % PATH)


class _Reader:
    """Has a parser of its own, so that the connection's can still be given the request."""

    def __init__(self) -> None:
        self._parser = httptools.HttpRequestParser(self)
        self._headers: RawHeaders = []
        self._begun = 0
        self._plain = self._whole = False

    def read(self, data: bytes) -> RawHeaders | None:
        """The headers, if this is just one request, with no body, that keeps its connection."""
        self._headers, self._begun, self._plain, self._whole = [], 0, True, False
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._plain = False
        if self._plain and self._whole and self._begun == 1:
            return self._headers
        self._parser = httptools.HttpRequestParser(self)
        return None

    def on_message_begin(self) -> None:
        self._begun += 1

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers.append((name.lower(), value.rstrip(b" \t")))

    def on_body(self, _: bytes) -> None:
        self._plain = False

    def on_chunk_header(self) -> None:
        self._plain = False

    def on_message_complete(self) -> None:
        self._whole = self._parser.should_keep_alive() and self._parser.get_http_version() == "1.1"


class FastPathProtocol(PublicProtocol):
    _reader: _Reader | None = None
    _held: bytes | None = None  # what has come behind a check that Redis has yet to answer
    _said: Decision | None = None

    def data_received(self, data: bytes) -> None:
        if self._held is not None:
            self._held += data
            self.flow.pause_reading()
        elif not (data.startswith(_BEGINNINGS) and self._ask(data)):
            super().data_received(data)

    def on_headers_complete(self) -> None:
        if self._said is not None:
            # The call may have been counted, so Redis is not asked again.
            self.scope["state"]["said"], self._said = self._said, None
        super().on_headers_complete()

    def shutdown(self) -> None:
        if self._held is None:
            super().shutdown()
        else:
            self.deadline = 0  # uvicorn's word for closing after the next answer

    def _ask(self, data: bytes) -> bool:
        check: Check | None = self.app_state.get("check")
        # A caller that does not read its answers must meet ASGI's flow control.
        if not check or self.flow.write_paused or not self._is_between_calls():
            return False
        self._reader = self._reader or _Reader()
        headers = self._reader.read(data) if len(data) <= MOST_HEAD_BYTES else None
        if headers is None or not check.ask(headers, partial(self._conclude, data)):
            return False
        self._held, self._idle, self._due = b"", False, None
        return True

    def _is_between_calls(self) -> bool:
        if self.cycle is None:
            return self.scope is None
        # uvicorn makes a new scope at the first byte of a request.
        done = self.cycle.scope is self.scope and self.cycle.response_complete
        return done and self._head_bytes == 0

    def _conclude(self, request: bytes, decision: Decision, passed: HeaderBytes | None) -> None:
        held, self._held = self._held, None
        if self.transport.is_closing():
            return
        if passed is None:
            self._said = decision
            super().data_received(request)
        elif self.deadline == math.inf:
            self.transport.write(b"HTTP/1.1 200 OK\r\n%b\r\n" % passed)
            self.on_response_complete()
        else:
            self.transport.write(b"HTTP/1.1 200 OK\r\n%bconnection: close\r\n\r\n" % passed)
            self.transport.close()
        if held and not self.transport.is_closing():
            super().data_received(held)
