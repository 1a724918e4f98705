"""Request ids. A client cannot choose its own."""

from binascii import hexlify
from collections.abc import Iterator
from itertools import chain, repeat
from random import randbytes

_BYTES = 12
_AT_ONCE = 256
_START, _END = b"x-request-id: ", b"\r\n"


def new_request_id() -> str:
    return request_id_in(new_request_id_line())


def request_id_in(line: bytes) -> str:
    return line.removeprefix(_START).removesuffix(_END).decode()


def _some_lines() -> Iterator[bytes]:
    """Every paid call needs one, and many at once are cheaper. They are distinct, not secret."""
    numbers = hexlify(randbytes(_BYTES * _AT_ONCE), b" ", _BYTES).split()
    return iter([b"%breq_%b%b" % (_START, number, _END) for number in numbers])


new_request_id_line = chain.from_iterable(_some_lines() for _ in repeat(None)).__next__
