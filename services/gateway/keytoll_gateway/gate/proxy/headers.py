"""Which headers cross the proxy, and which only the gate may write."""

import re
from urllib.parse import urlsplit

from starlette.types import Scope

from keytoll_chassis.config import Config, sections
from keytoll_chassis.errors import ConfigError
from keytoll_gateway.clients import Clients
from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.http.header_bytes import HeaderBytes, as_lines, as_pairs, date_line

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection proxy-authenticate proxy-authorization te trailer "
    b"transfer-encoding upgrade".split()
)
_NOT_FORWARDED = _HOP_BY_HOP | {b"host", b"expect", b"content-length"}
# CGI and its heirs read `_`, and some `.`, as `-`.
_GATES_OWN = re.compile(
    rb"x[-_.](?:keytoll[-_.]|forwarded[-_.]|(?:request[-_.]id|api[-_.]key|real[-_.]ip)$)|forwarded$"
)
_OWN_COOKIE = re.compile(rb"\s*(?:__Host-|__Secure-)?keytoll_(?:session|sign_in)\s*=")
_X_RATELIMIT = frozenset((b"x-ratelimit-limit", b"x-ratelimit-remaining", b"x-ratelimit-reset"))


def _connection_options(headers: RawHeaders) -> set[bytes]:
    options = b",".join(value for name, value in headers if name == b"connection")
    return {option.strip() for option in options.lower().split(b",")}


class RequestHeaders:
    def __init__(
        self, config: Config, upstream: sections.Upstream, secret: str | None, clients: Clients
    ) -> None:
        if secret and not secret.isprintable():
            raise ConfigError("KEYTOLL_UPSTREAM_SECRET goes in a header: write it on one line.")
        self._clients = clients
        self._host = urlsplit(upstream.url).netloc.encode()
        self._preserve_host = upstream.preserve_host
        self._secret = [(b"x-keytoll-secret", secret.encode())] if secret else []
        self._key_prefixes = tuple({config.key_style(t).prefix.encode() for t in config.tiers})

    def build(self, scope: Scope, given: dict[bytes, bytes], key: bytes | None) -> RawHeaders:
        """All but the identity and the framing. `key` is the one that was admitted."""
        dropped = _NOT_FORWARDED
        if b"connection" in given:
            dropped = dropped | _connection_options(scope["headers"])
        host = given.get(b"host") or self._host
        headers = [(b"host", host if self._preserve_host else self._host)]
        for name, value in scope["headers"]:
            if name in dropped or _GATES_OWN.match(name):
                continue
            if name == b"authorization" and self._holds_a_key(value, key):
                continue
            if name == b"cookie" and b"keytoll_" in value:
                kept = (cookie for cookie in value.split(b";") if not _OWN_COOKIE.match(cookie))
                if not (value := b";".join(kept).strip()):
                    continue
            headers.append((name, value))
        scheme = scope["scheme"].encode()
        if scope["client"] and self._clients.is_trusted(scope["client"][0]):
            scheme = given.get(b"x-forwarded-proto", scheme)
            host = given.get(b"x-forwarded-host", host)
        headers += (
            (b"x-forwarded-for", self._clients.address(scope).encode()),
            (b"x-forwarded-proto", scheme),
            (b"x-forwarded-host", host),
            *self._secret,
        )
        return headers

    def _holds_a_key(self, authorization: bytes, key: bytes | None) -> bool:
        """Any other Authorization is the seller's own business."""
        token = authorization[7:].strip()
        is_bearer = authorization[:7].lower() == b"bearer "
        return is_bearer and (token == key or token.startswith(self._key_prefixes))


def for_client(sellers: RawHeaders, given: dict[bytes, bytes], own: HeaderBytes) -> HeaderBytes:
    """The seller's headers, then those of the gate's that would not contradict them."""
    dropped = _HOP_BY_HOP
    if given.get(b"connection", b"keep-alive") != b"keep-alive":
        dropped = dropped | _connection_options(sellers) - {b"content-length"}
    if not _X_RATELIMIT.isdisjoint(given):
        own = as_lines(header for header in as_pairs(own) if header[0] not in _X_RATELIMIT)
    if b"x-request-id" in given:
        own = as_lines(header for header in as_pairs(own) if header[0] != b"x-request-id")
    if b"date" not in given:
        own += date_line()
    return as_lines([header for header in sellers if header[0] not in dropped]) + own
