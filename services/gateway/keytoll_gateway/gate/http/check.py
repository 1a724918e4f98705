"""/gate/check: the gate's decision, for someone else's proxy or code."""

import re
from collections.abc import Callable

from starlette.types import Receive, Scope, Send

from keytoll_chassis.errors import Unavailable
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.clients import Clients, presented_key
from keytoll_gateway.errors.problems import Problem, Problems, RawHeaders
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission import cors, refusals
from keytoll_gateway.gate.admission.decision import Admission
from keytoll_gateway.gate.admission.headers import identity_lines, limit_lines
from keytoll_gateway.gate.admission.routes import Routes
from keytoll_gateway.gate.http.client_connection import ClientConnection
from keytoll_gateway.gate.http.header_bytes import HeaderBytes, as_lines, date_line
from keytoll_gateway.gate.state.cached_plan import read_plan
from keytoll_gateway.gate.state.verdicts import Verdict
from keytoll_gateway.request_ids import new_request_id

PATH = b"/gate/check"
Decision = Verdict | Unavailable

# Never absent or empty: some proxies would then pass on the client's own header.
_ANONYMOUS = (
    b"x-keytoll-account: -\r\nx-keytoll-key-id: -\r\nx-keytoll-scopes: []\r\n"
    b"x-keytoll-tier: -\r\nx-keytoll-entitlements: {}\r\n"
)
# The answer is to one call, and a cache that kept it would let others in uncounted.
_PASSED = b"%bx-request-id: %b\r\ncontent-length: 0\r\ncache-control: no-store\r\n%b"
_ORIGIN = re.compile(rb"^https?://[^/]*/?", re.IGNORECASE)


class Check:
    def __init__(
        self, routes: Routes, admission: Admission, problems: Problems, clients: Clients
    ) -> None:
        self._routes = routes
        self._admission = admission
        self._problems = problems
        self._clients = clients

    def ask(
        self, headers: RawHeaders, then: Callable[[Decision, HeaderBytes | None], None]
    ) -> bool:
        """Asks Redis, if that may be all that a GET of PATH needs.

        `then` is given what it said, and the headers of the 200 if the call is admitted.
        """
        method, path = _original(dict(headers), b"GET", b"/")
        if (key := presented_key(headers)) is None or method == b"OPTIONS" or path[:1] != b"/":
            return False
        try:
            route = self._routes.find(method, path)
        except Problem:
            return False
        if route.public:
            return False

        def conclude(decision: Decision) -> None:
            if isinstance(decision, Unavailable) or decision.outcome != b"admitted":
                then(decision, None)
                return
            if decision.stale:
                self._admission.refresh_soon(key)
            metrics.calls["admitted"] += 1
            then(decision, _passed(_told(decision), new_request_id()))

        self._admission.ask_then(key, route, conclude)
        return True

    async def answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        request_id = new_request_id()
        given = dict(scope["headers"])
        # Envoy sends no X-Forwarded-Uri: it appends the path, and keeps the method.
        method, path = _original(given, scope["method"].encode(), scope["raw_path"][len(PATH) :])
        status, body = 200, b""
        try:
            if not path.startswith(b"/"):
                path = _path_of_url(path)
            route = self._routes.find(method, path)
            if route.public or cors.is_preflight(method, given):
                metrics.calls["public"] += 1
                lines = _passed(_ANONYMOUS, request_id)
            else:
                key = presented_key(scope["headers"])
                verdict = await self._admission.admit_verdict(
                    key, route, lambda: self._clients.address(scope), scope["state"].get("said")
                )
                lines = _passed(_told(verdict), request_id)
        except Exception as error:
            status, headers, body = refusals.render(self._problems, error, path, request_id)
            if scope["query_string"] == b"refusal=headers":
                status, headers, body = 403, _for_nginx(status, headers, body), b""
            lines = as_lines(headers) + date_line()
        caller = ClientConnection(receive, send)
        caller.start(status, lines)
        await caller.write(body, more=False)


def _original(given: dict[bytes, bytes], method: bytes, path: bytes) -> tuple[bytes, bytes]:
    """The method and the path that are asked about."""
    target = given.get(b"x-forwarded-uri") or path or b"/"
    return (given.get(b"x-forwarded-method") or method).upper(), target.partition(b"?")[0]


def _told(verdict: Verdict) -> HeaderBytes:
    terms = read_plan(verdict.terms, verdict.day)
    return identity_lines(verdict, terms) + limit_lines(verdict, terms)


def _passed(lines: HeaderBytes, request_id: str) -> HeaderBytes:
    return _PASSED % (lines, request_id.encode(), date_line())


def _path_of_url(url: bytes) -> bytes:
    if not _ORIGIN.match(url):
        raise Problem(ErrorCode.BAD_REQUEST, "X-Forwarded-Uri must be a path or a URL.")
    return _ORIGIN.sub(b"/", url)


def _for_nginx(status: int, headers: RawHeaders, body: bytes) -> RawHeaders:
    """auth_request understands only 401 and 403, and drops the body. It does keep headers."""
    return [
        *(header for header in headers if not header[0].startswith(b"content-")),
        (b"x-keytoll-status", b"%d" % status),
        (b"x-keytoll-problem", body),
        (b"content-length", b"0"),
    ]
