"""Where a message's body ends. Each reader takes its part of the input, and leaves the rest."""

import re
from collections.abc import Callable

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem, RawHeaders
from keytoll_gateway.gate.http.request import MAX_HEAD_BYTES, MAX_HEADERS

# Is given each piece of a body, and whether it is the last.
Sink = Callable[[bytes, bool], None]

# Few enough that a body of one-byte chunks does not hold up other connections.
_PARTS_PER_STEP = 300
_TOKEN = rb"[\w!#$%&'*+.^`|~-]++"
_QUOTED = rb'"(?:[\t !#-\[\]-~\x80-\xff]|\\[\t -~\x80-\xff])*+"'
_EXTENSION = rb";%b(?:=(?:%b|%b))?" % (_TOKEN, _TOKEN, _QUOTED)
_CHUNK_SIZE = re.compile(rb"0*([0-9A-Fa-f]{1,15})(?:%b)*+\r\n" % _EXTENSION)
_TRAILER = re.compile(rb"(%b):([\t -~\x80-\xff]*)\r\n" % _TOKEN)
# A proxy in front of the gate might let such a trailer change where the message ends.
_FRAMING_FIELDS = (b"content-length", b"transfer-encoding")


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
    def __init__(self, trailers: RawHeaders) -> None:
        """It adds to `trailers` as they come."""
        self.done = False
        self._trailers = trailers
        self._remaining = 0  # of the present chunk's data
        self._line = bytearray()  # as much as has come
        self._read_line = self._read_size
        self._trailer_bytes = 0

    def read(self, data: bytes) -> tuple[bytes, bytes]:
        """Raises a 400."""
        pieces, position = [], 0
        for _ in range(_PARTS_PER_STEP):
            if self.done or position == len(data):
                break
            if self._remaining:
                pieces.append(data[position : position + self._remaining])
                position += len(pieces[-1])
                self._remaining -= len(pieces[-1])
                continue
            end = data.find(b"\n", position) + 1 or len(data)
            self._line += data[position:end]
            position = end
            if self._trailer_bytes + len(self._line) > MAX_HEAD_BYTES:
                raise _malformed(
                    f"A chunk's line, or the trailers, are over {MAX_HEAD_BYTES} bytes."
                )
            if self._line.endswith(b"\n"):
                self._read_line(bytes(self._line))
                self._line.clear()
        return b"".join(pieces), data[position:]

    def _read_size(self, line: bytes) -> None:
        size = _CHUNK_SIZE.fullmatch(line)
        if size is None:
            raise _malformed()
        self._remaining = int(size[1], 16)
        self._read_line = self._read_end_of_chunk if self._remaining else self._read_trailer

    def _read_end_of_chunk(self, line: bytes) -> None:
        if line != b"\r\n":
            raise _malformed()
        self._read_line = self._read_size

    def _read_trailer(self, line: bytes) -> None:
        if line == b"\r\n":
            self.done = True
            return
        trailer = _TRAILER.fullmatch(line)
        if trailer is None or trailer[1].lower() in _FRAMING_FIELDS:
            raise _malformed()
        if len(self._trailers) == MAX_HEADERS:
            raise _malformed(f"There may be at most {MAX_HEADERS} trailers.")
        self._trailer_bytes += len(line)
        self._trailers.append((trailer[1].lower(), trailer[2].strip(b" \t")))


def _malformed(message: str = "The body's chunks are malformed.") -> Problem:
    return Problem(ErrorCode.BAD_REQUEST, message)


class EndlessBody:
    """It ends with its connection, as a WebSocket does."""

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
