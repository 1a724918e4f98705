"""A request to one of Keytoll's own routes, as ASGI. Its body is read whole before it is routed."""

import asyncio
import contextvars
from urllib.parse import unquote

import structlog
from starlette.types import ASGIApp, Message, Scope

from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.http.connection import ClientConnection
from keytoll_gateway.gate.http.handler import Handler
from keytoll_gateway.gate.http.header_bytes import as_lines
from keytoll_gateway.gate.http.request import Request

log = structlog.get_logger()


class AsgiHandler(Handler):
    """If the body cannot be read, the app's first `receive` raises the Problem that says why.

    The app runs to its end even if the client goes, as it may be in the middle of a change.
    """

    def __init__(
        self,
        connection: ClientConnection,
        request: Request,
        app: ASGIApp,
        body_limits: tuple[int, float],
        tasks: set[asyncio.Task[None]],
    ) -> None:
        super().__init__(connection, request)
        self._app = app
        self._body_limits = body_limits  # bytes and seconds
        self._tasks = tasks
        self._running = False
        self._body: bytes | Problem | None = None
        self._over = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()

    def start(self) -> None:
        self.connection.collect_body(*self._body_limits, self._run)

    def fail(self, problem: Problem) -> None:
        if self._running:
            self.hang_up()
        else:
            self._run(problem)

    def on_client_gone(self) -> None:
        self._over.set()

    def pause_answer(self) -> None:
        self._writable.clear()

    def resume_answer(self) -> None:
        self._writable.set()

    def _run(self, body: bytes | Problem) -> None:
        self._running, self._body = True, body
        # A new context, so that it inherits nothing from the connection's previous request.
        task = asyncio.create_task(self._call_app(), context=contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _call_app(self) -> None:
        try:
            await self._app(self._scope(), self._receive, self._send)
        except Exception:
            log.exception("request failed")
        finally:
            self.hang_up()  # if it left its answer unfinished

    def _scope(self) -> Scope:
        request = self.request
        return {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.3"},
            "http_version": "1.0" if request.http_1_0 else "1.1",
            "method": request.method.decode(),
            "scheme": "http",
            "path": unquote(request.path),
            "raw_path": request.path,
            "query_string": request.query[1:],
            "root_path": "",
            "headers": request.headers,
            "client": (self.connection.peer, 0),
            "server": None,
            "state": {},
        }

    async def _receive(self) -> Message:
        body, self._body = self._body, None
        if isinstance(body, Problem):
            raise body
        if body is not None:
            return {"type": "http.request", "body": body}
        await self._over.wait()
        return {"type": "http.disconnect"}

    async def _send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            status, headers = message["status"], list(message.get("headers", ()))
            lines = as_lines(headers)
            if not lines.count(b"\r") == lines.count(b"\n") == len(headers) or b"\0" in lines:
                raise ValueError("A header holds a line break.")
            bodiless = status in (204, 304) or self.request.method == b"HEAD"
            self.begin_answer(status, lines, bodiless or b"content-length" in dict(headers))
        elif message.get("more_body"):
            self.write(message.get("body", b""), last=False)
            await self._writable.wait()
        else:
            self.write(message.get("body", b""), last=True)
            self._over.set()
