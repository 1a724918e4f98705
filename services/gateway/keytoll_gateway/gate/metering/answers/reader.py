"""The messages in an answer: plain or streamed, compressed or not, and split at any byte."""

from collections.abc import Collection

import structlog

from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.metering.answers.decoding import Decompressor, Undecodable
from keytoll_gateway.gate.metering.answers.events import EventReader, OnMessage
from keytoll_gateway.gate.metering.answers.json_reader import JsonReader, Message

log = structlog.get_logger()


class AnswerReader:
    """`feed` and `finish` return the bytes for the client.

    They are the answer's own, unless `filters` is true: then the events that `on_message` does not
    want are left out. `wanted` has the keys of the objects to keep from a large message.
    """

    def __init__(
        self,
        headers: RawHeaders,
        wanted: Collection[bytes],
        on_message: OnMessage,
        may_filter: bool = False,
    ) -> None:
        self.is_event_stream = False
        encodings = []
        for name, value in headers:
            if name == b"content-type":
                self.is_event_stream = value.lower().startswith(b"text/event-stream")
            elif name == b"content-encoding" and value.strip().lower() not in (b"", b"identity"):
                encodings.append(value.strip().lower())
        self.filters = may_filter and self.is_event_stream and not encodings
        self._decompressor = Decompressor(b",".join(encodings)) if encodings else None
        self._undecodable_bytes = 0
        self._wanted = wanted
        self._on_message = on_message
        self._reader: JsonReader | EventReader | None = None

    def feed(self, data: bytes) -> bytes:
        if self._decompressor is None:
            filtered = self._read(data)
            return filtered if self.filters else data
        if self._undecodable_bytes:
            self._undecodable_bytes += len(data)
            return data
        try:
            for piece in self._decompressor.feed(data):
                self._read(piece)
        except Undecodable as error:
            log.warning("an answer cannot be decompressed to meter it", error=str(error))
            self._undecodable_bytes = len(data)
        return data

    def finish(self) -> bytes:
        """Call it once, when the answer has ended or is given up."""
        rest = b""
        if isinstance(self._reader, EventReader):
            rest = self._reader.finish()
        elif self._reader:
            self._on_message(self._reader.finish())
        if self._undecodable_bytes:
            self._on_message(Message({}, self._undecodable_bytes))
        return rest if self.filters else b""

    def _read(self, data: bytes) -> bytes:
        if self._reader is None:
            start = data.lstrip()
            if not start:
                return data
            # By its first byte, as some servers give a stream or an error the wrong Content-Type.
            is_object = start.startswith(b"{")
            if not is_object and (self.is_event_stream or start.startswith((b"d", b"e", b":"))):
                self._reader = EventReader(self._wanted, self._on_message)
            else:
                self._reader = JsonReader(self._wanted)
        if isinstance(self._reader, EventReader):
            return self._reader.feed(data)
        self._reader.feed(data)
        return data
