"""Headers as they go on the wire. The gate writes its own so, as pairs cost more than the rest."""

import time
from collections.abc import Iterable
from email.utils import formatdate
from functools import lru_cache

from keytoll_gateway.errors.problems import RawHeaders

HeaderBytes = bytes  # each is `name: value` and a line break

# These are about one connection, so a proxy does not pass them on.
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection proxy-authenticate proxy-authorization te "
    b"transfer-encoding upgrade".split()
)


def as_lines(headers: Iterable[tuple[bytes, bytes]]) -> HeaderBytes:
    return b"\r\n".join([*map(b": ".join, headers), b""])


def as_pairs(lines: HeaderBytes) -> RawHeaders:
    return [line.partition(b": ")[::2] for line in lines.splitlines()]


def date_line() -> HeaderBytes:
    """The server adds none, since the seller's own must pass untouched."""
    return _date_at(time.time() // 1)


@lru_cache(maxsize=1)
def _date_at(second: float) -> HeaderBytes:
    return b"date: %b\r\n" % formatdate(second, usegmt=True).encode()


def list_items(headers: RawHeaders, name: bytes) -> set[bytes]:
    """The items, in lower case, of a header that is a list, such as Connection."""
    items = b",".join([value for each, value in headers if each == name])
    return {item.strip() for item in items.lower().split(b",")}


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data) if data else b""


def last_chunk(trailers: Iterable[tuple[bytes, bytes]]) -> bytes:
    return b"0\r\n%b\r\n" % as_lines(trailers)
