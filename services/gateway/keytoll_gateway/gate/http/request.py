"""A request's head, and reading it from bytes."""

import re

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem, RawHeaders
from keytoll_gateway.gate.http.header_bytes import list_items
from keytoll_gateway.gate.http.lines import HEAD_END, Remembered, is_short, read_header, read_length

MAX_HEAD_BYTES = 64 * 1024
MAX_HEADERS = 1000

# A method in lower case, or a raw byte in a path, is read in different ways by different servers,
# so it could be a way around a route's price. A query may have raw bytes, as curl sends them.
_REQUEST_LINE = re.compile(
    rb"(?!CONNECT )([A-Z][A-Z_-]{0,31}) "
    rb"([!\"$->@-~]+)(\?[!\"$-~\x80-\xff]*)?(?:#[!-~]*)? HTTP/1\.([01])"
)
_ABSOLUTE = re.compile(rb"https?://([^/]+)(.*)", re.IGNORECASE)
_HOST = re.compile(rb"[\w.~%!$&'()*+,;=:\[\]-]*")
_FRAMING = frozenset((b"connection", b"content-length", b"transfer-encoding"))
_SLASH = ord("/")


class Request:
    __slots__ = (
        "chunked",
        "expects_continue",
        "fields",
        "headers",
        "http_1_0",
        "keep_alive",
        "length",
        "method",
        "path",
        "query",
        "trailers",
        "websocket",
    )

    trailers: RawHeaders  # set once a chunked body has been read

    def __init__(
        self, method: bytes, path: bytes, query: bytes, http_1_0: bool, headers: RawHeaders
    ) -> None:
        self.method = method
        self.path = path  # as it was sent
        self.query = query  # with its `?`, or empty
        self.http_1_0 = http_1_0
        self.headers = headers  # in order, with names in lower case
        self.fields = dict(headers)  # the last value of each name
        self.keep_alive = not http_1_0
        self.length = 0
        self.chunked = self.expects_continue = self.websocket = False


class HeadParser:
    """It is given only whole heads, so one serves all connections."""

    def __init__(self) -> None:
        self._last_good_host = b""
        self._request_lines = Remembered(_read_request_line, _is_usual_request_line)

    def parse(self, head: bytes) -> Request:
        """Raises a 400. `head` ends with its first empty line."""
        lines = head.split(b"\r\n", MAX_HEADERS + 2)
        if lines.pop():
            raise _bad(f"A request may have at most {MAX_HEADERS} headers.")
        method, path, query, http_1_0 = self._request_lines[lines[0]]
        headers = [*map(read_header, lines[1:-1])]
        request = Request(method, path, query, http_1_0, headers)
        fields = request.fields
        if len(fields) != len(headers):
            _refuse_repeats(headers)
        if not _FRAMING.isdisjoint(fields):
            _read_framing(request)
        if path[0] != _SLASH:
            _read_absolute_form(request)
        host = fields.get(b"host")
        if host is None:
            if not http_1_0:
                raise _bad("The Host header is missing.")
        elif host != self._last_good_host:
            if not _HOST.fullmatch(host):
                raise _bad("The Host header is not a host.")
            self._last_good_host = host
        return request


def _is_usual_request_line(line: bytes) -> bool:
    return b"?" not in line and is_short(line)  # a query may hold a key


def _read_request_line(line: bytes) -> tuple[bytes, bytes, bytes, bool]:
    """The method, the path, the query, and whether it is HTTP/1.0."""
    found = _REQUEST_LINE.fullmatch(line)
    if found is None:
        raise Problem(ErrorCode.BAD_REQUEST)
    method, path, query, minor_version = found.groups(b"")
    return method, path, query, minor_version == b"0"


class PartialHead:
    """A head that arrives in pieces. It is kept as bytes, which are smaller than parsed headers."""

    def __init__(self) -> None:
        self.data = bytearray()
        self._checked = 0  # the bytes of its whole lines

    def add(self, data: bytes) -> tuple[bytes, bytes] | None:
        """The whole head and what follows it, once it is whole. Raises a 400 as early as it can."""
        known = len(self.data)
        self.data += data
        end = self.data.find(HEAD_END, max(known - 3, 0), MAX_HEAD_BYTES)
        if end >= 0:
            end += len(HEAD_END)
            return bytes(self.data[:end]), data[end - known :]
        if len(self.data) >= MAX_HEAD_BYTES:
            raise _bad(f"The headers are over {MAX_HEAD_BYTES} bytes.")
        if not self.data[:1].isupper():  # such as TLS, sent to this port
            raise Problem(ErrorCode.BAD_REQUEST)
        if b"\n" in data:
            self._check_whole_lines()
        return None

    def _check_whole_lines(self) -> None:
        *lines, _ = bytes(self.data[self._checked :]).split(b"\n")
        for line in lines:
            if not line.endswith(b"\r"):
                raise Problem(ErrorCode.BAD_REQUEST)
            read = read_header if self._checked else _read_request_line
            read(line[:-1])
            self._checked += len(line) + 1


def _read_framing(request: Request) -> None:
    fields = request.fields
    options: set[bytes] = set()
    if b"connection" in fields:
        if fields[b"connection"] == b"keep-alive" and len(fields) == len(request.headers):
            options = {b"keep-alive"}
        else:
            options = list_items(request.headers, b"connection")
        wanted = b"keep-alive" in options or not request.http_1_0
        request.keep_alive = wanted and b"close" not in options
    if b"transfer-encoding" in fields:
        if fields[b"transfer-encoding"].lower() != b"chunked":
            raise _bad("The only Transfer-Encoding understood is chunked.")
        if request.http_1_0 or b"content-length" in fields:
            raise Problem(ErrorCode.BAD_REQUEST)
        request.chunked = True
    elif b"content-length" in fields:
        request.length = read_length(fields[b"content-length"])
    if request.http_1_0:
        return
    if request.chunked or request.length:
        request.expects_continue = fields.get(b"expect", b"").lower() == b"100-continue"
    elif b"upgrade" in options and request.method == b"GET":
        # Any other offer, such as h2c from Java's client, is ignored.
        request.websocket = fields.get(b"upgrade", b"").lower() == b"websocket"
        if request.websocket:
            request.keep_alive = False  # frames may follow, which must not be read as a request


def _refuse_repeats(headers: RawHeaders) -> None:
    names = [name for name, _ in headers]
    for name in (b"host", b"content-length", b"transfer-encoding"):
        if names.count(name) > 1:
            raise _bad(f"The {name.decode().title()} header may be sent only once.")


def _read_absolute_form(request: Request) -> None:
    url = _ABSOLUTE.fullmatch(request.path)
    if url is None:
        raise _bad("The path must start with a slash.")
    request.path = url[2] or b"/"
    if b"host" in request.fields:
        request.fields[b"host"] = url[1]
        others = [header for header in request.headers if header[0] != b"host"]
        request.headers = [(b"host", url[1]), *others]


def _bad(message: str) -> Problem:
    return Problem(ErrorCode.BAD_REQUEST, message)
