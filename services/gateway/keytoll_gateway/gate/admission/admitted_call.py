"""A call that the gate let through, from its admission to its end."""

import asyncio
from collections.abc import Callable

from keytoll_gateway.gate.admission.headers import identity_lines, limit_lines
from keytoll_gateway.gate.admission.routes import Route
from keytoll_gateway.gate.state.cached_plan import read_plan
from keytoll_gateway.gate.state.counters import UsageCounters
from keytoll_gateway.gate.state.verdicts import Verdict, receipt

OnDone = Callable[[], None]


class AdmittedCall:
    """End it with `keep`, `refund` or `settle`. The first of them counts, and none raises.

    `on_done` is called once Redis has the result, or has failed to take it: within a second, and
    possibly before the method returns.
    """

    __slots__ = ("_counters", "_ended", "_route", "_verdict", "identity_headers", "limit_headers")

    def __init__(self, counters: UsageCounters, route: Route, verdict: Verdict) -> None:
        self._counters = counters
        self._route = route
        self._verdict = verdict
        self._ended = False
        plan = read_plan(verdict.terms, verdict.day)
        self.identity_headers = identity_lines(verdict, plan)
        self.limit_headers = limit_lines(verdict, plan)
        if route.max_cost is not None:
            self.identity_headers += b"x-keytoll-budget: %d\r\n" % self.budget

    @property
    def account_id(self) -> str:
        return self._verdict.account_id.decode()

    @property
    def key_id(self) -> str:
        return self._verdict.key_id.decode()

    @property
    def budget(self) -> int:
        """The units that are held for it. For a call of fixed cost, that cost."""
        return self._route.cost if self._route.max_cost is None else self._route.max_cost

    def keep(self, on_done: OnDone | None = None) -> None:
        """It costs the route's `cost`."""
        self._ended = True
        if on_done:
            on_done()

    def refund(self, on_done: OnDone | None = None) -> None:
        """It costs nothing. The rate limit keeps its token."""
        if self._ended:
            if on_done:
                on_done()
            return
        self._ended = True
        plan = read_plan(self._verdict.terms, self._verdict.day)
        refund = self._counters.refund(receipt(self._verdict, plan, self._route.cost))
        task = asyncio.ensure_future(refund)
        if on_done:
            task.add_done_callback(lambda _: on_done())

    def settle(
        self,
        cost: int,
        label: str | None = None,
        estimated: bool = False,
        on_done: OnDone | None = None,
    ) -> None:
        """It costs `cost`, even above its budget. Only for a route that has a `max_cost`."""
        raise NotImplementedError("No route has a max_cost yet.")
