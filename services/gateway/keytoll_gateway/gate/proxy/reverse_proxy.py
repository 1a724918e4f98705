"""A call to one of the seller's paths: admit it, forward it, and give it back after a 5xx."""

from starlette.types import Receive, Scope, Send

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.clients import Clients, presented_key
from keytoll_gateway.errors.problems import Problem, Problems
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission import cors, refusals
from keytoll_gateway.gate.admission.decision import Admission
from keytoll_gateway.gate.admission.headers import identity_lines, limit_lines
from keytoll_gateway.gate.admission.routes import Routes
from keytoll_gateway.gate.http.client_connection import ClientConnection
from keytoll_gateway.gate.http.header_bytes import HeaderBytes, as_lines, date_line
from keytoll_gateway.gate.proxy.forwarder import Forwarder
from keytoll_gateway.gate.state.cached_plan import read_plan
from keytoll_gateway.gate.state.counters import UsageCounters
from keytoll_gateway.gate.state.verdicts import receipt
from keytoll_gateway.request_ids import new_request_id


class ReverseProxy:
    def __init__(
        self,
        routes: Routes,
        admission: Admission,
        counters: UsageCounters,
        forwarder: Forwarder | None,
        problems: Problems,
        clients: Clients,
    ) -> None:
        self._routes = routes
        self._admission = admission
        self._counters = counters
        self._forwarder = forwarder
        self._problems = problems
        self._clients = clients

    async def answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        request_id, caller = new_request_id(), ClientConnection(receive, send)
        try:
            await self._pass(scope, caller, b"x-request-id: %b\r\n" % request_id.encode())
        except Exception as error:
            path = scope["raw_path"]
            status, headers, body = refusals.render(self._problems, error, path, request_id)
            if caller.answered:
                caller.hang_up()
            else:
                caller.start(status, as_lines(headers) + date_line())
                await caller.write(body, more=False)

    async def _pass(self, scope: Scope, caller: ClientConnection, request_id: HeaderBytes) -> None:
        if self._forwarder is None:
            raise Problem(ErrorCode.NOT_FOUND)
        method, path, given = scope["method"].encode(), scope["raw_path"], dict(scope["headers"])
        self._forwarder.vet(path, given)
        route = self._routes.find(method, path)
        key = verdict = None
        own = request_id
        if route.public or cors.is_preflight(method, given):
            metrics.calls["public"] += 1
        else:
            key = presented_key(scope["headers"])
            verdict = await self._admission.admit_verdict(
                key, route, lambda: self._clients.address(scope)
            )
            own += identity_lines(verdict, read_plan(verdict.terms, verdict.day))

        async def settle(status: int) -> HeaderBytes:
            nonlocal verdict
            if verdict is None:
                return request_id
            terms = read_plan(verdict.terms, verdict.day)
            if status < 500:
                return request_id + limit_lines(verdict, terms)
            # Before the answer, so that the caller's next call finds the place free.
            counted, verdict = receipt(verdict, terms, route.cost), None
            await self._counters.refund(counted)
            return request_id

        request = self._forwarder.prepare(scope, given, key, own)
        await self._forwarder.forward(request, caller, settle)
