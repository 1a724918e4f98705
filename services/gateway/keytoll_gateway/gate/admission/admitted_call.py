"""A call that the gate let through, from its admission to its end."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from keytoll_catalog.fields import MAX_UNITS
from keytoll_chassis.errors import Unavailable
from keytoll_gateway.gate.admission.headers import limit_lines
from keytoll_gateway.gate.state.counters import Reply, line_suffix
from keytoll_gateway.gate.state.layouts import (
    COUNTERS,
    Decision,
    End,
    Operation,
    Refund,
)
from keytoll_gateway.gate.state.open_calls import OnReply, OpenCalls

if TYPE_CHECKING:
    from keytoll_gateway.gate.admission.decision import AdmissionRequest

OnDone = Callable[[], None]

_END = Operation.END  # an enum's member is slow to look up
_IDENTITY = b"x-keytoll-account: %b\r\nx-keytoll-key-id: %b\r\nx-keytoll-scopes: %b\r\n%b"


class AdmittedCall:
    """End it with `keep`, `refund` or `settle`. The first of them counts, and none raises.

    `on_done` is called once Redis has the result, or has failed to take it: within a second, and
    possibly before the method returns.
    """

    __slots__ = ("_counters", "_decision", "_ended", "_request", "identity_headers")

    def __init__(
        self, request: "AdmissionRequest", counters: bytes, decision: Decision | None
    ) -> None:
        """There is no `decision` for a fixed cost that needed no credits and no overage."""
        self._request = request
        self._counters = counters
        self._decision = decision
        self._ended = False
        key, of_plan = request.key, request.plan.identity_headers
        self.identity_headers = _IDENTITY % (key.account_id, key.key_id, key.scopes, of_plan)
        if request.hold:
            request.admission.open_calls.keep_renewing(request.hold, key)
            if request.max_cost:
                self.identity_headers += b"x-keytoll-budget: %d\r\n" % self.budget

    @property
    def _open_calls(self) -> OpenCalls:
        return self._request.admission.open_calls

    @property
    def limit_headers(self) -> bytes:
        return limit_lines(self._request.plan, self._counters)

    @property
    def account_id(self) -> str:
        return self._request.key.account_id.decode()

    @property
    def key_id(self) -> str:
        return self._request.key.key_id.decode()

    @property
    def budget(self) -> int:
        """The most that it should cost. For a call of fixed cost, that cost."""
        return self._decision.budget if self._decision else self._request.cost

    @property
    def holds(self) -> bool:
        """Whether Redis must hear of its end even if it is kept."""
        return self._request.hold != b""

    def keep(self, on_done: OnDone | None = None) -> None:
        """It costs the route's `cost`."""
        if self._request.max_cost:
            self.settle(self._request.cost, on_done=on_done)
        elif self._request.hold and not self._ended:
            self._ended = True
            self._free_hold(on_done)
        else:
            self._ended = True
            if on_done:
                on_done()

    def refund(self, on_done: OnDone | None = None) -> None:
        """It costs nothing. The rate limit keeps its token."""
        if self._ended:
            self.keep(on_done)
            return
        self._ended = True
        if self._request.max_cost:
            self._free_hold(on_done)
            return
        if self._request.hold:
            on_done = partial(self._free_hold, on_done)
        self._open_calls.refund(self._request.key, self._receipt(), self._then(on_done))

    def settle(
        self,
        cost: int,
        label: str | None = None,
        estimated: bool = False,
        on_done: OnDone | None = None,
    ) -> None:
        """It costs `cost`, even above its budget. A call of fixed cost is kept at that cost.

        By the time of `on_done`, `limit_headers` count it.
        """
        request = self._request
        if not request.max_cost:
            self.keep(on_done)
        elif not self._ended:
            self._ended = True
            if not 0 <= cost <= MAX_UNITS:
                cost = 0 if cost < 0 else MAX_UNITS
            line = request.line if label is None else request.key.key_id + line_suffix(label)
            estimated_units = cost if estimated else 0
            end = End(_END, cost, 1, estimated_units, 0, request.budget_id, request.hold, line)
            then = on_done and partial(self._settled, on_done)
            request.admission.open_calls.end(request.key, end, then)
        elif on_done:
            on_done()

    def _settled(self, on_done: OnDone, reply: Reply | Unavailable) -> None:
        if isinstance(reply, bytes):
            self._counters = reply
        on_done()

    def _free_hold(self, on_done: OnDone | None) -> None:
        end = End(_END, 0, 0, 0, 0, budget_id=b"", hold=self._request.hold, line=b"")
        self._open_calls.end(self._request.key, end, self._then(on_done))

    @staticmethod
    def _then(on_done: OnDone | None) -> OnReply | None:
        if on_done is None:
            return None
        return lambda _: on_done()

    def _receipt(self) -> Refund:
        request, month = self._request, self._request.plan.allowance("month")
        counters = COUNTERS.unpack(self._counters)
        credits = self._decision.credits if self._decision else 0
        overage = self._decision.overage if self._decision else 0
        return Refund(
            Operation.REFUND,
            day=counters.day,
            cost=request.cost,
            quota=request.cost - credits - overage if month else 0,
            credits=credits,
            overage=overage,
            overage_price=(month.overage_micros or 0) if month else 0,
            earlier_credits=counters.credit_units - credits,
            earlier_overage=counters.overage_units - overage,
            budget_id=request.budget_id,
            life=self._request.key.life,
            line=request.line,
        )
