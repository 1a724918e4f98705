"""Reading the JSON in server-sent events, and leaving unwanted events out."""

from collections.abc import Callable, Collection

from keytoll_gateway.gate.metering.answers.json_reader import MAX_WHOLE_BYTES, JsonReader, Message

# Returns whether the client should get the message.
OnMessage = Callable[[Message], bool]
_DATA = b"data:"


class EventReader:
    """`feed` returns the stream without its unwanted events, each event as soon as it is whole."""

    def __init__(self, wanted: Collection[bytes], on_message: OnMessage) -> None:
        self._wanted = wanted
        self._on_message = on_message
        self._line_start = b""  # enough of the current line to tell its field
        self._after_cr = False
        self._json: JsonReader | None = None
        self._held = bytearray()  # the current event, until it is known to be wanted
        self._too_long_to_hold = False
        self._dropped_last = False

    def feed(self, data: bytes) -> bytes:
        passed = []
        for piece in data.splitlines(keepends=True):
            ends_a_crlf = self._after_cr and piece == b"\n"
            self._after_cr = piece.endswith(b"\r")
            text = piece.rstrip(b"\r\n")
            if ends_a_crlf:
                if self._held:
                    self._held += piece
                elif not self._dropped_last:
                    passed.append(piece)
            elif text or self._line_start:
                passed.append(self._read_line(piece, text))
            else:
                passed.append(self._end_event(piece))
        return b"".join(passed)

    def finish(self) -> bytes:
        return self._end_event(b"")

    def _read_line(self, piece: bytes, text: bytes) -> bytes:
        missing = len(_DATA) - len(self._line_start)
        self._line_start += text[:missing]
        if self._line_start == _DATA:
            self._json = self._json or JsonReader(self._wanted)
            self._json.feed(text[missing:])
        is_heartbeat = self._line_start.startswith(b":") and not self._held
        if len(text) < len(piece):
            self._line_start = b""
        self._dropped_last = False
        self._held += piece
        if len(self._held) > MAX_WHOLE_BYTES:
            self._too_long_to_hold = True
        return self._release() if is_heartbeat or self._too_long_to_hold else b""

    def _end_event(self, blank_line: bytes) -> bytes:
        is_wanted = self._json is None or self._on_message(self._json.finish())
        self._dropped_last = not is_wanted and not self._too_long_to_hold
        self._json, self._too_long_to_hold = None, False
        event = self._release() + blank_line
        return b"" if self._dropped_last else event

    def _release(self) -> bytes:
        held = bytes(self._held)
        self._held.clear()
        return held
