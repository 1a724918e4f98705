"""Reading one JSON object of any size, in bounded memory."""

import json
import re
from collections.abc import Collection
from typing import NamedTuple

from keytoll_gateway.gate.metering.request_body import JsonObject

MAX_WHOLE_BYTES = 64 * 1024
_MAX_STRING_BYTES = 128

_IN_STRING = re.compile(rb'(?:[^"\\]++|\\.)*+', re.DOTALL)
_UP_TO_A_MARK = re.compile(rb'[^"\[\]{}]*+')
_UP_TO_A_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|"(?:[^"\\]++|\\.)*+")*+', re.DOTALL)


class Message(NamedTuple):
    members: JsonObject  # empty if it was no JSON object
    unread_bytes: int  # its size, if it was too large to keep whole or could not be parsed


class JsonReader:
    """A small object is parsed whole. Of a large one only an outline is kept."""

    def __init__(self, wanted: Collection[bytes]) -> None:
        self._wanted = wanted
        self._pieces: list[bytes] = []
        self._size = 0
        self._outline: _Outline | None = None

    def feed(self, data: bytes) -> None:
        self._size += len(data)
        self._pieces.append(data)
        if self._size > MAX_WHOLE_BYTES:
            self._outline = self._outline or _Outline(self._wanted)
            self._outline.feed(b"".join(self._pieces))
            self._pieces.clear()

    def finish(self) -> Message:
        text = self._outline.text if self._outline else b"".join(self._pieces)
        try:
            members = json.loads(text.decode(errors="replace"), strict=False)
        except (ValueError, RecursionError):
            members = None
        if not isinstance(members, dict):
            return Message({}, self._size)
        return Message(members, self._size if self._outline else 0)


class _Outline:
    """Copies JSON, emptying long strings, arrays, and objects whose key is not `wanted`."""

    def __init__(self, wanted: Collection[bytes]) -> None:
        self.text = bytearray()
        self._wanted = wanted
        self._skipped_depth = 0
        self._in_string = False
        self._string = b""  # the start of the last one, which before a `{` is its key
        self._backslash = b""  # one that ended the last piece

    def feed(self, data: bytes) -> None:
        data, self._backslash = self._backslash + data, b""
        position = 0
        while position < len(data) and len(self.text) <= MAX_WHOLE_BYTES:
            if self._in_string:
                position = self._read_string(data, position)
            elif self._skipped_depth:
                position = self._skip(data, position)
            else:
                position = self._copy(data, position)

    def _read_string(self, data: bytes, start: int) -> int:
        end = _end(_IN_STRING, data, start)
        room = _MAX_STRING_BYTES - len(self._string)
        self._string += data[start : min(end, start + room)]
        mark = data[end : end + 1]
        if mark == b"\\":
            self._backslash = mark
        elif mark == b'"':
            self._in_string = False
            if not self._skipped_depth:
                is_whole = len(self._string) < _MAX_STRING_BYTES
                self.text += b'"%b"' % (self._string if is_whole else b"")
        return end + 1

    def _skip(self, data: bytes, start: int) -> int:
        end = _end(_UP_TO_A_BRACKET, data, start)
        mark = data[end : end + 1]
        if mark == b'"':
            self._in_string = True
        elif mark in (b"{", b"["):
            self._skipped_depth += 1
        elif mark:
            self._skipped_depth -= 1
        return end + 1

    def _copy(self, data: bytes, start: int) -> int:
        end = _end(_UP_TO_A_MARK, data, start)
        self.text += data[start:end].strip()
        mark = data[end : end + 1]
        if mark == b'"':
            self._in_string, self._string = True, b""
        elif mark == b"[":
            self.text += b"[]"
            self._skipped_depth = 1
        elif mark == b"{" and self.text and self._string not in self._wanted:
            self.text += b"{}"
            self._skipped_depth = 1
        else:
            self.text += mark
        return end + 1


def _end(pattern: re.Pattern[bytes], data: bytes, start: int) -> int:
    found = pattern.match(data, start)
    return found.end() if found else start
