"""TLS as plain functions on bytes.

The event loop's own layer can drop what it holds when the peer closes while reading is paused, and
it keeps a buffer of 256 kB for each connection. This one holds nothing back.
"""

import ssl
from contextlib import suppress

_RECORD_BYTES = 16 * 1024


class Tls:
    def __init__(self, context: ssl.SSLContext, hostname: str) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self._outgoing, server_hostname=hostname)
        self.established = False
        self.closed = False  # the peer has said that it will send no more
        self.error: ssl.SSLError | None = None

    def decrypt(self, data: bytes) -> bytes:
        """Also moves the handshake on. Afterwards, send what `output` gives."""
        self._incoming.write(data)
        pieces = []
        try:
            if not self.established:
                self._session.do_handshake()
                self.established = True
            while piece := self._session.read(_RECORD_BYTES):
                pieces.append(piece)
            self.closed = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.closed = True
        except ssl.SSLError as error:
            self.error = error
        return b"".join(pieces)

    def encrypt(self, data: bytes) -> bytes:
        try:
            self._session.write(data)
        except ssl.SSLError as error:
            self.error = error
        return self.output()

    def goodbye(self) -> bytes:
        """What tells the peer that no more will be sent."""
        with suppress(ssl.SSLError):  # it would wait for the peer's own
            self._session.unwrap()
        return self.output()

    def output(self) -> bytes:
        return self._outgoing.read()
