"""Decompressing a copy of an answer, with one decoder for the whole of it."""

import zlib
from collections.abc import Iterator

_PIECE_BYTES = 64 * 1024
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32
_BARE_DEFLATE = -zlib.MAX_WBITS


class Undecodable(Exception):
    pass


class Decompressor:
    def __init__(self, encoding: bytes) -> None:
        self._encoding = encoding
        self._start = b""
        self._zlib: zlib._Decompress | None = None

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yields pieces of bounded size, however well the data was compressed."""
        if self._encoding not in (b"gzip", b"x-gzip", b"deflate"):
            raise Undecodable(f"unknown encoding {self._encoding!r}")
        while data:
            if self._zlib is None:
                data, self._start = self._start + data, b""
                if len(data) < 2:
                    self._start = data
                    return
                self._zlib = zlib.decompressobj(_window_bits(data))
            yield from _pieces(self._zlib, data)
            if not self._zlib.eof:
                return
            # A gzip stream may be several members, one after another.
            data, self._zlib = self._zlib.unused_data, None


def _pieces(decoder: "zlib._Decompress", data: bytes) -> Iterator[bytes]:
    try:
        while not decoder.eof and (piece := decoder.decompress(data, _PIECE_BYTES)):
            yield piece
            data = decoder.unconsumed_tail
    except zlib.error as error:
        raise Undecodable(str(error)) from None


def _window_bits(start: bytes) -> int:
    """Some servers send `deflate` without the zlib header that it should have."""
    is_gzip = start.startswith(b"\x1f\x8b")
    is_zlib = start[0] & 0x0F == 8 and int.from_bytes(start[:2]) % 31 == 0
    return _GZIP_OR_ZLIB if is_gzip or is_zlib else _BARE_DEFLATE
