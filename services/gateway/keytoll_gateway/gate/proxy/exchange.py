"""One call on one connection: its body goes up while its answer comes down."""

import asyncio
from typing import NamedTuple

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.http.client_connection import ClientConnection, chunk
from keytoll_gateway.gate.http.header_bytes import HeaderBytes
from keytoll_gateway.gate.proxy.connection import Connection


class CallerLeft(Exception):
    """There is no one to answer."""


class Outgoing(NamedTuple):
    method: bytes
    head: bytes
    has_body: bool
    chunked: bool
    websocket: bool
    last_on_connection: bool


class Exchange:
    def __init__(
        self,
        request: Outgoing,
        caller: ClientConnection,
        connection: Connection,
        read_seconds: float,
    ) -> None:
        self.request = request
        self.connection = connection
        self._caller = caller
        self._read_seconds = read_seconds
        self._awaiting_caller = False
        self._sent = not request.has_body
        self._relayed = False
        connection.on_patrol = self._patrol
        connection.begin(request.head, head_only=request.method == b"HEAD")
        self._upload = asyncio.create_task(self._send_body()) if request.has_body else None

    async def relay(self, lines: HeaderBytes) -> None:
        connection = self.connection
        bodiless = connection.status in (204, 304) or self.request.method == b"HEAD"
        sized = bodiless or b"content-length" in connection.by_name
        self._caller.start(connection.status, lines, sized)
        if not connection.readable:
            await self._caller.write(b"", more=True)  # a stream's first event may be far off
        while not self._relayed:
            body = await connection.read()
            self._relayed = connection.complete
            await self._caller.write(body, more=not self._relayed)

    def end(self) -> bool:
        """Whether the connection holds nothing more of this call, and so can carry another."""
        if self._upload:
            self._upload.cancel()
        return self._sent and self._relayed and not self.request.last_on_connection

    async def _send_body(self) -> None:
        while not self._sent and self.connection.error is None:
            self._awaiting_caller = True
            message = await self._caller.receive()
            self._awaiting_caller = False
            if message["type"] != "http.request":
                self.connection.fail(CallerLeft())
                return
            body, self._sent = message["body"], not message["more_body"]
            if self.request.chunked:
                body = chunk(body, more=not self._sent)
            await self.connection.write(body)

    def _patrol(self, now: float) -> None:
        if self._caller.gone:
            self.connection.fail(CallerLeft())
        elif now - self.connection.active_at > self._read_seconds:
            late = (
                ErrorCode.REQUEST_TIMEOUT if self._awaiting_caller else ErrorCode.UPSTREAM_TIMEOUT
            )
            self.connection.fail(Problem(late))
            if self._caller.answered:  # it may be the caller that has stopped reading
                self._caller.hang_up(at_once=True)
