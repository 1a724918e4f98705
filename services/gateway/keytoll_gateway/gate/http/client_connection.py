"""The caller's connection, with what the gate needs of uvicorn and ASGI lacks.

Answers are written here, and not through ASGI's messages, which check each header again in Python
and send the head apart from the body. Every header has come through a parser or from the gate.
"""

import asyncio
from typing import Any

from starlette.types import Receive, Send
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, RequestResponseCycle

from keytoll_gateway.gate.http.header_bytes import HeaderBytes


class ClientConnection:
    __slots__ = ("_chunked", "_cycle", "_head", "receive")

    def __init__(self, receive: Receive, send: Send) -> None:
        self.receive = receive
        bound: Any = send
        self._cycle: RequestResponseCycle = bound.__self__
        self._head = b""
        self._chunked = False

    @property
    def gone(self) -> bool:
        return self._cycle.disconnected or self._cycle.transport.is_closing()

    @property
    def answered(self) -> bool:
        return self._cycle.response_started

    def start(self, status: int, lines: HeaderBytes, sized: bool = True) -> None:
        """The head goes with the first write. `sized` says that it tells where the body ends."""
        cycle = self._cycle
        # HTTP/1.0 has no chunks, and no keep-alive here: the body ends with the connection.
        if not sized and cycle.scope["http_version"] != "1.0":
            self._chunked = True
            lines += b"transfer-encoding: chunked\r\n"
        if cycle.waiting_for_100_continue:  # the body may or may not follow
            cycle.waiting_for_100_continue = cycle.keep_alive = False
        if not cycle.keep_alive:
            lines += b"connection: close\r\n"
        cycle.response_started = True
        self._head = STATUS_LINE[status] + lines + b"\r\n"

    async def write(self, body: bytes, more: bool) -> None:
        cycle = self._cycle
        if self._chunked:
            body = chunk(body, more)
        elif body and cycle.scope["method"] == "HEAD":
            body = b""
        if cycle.transport.is_closing():
            cycle.disconnected = True
            return
        cycle.transport.write(self._head + body)
        self._head = b""
        if cycle.flow.write_paused:
            await cycle.flow.drain()
        if not more:
            self._end()

    def _end(self) -> None:
        """What uvicorn does after ASGI's last message."""
        cycle = self._cycle
        if cycle.disconnected:
            return
        cycle.response_complete = True
        cycle.message_event.set()
        if not cycle.keep_alive:
            cycle.transport.close()
        cycle.on_response()

    def hang_up(self, at_once: bool = False) -> None:
        """The only way to say that an answer which has begun is not whole."""
        transport = self.take_over()
        if at_once:
            transport.abort()
        else:
            transport.close()

    def take_over(self) -> asyncio.Transport:
        """From here on uvicorn writes nothing, and expects no answer."""
        self._cycle.disconnected = True
        return self._cycle.transport


def chunk(body: bytes, more: bool) -> bytes:
    framed = b"%x\r\n%b\r\n" % (len(body), body) if body else b""
    return framed if more else framed + b"0\r\n\r\n"
