"""What metered calls share: one charge, told to the client, and reading on after it leaves."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from keytoll_chassis.config import Config
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission.routes import Route
from keytoll_gateway.gate.http.call import CallContext
from keytoll_gateway.gate.http.connection import ClientConnection
from keytoll_gateway.gate.http.header_bytes import list_items
from keytoll_gateway.gate.http.request import Request
from keytoll_gateway.gate.metering.charge import COST_HEADER, Charge, is_stated, stating
from keytoll_gateway.gate.proxy.answer import Answer
from keytoll_gateway.gate.proxy.call import ProxiedCall
from keytoll_gateway.gate.proxy.shares import Shares
from keytoll_gateway.gate.proxy.upstream import Upstream

Pricing = TypeVar("Pricing")

# How long the head of a plain answer waits for its body, so that it can tell the cost.
_MAX_WAIT_SECONDS = 0.5
_MAX_WAIT_BYTES = 256 * 1024


@dataclass(frozen=True, slots=True)
class MeterContext:
    """What all of a worker's metered calls share."""

    calls: CallContext
    config: Config
    reading_on: Shares  # of the calls whose client has left
    bodies: Shares  # of the memory for requests that are not yet answered


class MeteredCall(ProxiedCall, Generic[Pricing]):
    """A subclass gives `final_charge`, and whichever of the methods beside it that it needs."""

    __slots__ = (
        *("_head_timer", "_is_settled", "_read_on_timer", "_wants_trailers", "_withheld"),
        *("charge", "client_left", "meters", "pricing"),
    )

    def __init__(
        self,
        pricing: Pricing,
        meters: MeterContext,
        connection: ClientConnection,
        request: Request,
        route: Route,
        upstream: Upstream,
    ) -> None:
        ProxiedCall.__init__(self, meters.calls, connection, request, route, upstream)
        self.pricing = pricing
        self.meters = meters
        self.charge: Charge | None = None  # once it is known
        self.client_left = False
        self._wants_trailers = b"te" in request.fields and (
            b"trailers" in list_items(request.headers, b"te")
        )
        self._withheld: bytearray | None = None  # the body so far, while the head waits
        self._head_timer: asyncio.TimerHandle | None = None
        self._read_on_timer: asyncio.TimerHandle | None = None
        self._is_settled = False

    def read_head(self, answer: Answer) -> None:
        """For a status below 500. It sets `charge` if the head decides it."""

    def read_body(self, data: bytes, last: bool) -> bytes:
        """Returns what the client gets."""
        return data

    def head_may_wait(self) -> bool:
        return False

    def needs_the_rest(self) -> bool:
        """Whether to read on if the client leaves now."""
        return self.charge is None

    def final_charge(self) -> Charge:
        """When the answer has ended or is given up, if its head did not decide the charge."""
        raise NotImplementedError

    def settle(self, charge: Charge, then: Callable[[], None]) -> None:
        assert self.admitted
        self.admitted.settle(charge.units, estimated=charge.estimated, on_done=then)

    # The answer.

    def on_answer(self, answer: Answer) -> None:
        if self.admitted is None:  # a preflight
            super().on_answer(answer)
            return
        if answer.status >= 500:
            self.charge = Charge(0)
        else:
            self.read_head(answer)
        if answer.status >= 500 or answer.status == 101:
            self._begin(answer)
        else:
            self.answer, self._withheld = answer, bytearray()

    def on_answer_body(self, data: bytes, last: bool) -> None:
        data = self.read_body(data, last)
        if self._withheld is None:
            super().on_answer_body(data, last)
        else:
            self._withheld += data
            if last:
                self.end_charge(partial(self._release, last=True))
            elif not self.head_may_wait() or len(self._withheld) > _MAX_WAIT_BYTES:
                self._release()
            elif self._head_timer is None:
                loop = asyncio.get_running_loop()
                self._head_timer = loop.call_later(_MAX_WAIT_SECONDS, self._release)
        if self.client_left and not last and not self.needs_the_rest():
            self._stop_reading_on()

    def end_charge(self, then: Callable[[], None]) -> None:
        if self._head_timer:
            self._head_timer.cancel()
        if self.admitted is None or self._is_settled:
            then()
            return
        self._is_settled = True
        if self.charge is None:
            self.charge = self.final_charge()
        answer = self.answer
        if answer and (self._wants_trailers or answer.trailers):
            was_stated = any(name == COST_HEADER for name, _ in answer.trailers)
            told = self.charge if self._wants_trailers or was_stated else None
            answer.trailers = stating(told, answer.trailers)
        metrics.settled["estimated" if self.charge.estimated else "exact"] += 1
        self.settle(self.charge, then)

    def _release(self, last: bool = False) -> None:
        if self._withheld is not None and self.answer:
            data, self._withheld = bytes(self._withheld), None
            self._begin(self.answer)
            super().on_answer_body(data, last)

    def _begin(self, answer: Answer) -> None:
        if not is_stated(self.charge, answer):
            answer.headers = stating(self.charge, answer.headers)
            answer.fields = dict(answer.headers)
        super().on_answer(answer)

    def fail(self, problem: Problem) -> None:
        if self.client_left and problem.code == ErrorCode.UPSTREAM_TIMEOUT:
            self.abandon()  # or a call that outlasts read_seconds would be free to leave
            return
        if not self._is_settled:
            self._release()  # the client gets what came, as it would with no gate
        super().fail(problem)

    # After the client has left.

    def proceed(self) -> None:
        super().proceed()
        if self.client_left and self.exchange:
            self._read_on()

    def on_client_eof(self) -> None:
        """The upstream must not see it, or it would stop before it has told the cost."""
        if self.needs_the_rest():
            self.client_left = True
            if self.exchange:
                self._read_on()
        else:
            super().on_client_eof()

    def on_client_gone(self) -> None:
        self.client_left = True
        if self.exchange and self.exchange.request_sent and self.needs_the_rest():
            self._read_on()
        else:
            super().on_client_gone()

    def _read_on(self) -> None:
        if self._read_on_timer:
            return
        if self.admitted and self.meters.reading_on.take(self.admitted.account_id):
            seconds = self.meters.config.gate.read_on_seconds
            self._read_on_timer = asyncio.get_running_loop().call_later(seconds, self.abandon)
        else:
            self.abandon()

    def _stop_reading_on(self) -> None:
        self._free_reading_on()
        if self.ended:
            self.abandon()
        elif not self.client_sent_eof:
            super().on_client_eof()

    def _free_reading_on(self) -> None:
        if self._read_on_timer and self.admitted:
            self._read_on_timer.cancel()
            self._read_on_timer = None
            self.meters.reading_on.release(self.admitted.account_id)

    def finish(self) -> None:
        self._free_reading_on()
        super().finish()
