"""A call to one of the seller's paths: admit it, forward it, relay the answer, and charge it."""

from collections.abc import Callable
from functools import partial

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.clients import bucket
from keytoll_gateway.errors.problems import PROBLEM_TYPES, Problem
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission.routes import Route
from keytoll_gateway.gate.http.call import Call, CallContext
from keytoll_gateway.gate.http.connection import ClientConnection
from keytoll_gateway.gate.http.request import Request
from keytoll_gateway.gate.proxy import answer_headers
from keytoll_gateway.gate.proxy.answer import Answer
from keytoll_gateway.gate.proxy.exchange import Exchange, too_many_calls
from keytoll_gateway.gate.proxy.shares import KEYLESS
from keytoll_gateway.gate.proxy.upstream import Upstream


class ProxiedCall(Call):
    """A subclass can see, change or delay each step, by calling the step's method when it likes."""

    __slots__ = (
        "_charge_ended",
        "_share",
        "answer",
        "body",
        "client_sent_eof",
        "exchange",
        "upstream",
    )

    def __init__(
        self,
        context: CallContext,
        connection: ClientConnection,
        request: Request,
        route: Route,
        upstream: Upstream,
    ) -> None:
        Call.__init__(self, context, connection, request)
        self.route = route
        self.upstream = upstream
        self.body: bytes | None = None  # if set, it is sent in place of the client's
        self.exchange: Exchange | None = None  # while one is under way
        self.answer: Answer | None = None
        self.client_sent_eof = False
        self._charge_ended = False
        self._share = ""

    def start(self) -> None:
        self.admit()

    def proceed(self) -> None:
        upstream, admitted = self.upstream, self.admitted
        owner = admitted.account_id if admitted else KEYLESS + bucket(self.client_address())
        head = upstream.headers.request_head(self)
        if not upstream.worker_shares.take(owner):
            is_full = upstream.worker_shares.free == 0
            self.fail(Problem(ErrorCode.SERVICE_UNAVAILABLE) if is_full else too_many_calls())
            return
        self._share = owner
        exchange = self.exchange = Exchange(self, upstream.pool, owner, head)
        exchange.start()

    # The answer.

    def on_answer(self, answer: Answer) -> None:
        """`on_answer_body` follows, even if none of the body has come."""
        if answer.status == 101 and not self.request.websocket:
            self.upstream.pool.warn("It switched protocols unasked.")
            self.fail(Problem(ErrorCode.UPSTREAM_UNAVAILABLE))
            return
        self.answer = answer
        metrics.upstream_answers[answer.status] += 1
        own = self.request_id_line
        if self.admitted and answer.status < 500:
            own += self.admitted.limit_headers
        lines = answer_headers.for_client(self, answer, own)
        bodiless = answer.status in (101, 204, 304) or self.request.method == b"HEAD"
        sized = bodiless or b"content-length" in answer.fields
        self.begin_answer(answer.status, lines, sized, answer.reason)
        if answer.status >= 500:
            # Before the answer leaves, so that the client's next call finds the place free.
            self.pause_answer()
            self._refund(self.resume_answer)
        elif answer.status == 101 and self.exchange and not self.ended:
            self.exchange.open_tunnel()

    def on_answer_body(self, data: bytes, last: bool) -> None:
        if not last:
            self.write(data, False)
        elif self._charge_ended:
            self._write_end(data)
        else:
            self._charge_ended = True
            self.end_charge(partial(self._write_end, data))

    def end_charge(self, then: Callable[[], None]) -> None:
        """Once for each call that is not refunded, whether or not its answer was whole."""
        if self.admitted:
            self.admitted.keep(then)
        else:
            then()

    def _write_end(self, data: bytes) -> None:
        assert self.answer
        trailers = self.answer.trailers
        self.write(data, True, trailers and answer_headers.trailers_for_client(trailers))
        if self.exchange is None:
            self.finish()

    def on_exchange_end(self) -> None:
        self.exchange = None
        self.upstream.worker_shares.release(self._share)
        if self.ended and self._charge_ended:  # its upload outlasted its answer
            self.finish()

    def pause_answer(self) -> None:
        if self.exchange:
            self.exchange.pause()

    def resume_answer(self) -> None:
        if self.exchange:
            self.exchange.resume()

    # Ending early.

    def on_client_eof(self) -> None:
        self.client_sent_eof = True
        if self.exchange:
            self.exchange.send_eof()

    def on_client_gone(self) -> None:
        self.abandon()

    def abandon(self) -> None:
        """No one waits for the answer. The call is charged if the upstream may have had it."""
        self._end_early(refund=not self._was_sent(), then=self._hang_up_and_finish)

    def fail(self, problem: Problem) -> None:
        if self.problem is not None:
            return
        self.problem = problem
        upstream_failed = PROBLEM_TYPES[problem.code].status >= 500 and self.answer is None
        refund = upstream_failed or not self._was_sent()
        self._end_early(refund, partial(self.answer_with_problem, problem))

    def cut_short(self) -> None:
        if not self._charge_ended:
            self._refund(lambda: None)
        super().cut_short()

    def _was_sent(self) -> bool:
        return self.answer is not None or (self.exchange is not None and self.exchange.request_sent)

    def _end_early(self, refund: bool, then: Callable[[], None]) -> None:
        if self.exchange:
            self.exchange.end()
        if self._charge_ended:
            then()
        elif refund:
            self._refund(then)
        else:
            self._charge_ended = True
            self.end_charge(then)

    def _refund(self, then: Callable[[], None]) -> None:
        self._charge_ended = True
        if self.admitted:
            self.admitted.refund(then)
        else:
            then()

    def _hang_up_and_finish(self) -> None:
        self.hang_up()
        self.finish()
