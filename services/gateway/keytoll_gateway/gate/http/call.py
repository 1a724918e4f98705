"""The one way into the gate, for a check and a proxied call alike: route, key, admission."""

from dataclasses import dataclass, field

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.clients import Clients
from keytoll_gateway.errors.problems import Problem, Problems, RawHeaders
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission import cors, refusals
from keytoll_gateway.gate.admission.admitted_call import AdmittedCall
from keytoll_gateway.gate.admission.decision import Admission
from keytoll_gateway.gate.admission.routes import Route, Routes
from keytoll_gateway.gate.http.connection import ClientConnection
from keytoll_gateway.gate.http.handler import Handler
from keytoll_gateway.gate.http.request import Request
from keytoll_gateway.request_ids import new_request_id_line, request_id_in


@dataclass(frozen=True, slots=True)
class CallContext:
    """What all of a worker's calls share."""

    routes: Routes
    admission: Admission
    clients: Clients
    problems: Problems
    open_calls: set["Call"] = field(default_factory=set)


class Call(Handler):
    __slots__ = (
        "admitted",
        "context",
        "key",
        "method",
        "path",
        "problem",
        "query",
        "request_id_line",
        "route",
    )

    route: Route

    def __init__(
        self, context: CallContext, connection: ClientConnection, request: Request
    ) -> None:
        Handler.__init__(self, connection, request)
        self.context = context
        self.request_id_line = new_request_id_line()
        # What is judged. For a check, that is not the request itself.
        self.method, self.path, self.query = request.method, request.path, request.query
        self.key: bytes | None = None
        self.admitted: AdmittedCall | None = None  # stays None for a call that needs no key
        self.problem: Problem | None = None
        context.open_calls.add(self)

    @property
    def request_id(self) -> str:
        return request_id_in(self.request_id_line)

    def admit(self, instant: bool = False) -> None:
        """Leads to `proceed` or to `fail`."""
        request = self.request
        method = self.method
        if self.route.public or (
            method == b"OPTIONS" and cors.is_preflight(method, request.fields)
        ):
            metrics.calls["public"] += 1
            self.proceed()
            return
        if not self.route.exists:
            self.fail(Problem(ErrorCode.NOT_FOUND))
            return
        context = self.context
        self.key = context.clients.presented_key(request.headers, self.query)
        context.admission.admit(
            self.key, self.route, self.client_address, self._on_decision, instant
        )

    def proceed(self) -> None:
        raise NotImplementedError

    def client_address(self) -> str:
        return self.context.clients.address_of(self.connection.peer, self.request.headers)

    def fail(self, problem: Problem) -> None:
        if self.problem is None:
            self.problem = problem
            self.answer_with_problem(problem)

    def cut_short(self) -> None:
        """The worker is stopping, and can wait no longer."""
        message = "The gateway is restarting. The call was not counted: send it again."
        self.fail(Problem(ErrorCode.SERVICE_UNAVAILABLE, message))

    def answer_with_problem(self, problem: Problem) -> None:
        if self.status:
            self.hang_up()
        elif not self.ended:
            self.send_answer(*self.render(problem))
        self.finish()

    def render(self, problem: Problem) -> tuple[int, RawHeaders, bytes]:
        return refusals.render(self.context.problems, problem, self.path, self.request_id)

    def finish(self) -> None:
        """Every call ends here."""
        self.context.open_calls.discard(self)

    def on_client_gone(self) -> None:
        self.finish()

    def _on_decision(self, decision: AdmittedCall | Problem) -> None:
        if not isinstance(decision, AdmittedCall):
            self.fail(decision)
        elif self.ended:  # it left, or was cut short, while Redis decided
            decision.refund()
        else:
            self.admitted = decision
            try:
                self.proceed()
            except Exception as error:
                self.fail(refusals.as_problem(error))


class Refusal(Call):
    """A call that is refused before it has a route."""

    __slots__ = ("_reason",)

    def __init__(
        self, context: CallContext, connection: ClientConnection, request: Request, reason: Problem
    ) -> None:
        super().__init__(context, connection, request)
        self._reason = reason

    def start(self) -> None:
        self.fail(self._reason)
