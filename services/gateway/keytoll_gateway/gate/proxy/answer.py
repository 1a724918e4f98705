"""An upstream's answer, and reading its head."""

import re

from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.http import bodies
from keytoll_gateway.gate.http.header_bytes import list_items
from keytoll_gateway.gate.http.lines import Remembered, is_short, read_header, read_length

_STATUS_LINE = re.compile(rb"HTTP/1\.([01]) ([1-5][0-9][0-9])(?: ([^\r\n]*))?")
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")


class Broken(Exception):
    """The seller's API cannot be reached, hung up early, or did not speak HTTP."""


class Answer:
    __slots__ = (
        "chunked",
        "complete",
        "fields",
        "headers",
        "keep_alive",
        "length",
        "reason",
        "status",
        "trailers",
    )

    def __init__(self, head: bytes) -> None:
        """`head` is without its empty line. Raises Broken or a Problem."""
        status_line, *lines = head.split(b"\r\n")
        self.status, self.reason, self.keep_alive = _status_lines[status_line]
        self.headers = headers = [*map(read_header, lines)]  # with names in lower case
        self.fields = fields = dict(headers)  # the last value of each name
        self.trailers: RawHeaders = []
        self.complete = self.chunked = False
        self.length: int | None = None
        has_repeats = len(fields) != len(headers)
        if b"content-length" in fields:
            self.length = read_length(fields[b"content-length"])
        if has_repeats or b"transfer-encoding" in fields:
            self._check_framing()
        if fields.get(b"connection") == b"keep-alive" and not has_repeats:
            self.keep_alive = True
        elif b"connection" in fields:
            options = list_items(headers, b"connection")
            wanted = self.keep_alive or b"keep-alive" in options
            self.keep_alive = wanted and b"close" not in options

    def body(self) -> bodies.Body:
        if self.chunked:
            return bodies.ChunkedBody(self.trailers)
        if self.length is None:
            return bodies.EndlessBody()
        return bodies.SizedBody(self.length)

    def _check_framing(self) -> None:
        lengths = [value for name, value in self.headers if name == b"content-length"]
        codings = [value.lower() for name, value in self.headers if name == b"transfer-encoding"]
        if len(lengths) + len(codings) > 1:
            raise Broken("More than one header says where it ends.")
        if codings and codings != [b"chunked"]:
            raise Broken("A Transfer-Encoding other than chunked.")
        self.chunked = bool(codings)


def _read_status_line(line: bytes) -> tuple[int, bytes, bool]:
    """The status, the reason, and whether its version keeps a connection by default."""
    found = _STATUS_LINE.fullmatch(line)
    if found is None:
        raise Broken("It does not begin with a status line.")
    minor_version, status, reason = found.groups(b"")
    return int(status), b"" if _CONTROL.search(reason) else reason, minor_version == b"1"


_status_lines = Remembered(_read_status_line, is_short)
