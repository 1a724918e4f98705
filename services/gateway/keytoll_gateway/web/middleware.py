"""What every request to Keytoll's own routes gets: an id, a trace, CORS, JSON and a log line."""

import time
from contextlib import suppress

import structlog
from opentelemetry.trace import SpanKind
from prometheus_client import Counter
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from keytoll_chassis import context
from keytoll_chassis.telemetry import tracing
from keytoll_chassis.text import decode_text
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem, Problems, RawHeaders
from keytoll_gateway.gate.http.header_bytes import as_pairs, date_line
from keytoll_gateway.request_ids import new_request_id

log = structlog.get_logger()

WEBHOOK_PATH = "/webhooks/stripe"
MAX_CONTAINERS = 200  # arrays and objects in a body, which bounds its depth too

_API = ("/auth/", "/v1/account/")
_PROBES = ("/healthz", "/readyz")
# Not Starlette's CORS middleware, which answers a preflight with 200 and adds these only when
# asked. With "*", a browser sends another site's script no answer that a cookie earned.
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


class Middleware:
    def __init__(self, routes: ASGIApp, problems: Problems) -> None:
        self._routes = routes
        self._problems = problems

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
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
                    await self._problems.send(send_with_headers, problem, sent, request_id)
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
        body = (await receive())["body"]  # all of it, as the server has read it
        if is_api:
            # Whatever the client called it: curl -d says that it is a form.
            body = _as_json(body)
            others = [pair for pair in scope["headers"] if pair[0] != b"content-type"]
            scope["headers"] = [*others, (b"content-type", b"application/json")]
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        await self._routes(scope, receive_again, send)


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
