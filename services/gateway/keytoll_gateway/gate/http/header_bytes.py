"""Headers as they go on the wire. The gate writes its own so, as pairs cost more than the rest."""

import time
from collections.abc import Iterable
from email.utils import formatdate
from functools import lru_cache

from keytoll_gateway.errors.problems import RawHeaders

HeaderBytes = bytes  # each is `name: value` and a line break


def as_lines(headers: Iterable[tuple[bytes, bytes]]) -> HeaderBytes:
    return b"\r\n".join([*map(b": ".join, headers), b""])


def as_pairs(lines: HeaderBytes) -> RawHeaders:
    return [line.partition(b": ")[::2] for line in lines.splitlines()]


def date_line() -> HeaderBytes:
    """The server adds none, since the seller's own must pass untouched."""
    return _date_at(int(time.time()))


@lru_cache(maxsize=1)
def _date_at(second: int) -> HeaderBytes:
    return b"date: %b\r\n" % formatdate(second, usegmt=True).encode()
