"""Who is on the other end: the client's address, and the key that it presents."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from urllib.parse import unquote_to_bytes

from starlette.types import Scope

Headers = Iterable[tuple[bytes, bytes]]

_MAX_HOP_BYTES = 100


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    text = text.strip()
    if text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:  # some proxies add the port
        text = text.partition(":")[0]
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


class Clients:
    def __init__(
        self,
        trusted_proxies: Sequence[IPv4Network | IPv6Network],
        key_headers: Sequence[str] = (),
        key_query: str | None = None,
    ) -> None:
        @lru_cache(maxsize=4096)
        def is_trusted(text: str) -> bool:
            address = _parse(text)
            return address is not None and any(address in net for net in trusted_proxies)

        self.is_trusted = is_trusted
        # Those that hold nothing but a key. Authorization may be for the seller's own use.
        self.key_headers = frozenset(name.encode() for name in key_headers) - {b"authorization"}
        self._bare_authorization = "authorization" in key_headers
        self._key_query = key_query.encode() if key_query else None

    def address(self, scope: Scope) -> str:
        peer: str = scope["client"][0] if scope.get("client") else "unknown"
        return self.address_of(peer, scope["headers"])

    def address_of(self, peer: str, headers: Headers) -> str:
        """The nearest hop that is no trusted proxy. What it says of earlier hops is ignored."""
        if not self.is_trusted(peer):
            return peer
        client = peer
        forwarded = b",".join([value for name, value in headers if name == b"x-forwarded-for"])
        for hop in reversed(forwarded.split(b",")):
            address = _plain_address(hop) if 0 < len(hop) <= _MAX_HOP_BYTES else None
            if address is None:
                break
            client = address
            if not self.is_trusted(client):
                break
        return client

    def presented_key(self, headers: Headers, query: bytes = b"") -> bytes | None:
        """From X-API-Key, else `gate.key_headers`, Authorization, and `gate.key_query`."""
        named = authorization = None
        for name, value in headers:
            if name == b"x-api-key":
                if value:
                    return value
            elif name == b"authorization":
                if value[:7].lower() == b"bearer ":
                    authorization = authorization or value[7:].strip()
                elif self._bare_authorization:
                    authorization = authorization or value
            elif name in self.key_headers:
                named = named or value
        return named or authorization or self._key_in(query)

    def without_key(self, query: bytes) -> bytes:
        """`query` has its `?`. The other parameters keep their order and spelling."""
        if self._key_query is None:
            return query
        kept = [each for each in query[1:].split(b"&") if not self._is_key_parameter(each)]
        return b"?" + b"&".join(kept) if kept else b""

    def _key_in(self, query: bytes) -> bytes | None:
        if self._key_query is not None:
            for parameter in query[1:].split(b"&"):
                if self._is_key_parameter(parameter):
                    # A `+` stays: a key has no spaces, and may be base64.
                    return unquote_to_bytes(parameter.partition(b"=")[2]) or None
        return None

    def _is_key_parameter(self, parameter: bytes) -> bool:
        return unquote_to_bytes(parameter.partition(b"=")[0]) == self._key_query


@lru_cache(maxsize=4096)
def _plain_address(hop: bytes) -> str | None:
    address = _parse(hop.decode("latin-1"))
    return None if address is None else str(address)


@lru_cache(maxsize=4096)
def bucket(address: str) -> str:
    """What a per-client limit counts by. One IPv6 subscriber has a whole /64."""
    parsed = _parse(address)
    if isinstance(parsed, IPv6Address):
        return str(ip_network((parsed, 64), strict=False))
    return str(parsed or address)
