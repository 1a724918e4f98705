"""What a stream of bytes holds according to h11, a parser that the gate does not use."""

from dataclasses import dataclass, field

import h11


@dataclass
class Seen:
    """One message, as far as it came."""

    start: h11.Request | h11.Response | h11.InformationalResponse | None = None
    body: bytearray = field(default_factory=bytearray, repr=False)
    trailers: list = field(default_factory=list)
    complete: bool = False
    malformed: str | None = None  # as opposed to cut short

    @property
    def status(self):
        return self.start.status_code if self.start else None

    def values(self, name):
        return [value for key, value in self.start.headers if key == name]


class Reader:
    """Reads message after message from `receive()`, which gives b"" at the end of the stream."""

    def __init__(self, receive):
        self._receive = receive
        self._parser = None
        self._ended = False

    @classmethod
    def of(cls, data):
        pieces = iter([data])
        return cls(lambda: next(pieces, b""))

    @property
    def unread(self):
        return self._parser.trailing_data[0] if self._parser else b""

    def request_head(self):
        self._begin(h11.SERVER)
        seen = Seen()
        event = self._event(seen)
        if isinstance(event, h11.Request):
            seen.start = event
        return seen

    def answer_head(self, method, websocket=False, on_continue=lambda: None):
        self._begin(h11.CLIENT)
        headers = [("host", "h11"), *([("upgrade", "websocket")] if websocket else [])]
        self._parser.send(h11.Request(method=method, target="/", headers=headers))
        seen = Seen()
        while isinstance(event := self._event(seen), h11.InformationalResponse):
            if event.status_code == 101:
                break
            if event.status_code == 100:
                on_continue()
        if isinstance(event, h11.Response | h11.InformationalResponse):
            seen.start = event
        return seen

    def pieces(self, seen):
        """Yields each piece of the body as it is added to `seen`."""
        if seen.start is None:
            return
        while isinstance(event := self._event(seen), h11.Data):
            seen.body += event.data
            yield bytes(event.data)
        if isinstance(event, h11.EndOfMessage):
            seen.complete, seen.trailers = True, list(event.headers)

    def finish(self, seen):
        for _ in self.pieces(seen):
            pass
        return seen

    def tunnel(self, seen, size=None):
        """After a 101: that many bytes, or all until the other end closes."""
        seen.body += self.unread
        while (size is None or len(seen.body) < size) and (data := self._receive()):
            seen.body += data
        seen.complete = size in (None, len(seen.body))

    def _begin(self, role):
        unread = self.unread
        self._parser = h11.Connection(role, max_incomplete_event_size=1 << 20)
        if unread:
            self._parser.receive_data(unread)

    def _event(self, seen):
        """None if the stream broke. A time-out is raised: no end may be left waiting."""
        self._ended = False
        try:
            while (event := self._parser.next_event()) is h11.NEED_DATA:
                data = self._receive()
                self._ended = not data
                self._parser.receive_data(data)
        except ConnectionError:
            return None
        except h11.RemoteProtocolError as error:
            if not self._ended:
                seen.malformed = str(error)
            return None
        return event
