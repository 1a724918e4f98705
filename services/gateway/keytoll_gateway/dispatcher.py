"""The first stop of every request: to the gate, which is plain ASGI, or to Keytoll's own routes."""

import asyncio
import time
from contextlib import suppress
from urllib.parse import urlsplit

import structlog
from opentelemetry.trace import SpanKind
from prometheus_client import Counter
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from keytoll_chassis import context
from keytoll_chassis.telemetry import tracing
from keytoll_chassis.text import decode_text
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem, RawHeaders
from keytoll_gateway.gate.http.header_bytes import as_pairs, date_line
from keytoll_gateway.request_ids import new_request_id
from keytoll_gateway.wiring import Gateway

log = structlog.get_logger()

WEBHOOK_PATH = "/webhooks/stripe"
MAX_CONTAINERS = 200  # arrays and objects in a body, which bounds its depth too

_API = ("/auth/", "/v1/account/")
_OWN_PREFIXES = (*_API, "/dashboard/", "/gate/")
_PROBES = ("/healthz", "/readyz")
_OWN_PATHS = frozenset({"/dashboard", WEBHOOK_PATH, *_PROBES})
# With "*", a browser sends another site's script no answer that a cookie earned.
_CORS = [
    (b"access-control-allow-origin", b"*"),
    (b"access-control-expose-headers", b"*"),
]
_PREFLIGHT = [
    (b"access-control-allow-methods", b"GET, POST, PUT, DELETE"),
    (b"access-control-allow-headers", b"authorization, content-type, idempotency-key, x-api-key"),
    (b"access-control-max-age", b"7200"),
]
_REQUESTS = Counter("keytoll_http_requests", "Keytoll's own routes.", ["route", "status"])


class Dispatcher:
    def __init__(self, gateway: Gateway, routes: ASGIApp) -> None:
        self._gateway = gateway
        self._gate = gateway.gate
        self._routes = routes
        site = gateway.config.site
        apart = site.dashboard_origin != site.public_url
        self._dashboard_host = urlsplit(site.dashboard).netloc.encode() if apart else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (path := scope.get("path")) is None:
            await self._routes(scope, receive, send)  # the lifespan
        elif path == "/gate/check" or path.startswith("/gate/check/"):
            await self._gate.check.answer(scope, receive, send)
        elif not (
            path.startswith(_OWN_PREFIXES)
            or path in _OWN_PATHS
            or (self._dashboard_host and (b"host", self._dashboard_host) in scope["headers"])
        ):
            await self._gate.proxy(scope, receive, send)
        elif scope["type"] == "http":
            await self._serve(scope, receive, send)
        else:
            await send({"type": "websocket.close"})

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        path, request_id, started, status = scope["path"], new_request_id(), time.monotonic(), 0
        context.request_id.set(request_id)
        state = scope.setdefault("state", {})

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], list(message["headers"])
                given = {name for name, _ in headers}
                standard = _standard_headers(path, request_id, state.get("replayed", False))
                message["headers"] = headers + [pair for pair in standard if pair[0] not in given]
            await send(message)

        parent = dict(scope["headers"]).get(b"traceparent", b"").decode("latin-1")
        if path in _PROBES:
            parent = tracing.unsampled(request_id)
        with tracing.span(scope["method"], parent, SpanKind.SERVER) as span:
            try:
                await self._route(scope, receive, send_with_headers)
            except Exception as error:
                if not isinstance(error, Problem):
                    log.exception("request failed")
                problem = error if isinstance(error, Problem) else Problem(ErrorCode.INTERNAL_ERROR)
                if not status:
                    sent = scope["raw_path"].decode("latin-1")
                    await self._gateway.problems.send(send_with_headers, problem, sent, request_id)
            # The route's pattern, as a path or a query may hold a token.
            route = f"{scope['method']} {scope['route'].path}" if "route" in scope else "other"
            route = route if status != 405 else "other"
            span.update_name(route)
            tracing.set_outcome(span, str(status), failed=status >= 500)
        _REQUESTS.labels(route, status).inc()
        if path not in _PROBES:
            ms = round((time.monotonic() - started) * 1000)
            log.info("request", route=route, status=status, ms=ms)

    async def _route(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, is_api = dict(scope["headers"]), scope["path"].startswith(_API)
        if is_api and scope["method"] == "OPTIONS" and b"access-control-request-method" in headers:
            await send({"type": "http.response.start", "status": 204, "headers": _PREFLIGHT})
            await send({"type": "http.response.body"})
            return
        body = await self._read_body(scope, receive, headers.get(b"content-length", b"0"))
        if is_api:
            # Whatever the client called it: curl -d says that it is a form.
            body = _as_json(body)
            others = [pair for pair in scope["headers"] if pair[0] != b"content-type"]
            scope["headers"] = [*others, (b"content-type", b"application/json")]
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        await self._routes(scope, receive_again, send)

    async def _read_body(self, scope: Scope, receive: Receive, declared: bytes) -> bytes:
        limits = self._gateway.config.limits
        most = limits.webhook_bytes if scope["path"] == WEBHOOK_PATH else limits.body_bytes
        close = [(b"connection", b"close")]
        body = bytearray()
        try:
            async with asyncio.timeout(limits.body_seconds):
                while max(int(declared), len(body)) <= most:
                    message = await receive()
                    if message["type"] == "http.disconnect":
                        raise Problem(ErrorCode.BAD_REQUEST, "The body was cut short.")
                    body += message.get("body", b"")
                    if not message.get("more_body") and len(body) <= most:
                        return bytes(body)
        except TimeoutError:
            raise Problem(ErrorCode.REQUEST_TIMEOUT, headers=close) from None
        raise Problem(ErrorCode.PAYLOAD_TOO_LARGE, f"The body may have at most {most} bytes.")


def _as_json(body: bytes) -> bytes:
    if body.count(b"[") + body.count(b"{") > MAX_CONTAINERS:
        cause = f"body: It may hold at most {MAX_CONTAINERS} arrays and objects."
        raise Problem(ErrorCode.VALIDATION_ERROR, cause, "body")
    with suppress(UnicodeDecodeError):
        body = decode_text(body).strip().encode()
    return body or b"{}"


def _standard_headers(path: str, request_id: str, replayed: bool) -> RawHeaders:
    return [
        (b"x-request-id", request_id.encode()),
        *as_pairs(date_line()),
        (b"cache-control", b"no-store"),
        (b"x-content-type-options", b"nosniff"),
        *(_CORS if path.startswith(_API) else ()),
        *([(b"idempotent-replayed", b"true")] if replayed else ()),
    ]
