"""From a presented key to a verdict, asking accounts only when Redis cannot say."""

import asyncio
from collections.abc import Callable
from functools import partial

from keytoll_chassis.errors import Unavailable
from keytoll_chassis.sealing import Peppers
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission.admitted_call import AdmittedCall
from keytoll_gateway.gate.admission.refusals import as_problem, refusal
from keytoll_gateway.gate.admission.routes import Route
from keytoll_gateway.gate.state.batcher import Callback
from keytoll_gateway.gate.state.counters import Purpose, UsageCounters
from keytoll_gateway.gate.state.grant_loader import GrantLoader
from keytoll_gateway.gate.state.verdicts import Verdict

OnDecision = Callable[[AdmittedCall | Problem], None]


class Admission:
    def __init__(self, peppers: Peppers, counters: UsageCounters, loader: GrantLoader) -> None:
        self._peppers = peppers
        self._counters = counters
        self._loader = loader
        self._slow_paths: set[asyncio.Task[None]] = set()

    def admit(
        self, key: bytes | None, route: Route, client: Callable[[], str], on_decision: OnDecision
    ) -> None:
        """Counts a call to the seller's API, or refuses it. Never raises.

        `on_decision` is called once, and never before this returns. `client` gives the caller's
        address, which only a key that Redis lacks needs.
        """
        if key is None:
            problem = Problem(ErrorCode.AUTHENTICATION_REQUIRED)
            asyncio.get_running_loop().call_soon(on_decision, problem)
            return
        self.ask_then(key, route, partial(self._on_verdict, key, route, client, on_decision))

    def _on_verdict(
        self,
        key: bytes,
        route: Route,
        client: Callable[[], str],
        on_decision: OnDecision,
        verdict: Verdict | Unavailable,
    ) -> None:
        if isinstance(verdict, Unavailable) or verdict.outcome != b"admitted":
            task = asyncio.create_task(self._slow_path(key, route, client, on_decision, verdict))
            self._slow_paths.add(task)
            task.add_done_callback(self._slow_paths.discard)
            return
        if verdict.stale:
            self.refresh_soon(key)
        metrics.calls["admitted"] += 1
        on_decision(AdmittedCall(self._counters, route, verdict))

    async def _slow_path(
        self,
        key: bytes,
        route: Route,
        client: Callable[[], str],
        on_decision: OnDecision,
        first: Verdict | Unavailable,
    ) -> None:
        try:
            verdict = await self.admit_verdict(key, route, client, first)
        except Exception as error:
            on_decision(as_problem(error))
        else:
            on_decision(AdmittedCall(self._counters, route, verdict))

    def ask_then(self, key: bytes, route: Route, then: Callback[Verdict]) -> None:
        """What Redis alone says of a call. Unless it is `admitted`, give it to `admit`."""
        self._counters.decide_then(
            (self._peppers.digest(key), "call", route.cost, route.scope), then
        )

    async def decide(
        self,
        key: bytes,
        purpose: Purpose,
        route: Route,
        client: Callable[[], str],
        decision: Verdict | Unavailable | None = None,
    ) -> Verdict:
        """`client` gives the caller's address, which only a miss needs."""
        if isinstance(decision, Unavailable):
            raise decision
        asked = (self._peppers.digest(key), purpose, route.cost, route.scope)
        verdict = decision or await self._counters.decide(asked)
        if verdict.outcome == b"outdated":
            await self._loader.refresh_now(self._peppers.digests(key))
            verdict = await self._counters.decide_even_if_outdated(asked)
        if verdict.outcome == b"missing":
            if not await self._loader.fill(self._peppers.digests(key), client(), verdict.now):
                return Verdict(outcome=b"unknown")
            verdict = await self._counters.decide_even_if_outdated(asked)
            if verdict.outcome == b"missing":
                raise Unavailable("Redis lost a grant as soon as it was written.")
        if verdict.stale:
            self.refresh_soon(key)
        return verdict

    def refresh_soon(self, key: bytes) -> None:
        if self._loader.can_refresh_more:
            self._loader.refresh_soon(self._peppers.digests(key))

    async def admit_verdict(
        self,
        key: bytes | None,
        route: Route,
        client: Callable[[], str],
        decision: Verdict | Unavailable | None = None,
    ) -> Verdict:
        """Counts a call to the seller's API, or raises the Problem that refuses it."""
        if key is None:
            raise Problem(ErrorCode.AUTHENTICATION_REQUIRED)
        verdict = await self.decide(key, "call", route, client, decision)
        if verdict.outcome != b"admitted":
            raise refusal(verdict, route.scope)
        metrics.calls["admitted"] += 1
        return verdict
