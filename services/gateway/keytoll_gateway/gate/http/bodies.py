"""Where a request's body ends. Each reader takes its part of the input, and leaves the rest."""

from collections.abc import Callable

import httptools

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.http.request import MAX_HEAD_BYTES, MAX_HEADERS, Request

# Is given each piece of a body, and whether it is the last.
Sink = Callable[[bytes, bool], None]

# Small enough that a step made of one-byte chunks does not hold up other connections.
_STEP_BYTES = 16 * 1024


class SizedBody:
    __slots__ = ("done", "remaining")

    def __init__(self, length: int) -> None:
        self.remaining = length
        self.done = False

    def read(self, data: bytes) -> tuple[bytes, bytes]:
        body, rest = data[: self.remaining], data[self.remaining :]
        self.remaining -= len(body)
        self.done = self.remaining == 0
        return body, rest


class ChunkedBody:
    def __init__(self, request: Request) -> None:
        self.done = False
        self._trailers = request.trailers = []
        self._pieces: list[bytes] = []
        self._framing_bytes = 0  # since the last byte of the body
        self.on_body = self._pieces.append
        self._parser = httptools.HttpRequestParser(self)
        self._parser.feed_data(b"POST / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n")
        self._trailers.clear()

    def read(self, data: bytes) -> tuple[bytes, bytes]:
        """Raises a 400."""
        end = _possible_end(data)
        try:
            self._parser.feed_data(data[:end])
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            raise Problem(ErrorCode.BAD_REQUEST, "The body's chunks are malformed.") from None
        body = b"".join(self._pieces)
        self._pieces.clear()
        self._framing_bytes = 0 if body else self._framing_bytes + end
        if self._framing_bytes > MAX_HEAD_BYTES or len(self._trailers) > MAX_HEADERS:
            limit = f"{MAX_HEAD_BYTES} bytes or {MAX_HEADERS} fields"
            raise Problem(ErrorCode.BAD_REQUEST, f"The trailers are over {limit}.")
        return body, data[end:]

    def on_header(self, name: bytes, value: bytes) -> None:
        self._trailers.append((name.lower(), value.rstrip(b" \t")))

    def on_message_complete(self) -> None:
        self.done = True


def _possible_end(data: bytes) -> int:
    """httptools does not tell where a message ended, so it is fed up to each place where one can.

    That is after an empty line, whose first bytes may have been in the previous input.
    """
    if data.startswith(b"\n"):
        return 1
    if data.startswith(b"\r\n"):
        return 2
    found = data.find(b"\n\r\n", 0, _STEP_BYTES)
    return found + 3 if found >= 0 else min(len(data), _STEP_BYTES)


class EndlessBody:
    """What a client sends after its WebSocket was accepted."""

    done = False

    def read(self, data: bytes) -> tuple[bytes, bytes]:
        return data, b""


Body = SizedBody | ChunkedBody | EndlessBody


class Collector:
    """A sink that gathers a whole body."""

    def __init__(self, max_bytes: int, on_body: Callable[[bytes], None]) -> None:
        self.data = bytearray()
        self._max_bytes = max_bytes
        self._on_body = on_body

    def __call__(self, data: bytes, last: bool) -> None:
        if len(self.data) + len(data) > self._max_bytes:
            raise too_large(self._max_bytes)
        self.data += data
        if last:
            self._on_body(bytes(self.data))


def too_large(max_bytes: int) -> Problem:
    return Problem(ErrorCode.PAYLOAD_TOO_LARGE, f"The body may have at most {max_bytes} bytes.")


def discard(data: bytes, last: bool) -> None:
    """The sink for a body that no one wants."""
