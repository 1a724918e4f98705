"""The lines of a head, be it a request's or an answer's."""

import re
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

HEAD_END = b"\r\n\r\n"

# No folded line, no space before the colon, and no control character but a tab.
_HEADER = re.compile(rb"([\w!#$%&'*+.^`|~-]+):([\t -~\x80-\xff]*)")
_LENGTH = re.compile(rb"0*([0-9]{1,18})")
_MAX_REMEMBERED = 10_000
_MAX_REMEMBERED_BYTES = 200


class Remembered(dict[K, V]):
    """What `read` makes of each short line. Most lines come again and again."""

    def __init__(self, read: Callable[[K], V], size: Callable[[Any], int] = len) -> None:
        self._read = read
        self._size = size

    def __missing__(self, line: K) -> V:
        meaning = self._read(line)
        if self._size(line) <= _MAX_REMEMBERED_BYTES:
            if len(self) >= _MAX_REMEMBERED:
                self.clear()
            self[line] = meaning
        return meaning


def _read_header(line: bytes) -> tuple[bytes, bytes]:
    found = _HEADER.fullmatch(line)
    if found is None:
        raise Problem(ErrorCode.BAD_REQUEST, "A header's line is malformed.")
    return found[1].lower(), found[2].strip(b" \t")


def _read_length(value: bytes) -> int:
    found = _LENGTH.fullmatch(value)
    if found is None:
        raise Problem(ErrorCode.BAD_REQUEST, "Content-Length is not a number of bytes.")
    return int(found[1])


# Each raises a 400. A header's name comes back in lower case.
read_header = Remembered(_read_header).__getitem__
read_length = Remembered(_read_length).__getitem__
