"""Which of a request's headers reach the upstream, and which only the gate may write."""

import base64
import binascii
import re
from contextlib import suppress
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from keytoll_chassis.config import Config, sections
from keytoll_gateway.clients import Clients
from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.http.header_bytes import HOP_BY_HOP, as_lines, list_items
from keytoll_gateway.gate.proxy.exchange import SAFE_METHODS

if TYPE_CHECKING:
    from keytoll_gateway.gate.proxy.call import ProxiedCall

UPGRADE = b"connection: Upgrade\r\nupgrade: websocket\r\n"

_REPLACED = frozenset(
    b"host expect content-length x-request-id x-api-key x-real-ip forwarded".split()
)
_GATES_PREFIXES = (b"x-keytoll-", b"x-forwarded-")
_INSPECTED = frozenset((b"authorization", b"cookie"))
_OWN_COOKIE = re.compile(rb"\s*(?:__Host-|__Secure-)?keytoll_(?:session|sign_in)\s*=")
_TOKEN = re.compile(rb"[^\s:\"']+")
_FRAMING = frozenset((b"connection", b"content-length", b"transfer-encoding", b"te"))
_ORIGIN = b"host: %b\r\nx-forwarded-for: %b\r\nx-forwarded-proto: %b\r\nx-forwarded-host: %b\r\n%b"
_MAX_REMEMBERED_BYTES = 1024
_MAX_REMEMBERED_NAMES = 1000
_MAX_REMEMBERED_NAME_BYTES = 64


class RequestHeaders:
    def __init__(
        self, config: Config, settings: sections.Upstream, added: RawHeaders, clients: Clients
    ) -> None:
        url = urlsplit(settings.url)
        self._clients = clients
        self._host = url.netloc.encode()
        self._base_path = url.path.encode()
        self._preserve_host = settings.preserve_host
        self._added = as_lines(added)
        self.adds_secrets = bool(added)
        own = [*clients.key_headers, *(name for name, _ in added)]
        self._dropped = HOP_BY_HOP | _REPLACED | {_as_cgi_reads(name) for name in own}
        prefixes = {config.key_style(tier).prefix.encode() for tier in config.tiers}
        self._key_prefixes = tuple(prefixes - {b""})
        self._crosses: dict[bytes, bool] = {}

    def request_head(self, call: "ProxiedCall") -> bytes:
        request = call.request
        fields, headers = request.fields, request.headers
        query = request.query and self._clients.without_key(request.query)
        parts = [request.method, b" ", self._base_path, request.path, query, b" HTTP/1.1\r\n"]
        parts.append(self._origin_lines(call))
        framing = b""
        if not _FRAMING.isdisjoint(fields):
            framing = _framing(call)
            options = fields.get(b"connection", b"keep-alive")
            if options != b"keep-alive" or len(fields) != len(headers):
                named = list_items(headers, b"connection")
                headers = [header for header in headers if header[0] not in named]
        elif call.body is not None:
            framing = _framing(call)
        known = self._crosses
        for name, value in headers:
            crosses = known.get(name)
            if crosses is None:
                crosses = self._may_cross(name)
            if crosses and name in _INSPECTED:
                parts.append(self._inspected_line(name, value, call))
            elif crosses:
                parts += (name, b": ", value, b"\r\n")
        identity = call.admitted.identity_headers if call.admitted else b""
        parts += (call.request_id_line, identity, framing, b"\r\n", call.body or b"")
        return b"".join(parts)

    def _origin_lines(self, call: "ProxiedCall") -> bytes:
        """They are the same for all of a connection's requests, unless a proxy is between."""
        connection = call.connection
        asked_host = call.request.fields.get(b"host")
        remembered = connection.origin_lines
        if remembered and remembered[0] is self and remembered[1] == asked_host:
            return remembered[2]
        scheme, host = self.client_origin(call)
        lines = _ORIGIN % (
            (asked_host or self._host) if self._preserve_host else self._host,
            call.client_address().encode(),
            scheme,
            host or self._host,
            self._added,
        )
        if not self._clients.is_trusted(connection.peer) and len(lines) <= _MAX_REMEMBERED_BYTES:
            connection.origin_lines = (self, asked_host, lines)
        return lines

    def client_origin(self, call: "ProxiedCall") -> tuple[bytes, bytes]:
        """The scheme and the host by which the client reached the gate."""
        fields = call.request.fields
        host = fields.get(b"host", b"")
        if self._clients.is_trusted(call.connection.peer):
            return fields.get(b"x-forwarded-proto", b"http"), fields.get(b"x-forwarded-host", host)
        return b"http", host

    def trailers(self, trailers: RawHeaders) -> RawHeaders:
        """Some servers merge trailers into the headers."""
        return [
            (name, value)
            for name, value in trailers
            if self._may_cross(name) and name not in _INSPECTED
        ]

    def _inspected_line(self, name: bytes, value: bytes, call: "ProxiedCall") -> bytes:
        if name == b"authorization":
            if self._holds_a_key(value, call):
                return b""
        elif b"keytoll_" in value:
            value = _without_own_cookies(value)
            if not value:
                return b""
        return b"%b: %b\r\n" % (name, value)

    def _may_cross(self, name: bytes) -> bool:
        read_as = _as_cgi_reads(name)
        crosses = read_as not in self._dropped and not read_as.startswith(_GATES_PREFIXES)
        if len(self._crosses) < _MAX_REMEMBERED_NAMES and len(name) <= _MAX_REMEMBERED_NAME_BYTES:
            self._crosses[name] = crosses
        return crosses

    def _holds_a_key(self, authorization: bytes, call: "ProxiedCall") -> bool:
        """Any other Authorization is the seller's own business."""
        key = call.key
        if key is None:
            # On a public route, a Bearer token that has no key's prefix may be the seller's.
            others = [header for header in call.request.headers if header[0] != b"authorization"]
            key = self._clients.presented_key(others, call.request.query)
        elif authorization.endswith(key):
            return True
        if authorization[:6].lower() == b"basic ":
            with suppress(binascii.Error):
                authorization = base64.b64decode(authorization[6:] + b"==")
        if call.key and call.key in authorization:
            return True
        tokens = _TOKEN.findall(authorization)
        return key in tokens or any(token.startswith(self._key_prefixes) for token in tokens[:2])


def _as_cgi_reads(name: bytes) -> bytes:
    """CGI and its heirs read `_`, and some `.`, as `-`."""
    return name.replace(b"_", b"-").replace(b".", b"-")


def _without_own_cookies(cookies: bytes) -> bytes:
    return b";".join(each for each in cookies.split(b";") if not _OWN_COOKIE.match(each)).strip()


def _framing(call: "ProxiedCall") -> bytes:
    request = call.request
    if request.websocket:
        return UPGRADE
    lines, options = b"", []
    if call.body is not None:
        lines = b"content-length: %d\r\n" % len(call.body)
    elif request.chunked:
        lines = b"transfer-encoding: chunked\r\n"
    elif b"content-length" in request.fields:
        lines = b"content-length: %d\r\n" % request.length
    te = request.fields.get(b"te")
    if te == b"trailers" or (te is not None and b"trailers" in list_items(request.headers, b"te")):
        lines += b"te: trailers\r\n"
        options.append(b"te")
    # A server that expects no body here might read it as the next caller's request.
    if (request.length or request.chunked) and request.method in SAFE_METHODS:
        options.append(b"close")
    if options:
        lines += b"connection: %b\r\n" % b", ".join(options)
    return lines
