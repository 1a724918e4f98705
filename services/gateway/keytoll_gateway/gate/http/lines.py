"""The lines of a head, be it a request's or an answer's."""

import re
from collections.abc import Callable, Hashable
from typing import TypeVar

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
Header = tuple[bytes, bytes]

HEAD_END = b"\r\n\r\n"

# No folded line, no space before the colon, and no control character but a tab.
_HEADER = re.compile(rb"([\w!#$%&'*+.^`|~-]+):([\t -~\x80-\xff]*)")
_LENGTH = re.compile(rb"0*([0-9]{1,18})")
_MAX_REMEMBERED = 10_000
_MAX_REMEMBERED_BYTES = 200
# Any other header may hold a key or a cookie, which must not stay in memory.
_NEVER_SECRET = frozenset(
    b"accept accept-encoding accept-language access-control-allow-origin cache-control connection "
    b"content-encoding content-length content-type date host origin server transfer-encoding "
    b"user-agent vary x-forwarded-host x-forwarded-method x-forwarded-proto x-keytoll-cost".split()
)


class Remembered(dict[K, V]):
    """What `read` makes of each line that `may_keep` allows. Most lines come again and again."""

    def __init__(self, read: Callable[[K], V], may_keep: Callable[[K], bool]) -> None:
        self._read = read
        self._may_keep = may_keep

    def __missing__(self, line: K) -> V:
        meaning = self._read(line)
        if self._may_keep(line):
            if len(self) >= _MAX_REMEMBERED:
                self.clear()
            self[line] = meaning
        return meaning


def is_short(line: bytes) -> bool:
    return len(line) <= _MAX_REMEMBERED_BYTES


def is_usual_header(header: Header) -> bool:
    return header[0] in _NEVER_SECRET and is_short(header[1])


class _HeaderLines(dict[bytes, Header]):
    """As `Remembered`, in one step, since every call's key comes this way."""

    def __missing__(self, line: bytes) -> Header:
        found = _HEADER.fullmatch(line)
        if found is None:
            raise Problem(ErrorCode.BAD_REQUEST, "A header's line is malformed.")
        name, value = found.groups()
        header = name.lower(), value.strip(b" \t")
        if header[0] in _NEVER_SECRET and is_short(line):
            if len(self) >= _MAX_REMEMBERED:
                self.clear()
            self[line] = header
        return header


def _read_length(value: bytes) -> int:
    found = _LENGTH.fullmatch(value)
    if found is None:
        raise Problem(ErrorCode.BAD_REQUEST, "Content-Length is not a number of bytes.")
    return int(found[1])


# Each raises a 400. A header's name comes back in lower case.
read_header = _HeaderLines().__getitem__
read_length = Remembered(_read_length, is_short).__getitem__
