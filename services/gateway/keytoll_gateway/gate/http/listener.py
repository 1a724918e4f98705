"""A worker's connections: accepting them, bounding them, timing them, and ending them."""

import asyncio
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from http import HTTPStatus
from time import monotonic

import structlog

from keytoll_chassis.config import sections
from keytoll_gateway.clients import bucket
from keytoll_gateway.errors.problems import Problem, Problems
from keytoll_gateway.gate.http.connection import ClientConnection
from keytoll_gateway.gate.http.handler import Handler
from keytoll_gateway.gate.http.header_bytes import as_lines, date_line
from keytoll_gateway.gate.http.request import HeadParser, Request
from keytoll_gateway.request_ids import new_request_id

log = structlog.get_logger()

# For all connections together, apart from those whose call is with the upstream.
MAX_BUFFERED_BYTES = 128 * 1024 * 1024
# Making room looks at every connection, so it frees enough that it is seldom needed.
_KEPT_AFTER_MAKING_ROOM = 0.97
# In a drain, an idle connection's next request may already be on its way.
_DRAIN_IDLE_SECONDS = 1

Dispatch = Callable[[ClientConnection, Request], Handler]


class Listener:
    def __init__(
        self, dispatch: Dispatch, problems: Problems, settings: sections.Gate, max_connections: int
    ) -> None:
        self.dispatch = dispatch
        self.parse_head = HeadParser().parse
        self.head_seconds = settings.head_seconds
        self.keep_alive_seconds = settings.keep_alive_seconds
        self.draining = False
        self.connections: dict[ClientConnection, None] = {}  # the oldest first
        self._problems = problems
        self._max_connections = max_connections
        self._buffered = 0
        self._warned_at = -60.0

    async def open(self, listening: socket.socket, backlog: int) -> None:
        self._socket, self._backlog = listening, backlog
        self._server = await asyncio.get_running_loop().create_server(
            self._new_connection, sock=listening.dup(), backlog=backlog
        )

    async def drain(self) -> None:
        """Accepts no more. Each connection closes after its next answer, or when it is idle."""
        self.draining = True
        self.keep_alive_seconds = _DRAIN_IDLE_SECONDS
        self._server.close()
        # The kernel resets what is still in the socket's queue when its last holder closes it.
        queued: list[socket.socket] = []
        with self._socket, suppress(OSError):
            self._socket.setblocking(False)
            while len(queued) < self._backlog:
                queued.append(self._socket.accept()[0])
        for accepted in queued:
            with suppress(OSError):
                await asyncio.get_running_loop().connect_accepted_socket(
                    self._new_connection, accepted
                )
        soon = monotonic() + _DRAIN_IDLE_SECONDS
        for connection in self.connections:
            if connection.idle:
                connection.deadline = min(connection.deadline, soon)

    def check_deadlines(self) -> None:
        """One timer for all connections is far cheaper than one for each request."""
        now = monotonic()
        for connection in [each for each in self.connections if each.deadline <= now]:
            connection.on_deadline()

    def render_refusal(self, problem: Problem) -> bytes:
        """The whole answer to something that could not be read as a request."""
        status, headers, body = self._problems.render(problem, "/", new_request_id())
        lines = as_lines(headers) + date_line() + b"connection: close\r\n"
        reason = HTTPStatus(status).phrase.encode()
        return b"HTTP/1.1 %d %b\r\n%b\r\n%b" % (status, reason, lines, body)

    def add(self, connection: ClientConnection) -> None:
        self.connections[connection] = None
        if len(self.connections) > self._max_connections:
            for victim in self._greediest_first(lambda _: 1):
                self._evict(victim, "gate.max_connections, or the limit on open files")
                if len(self.connections) <= self._max_connections * _KEPT_AFTER_MAKING_ROOM:
                    break

    def remove(self, connection: ClientConnection) -> None:
        self.connections.pop(connection, None)
        self._buffered -= connection.buffered
        connection.buffered = 0

    def note_buffered(self, connection: ClientConnection, size: int) -> None:
        self._buffered += size - connection.buffered
        connection.buffered = size
        if self._buffered > MAX_BUFFERED_BYTES:
            for victim in self._greediest_first(lambda each: each.buffered):
                self._evict(victim, "the limit on buffered bytes")
                if self._buffered <= MAX_BUFFERED_BYTES * _KEPT_AFTER_MAKING_ROOM:
                    break

    def _new_connection(self) -> ClientConnection:
        return ClientConnection(self)

    def _greediest_first(
        self, use: Callable[[ClientConnection], int]
    ) -> Iterator[ClientConnection]:
        """Those that may be closed: of the address that uses most, idle first, oldest first.

        One that has yet to send the end of a counted answer comes after all the others.
        """
        candidates = [
            each
            for each in self.connections
            if use(each) and (each.handler is None or each.handler.owner is None)
        ]
        used = Counter[str]()
        for each in candidates:
            used[bucket(each.peer)] += use(each)
        candidates.sort(key=lambda each: (-used[bucket(each.peer)], -use(each), bool(each.handler)))
        candidates.sort(key=lambda each: each.owes_answer)
        return iter(candidates)

    def _evict(self, connection: ClientConnection, limit: str) -> None:
        if monotonic() - self._warned_at > 60:
            self._warned_at = monotonic()
            log.warning("closing connections to make room", limit=limit, client=connection.peer)
        self.remove(connection)
        connection.reset()
