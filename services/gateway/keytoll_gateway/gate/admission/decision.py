"""From a presented key to a decision, asking accounts only when Redis cannot say."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import blake2s, sha256
from typing import Literal

from keytoll_chassis.errors import Unavailable
from keytoll_chassis.sealing import Peppers
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission.admitted_call import AdmittedCall
from keytoll_gateway.gate.admission.refusals import CallRefused, as_problem, refusal
from keytoll_gateway.gate.admission.routes import Route
from keytoll_gateway.gate.state.counters import Reply, UsageCounters, line_suffix
from keytoll_gateway.gate.state.grant_loader import GrantLoader
from keytoll_gateway.gate.state.key_cache import CachedKey
from keytoll_gateway.gate.state.layouts import (
    ADMIT,
    COUNTERS,
    DECISION,
    Operation,
    Outcome,
)
from keytoll_gateway.gate.state.open_calls import OpenCalls

OnDecision = Callable[[AdmittedCall | Problem], None]
# A call to the seller's API; one whose end the gate will not see; a read of the caller's own
# profile, which counts against the day alone; or only to learn whose key it is.
Purpose = Literal["call", "instant", "profile", "identify"]

_MAX_LOADS = 8  # for one call, while its account's keys or plan keep changing
_PROFILE_ROUTE = Route(label="GET /auth/me")
_OUT_OF_DATE = (Outcome.CHANGED, Outcome.MISSING)
_read_time = COUNTERS.reader("called_at")
# An enum's member is slow to look up.
_ADMIT, _ADMITTED = Operation.ADMIT, Outcome.ADMITTED


@dataclass(frozen=True)
class Holder:
    account_id: str
    live: bool


class Admission:
    def __init__(
        self, peppers: Peppers, counters: UsageCounters, loader: GrantLoader, open_calls: OpenCalls
    ) -> None:
        self.peppers = peppers
        self.counters = counters
        self.loader = loader
        self.open_calls = open_calls
        self.loads: set[asyncio.Task[None]] = set()

    def admit(
        self,
        key: bytes | None,
        route: Route,
        client: Callable[[], str],
        on_decision: OnDecision,
        instant: bool = False,
    ) -> None:
        """Counts a call to the seller's API, or refuses it. Never raises.

        `on_decision` is called once, and never before this returns. `client` gives the caller's
        address, which only a key that Redis lacks needs. An `instant` call is charged the route's
        `cost`, holds nothing, and takes no place under the tier's `concurrency`.
        """
        if key is None:
            problem = Problem(ErrorCode.AUTHENTICATION_REQUIRED)
            asyncio.get_running_loop().call_soon(on_decision, problem)
        else:
            AdmissionRequest(
                self, key, "instant" if instant else "call", route, client, on_decision
            )

    async def identify(self, key: bytes, client: Callable[[], str]) -> Holder | None:
        """Whose key this is or was. Counts nothing. Raises a Problem if that cannot be known."""
        problem = await self._ask(key, "identify", _PROFILE_ROUTE, client)
        assert isinstance(problem, Problem)
        is_live = problem.code != ErrorCode.AUTHENTICATION_REQUIRED
        if isinstance(problem, CallRefused):
            return Holder(problem.account_id, is_live)
        if is_live:
            raise problem
        return None

    async def count_profile_call(
        self, key: bytes, client: Callable[[], str]
    ) -> AdmittedCall | None:
        """Counts one call against the day alone, if the account is let in and has such a quota."""
        decision = await self._ask(key, "profile", _PROFILE_ROUTE, client)
        if isinstance(decision, AdmittedCall):
            return decision
        if decision.code in _BARS:
            return None
        raise decision

    def _ask(
        self, key: bytes, purpose: Purpose, route: Route, client: Callable[[], str]
    ) -> asyncio.Future[AdmittedCall | Problem]:
        answer: asyncio.Future[AdmittedCall | Problem] = asyncio.Future()

        def resolve(decision: AdmittedCall | Problem) -> None:
            if not answer.cancelled():
                answer.set_result(decision)

        AdmissionRequest(self, key, purpose, route, client, resolve)
        return answer


_BARS = (ErrorCode.AUTHENTICATION_REQUIRED, ErrorCode.FORBIDDEN, ErrorCode.SUBSCRIPTION_INACTIVE)


def _cache_name(key: bytes) -> bytes:
    """Not the key itself, which a core dump would show, and not SHA-256, which is slower."""
    return blake2s(key).digest()


class AdmissionRequest:
    """One call, on its way to Redis and back. Only a key that the worker lacks needs a task."""

    __slots__ = (
        "_client",
        "_loads",
        "_on_decision",
        "_purpose",
        "_route",
        "_secret",
        "admission",
        "budget_id",
        "cost",
        "hold",
        "key",
        "line",
        "max_cost",
        "plan",
    )

    def __init__(
        self,
        admission: Admission,
        key: bytes,
        purpose: Purpose,
        route: Route,
        client: Callable[[], str],
        on_decision: OnDecision,
    ) -> None:
        self.admission = admission
        self._purpose = purpose
        self._route = route
        self._client = client
        self._on_decision = on_decision
        self._loads = 0
        self._secret = key
        cached = admission.loader.keys.get(_cache_name(key))
        if cached is None:
            self._start_loading()
        else:
            self._send(cached)

    def _send(self, key: CachedKey) -> None:
        route, plan, valid_until, budget_id = self._route, key.plan, key.valid_until, key.budget_id
        max_cost, hold = 0, b""
        if self._purpose == "call":
            max_cost = route.max_cost or 0
            if max_cost or plan.limits_concurrency:
                hold = self.admission.open_calls.new_hold_id()
        elif self._purpose == "instant":
            plan = plan.without_concurrency
        else:
            plan, budget_id = plan.daily_only, b""
            if self._purpose == "identify" or not plan.allowances:
                valid_until = 0
        # Redis still hears of a call that must be refused, as the copy may be out of date.
        if route.scope and not key.has_scope(route.scope):
            valid_until = 0
        self.key, self.plan, self.cost, self.max_cost = key, plan, route.cost, max_cost
        self.budget_id, self.hold = budget_id, hold
        self.line = key.key_id + line_suffix(route.label)
        request = ADMIT.pack_numbers(
            _ADMIT, key.generation, valid_until, plan.number, route.cost, max_cost, key.budget
        ) + ADMIT.strings % (budget_id, hold, self.line)
        self.admission.counters.send(key, plan, request, self._on_reply)

    def _on_reply(self, reply: Reply | Unavailable) -> None:
        admission, key, decision = self.admission, self.key, None
        if isinstance(reply, bytes):
            counters = reply
        elif isinstance(reply, Unavailable):
            self._on_decision(as_problem(reply))
            return
        else:
            decision = DECISION.unpack(reply[0])
            if decision.outcome in _OUT_OF_DATE:
                self._forget_key()
                self._start_loading()
                return
            counters = reply[1]
        (now,) = _read_time(counters)
        if now > key.refresh_at:
            admission.loader.refresh_soon(key, now)

        if decision is None or decision.outcome == _ADMITTED:
            if self._purpose != "profile":
                metrics.calls["admitted"] += 1
            self._on_decision(AdmittedCall(self, counters, decision))
            return
        if key.ends_at <= now:
            self._forget_key()  # an import may give its digest a new owner
        scope = self._route.scope
        self._on_decision(refusal(key, self.plan, scope, COUNTERS.unpack(counters), decision))

    def _forget_key(self) -> None:
        self.admission.loader.keys.forget(_cache_name(self._secret))

    def _start_loading(self) -> None:
        task = asyncio.create_task(self._load())
        self.admission.loads.add(task)
        task.add_done_callback(self.admission.loads.discard)

    async def _load(self) -> None:
        admission = self.admission
        self._loads += 1
        try:
            if self._loads > _MAX_LOADS:
                raise Unavailable("The account's grants keep changing.")
            digests = admission.peppers.digests_of_hash(sha256(self._secret).digest())
            key = await admission.loader.load(digests, self._client)
            if key is None:
                raise Problem(ErrorCode.AUTHENTICATION_REQUIRED)
        except Exception as error:
            self._on_decision(as_problem(error))
        else:
            admission.loader.keys.keep(_cache_name(self._secret), key)
            self._send(key)
