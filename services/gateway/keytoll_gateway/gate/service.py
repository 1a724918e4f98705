"""The gate's parts, wired, and what the rest of the gateway may ask of it."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

import structlog
from redis.asyncio import Redis

from keytoll_chassis import jobs
from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.access import Grants, Usage
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem, RawHeaders
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission.decision import Admission
from keytoll_gateway.gate.admission.headers import limit_lines
from keytoll_gateway.gate.admission.refusals import refusal
from keytoll_gateway.gate.admission.routes import Route
from keytoll_gateway.gate.http.header_bytes import as_pairs
from keytoll_gateway.gate.state import grant_cache, verdicts
from keytoll_gateway.gate.state.counters import UsageCounters
from keytoll_gateway.gate.state.failover_replay import CHECK_SECONDS, FailoverReplay
from keytoll_gateway.gate.state.grant_loader import GrantLoader
from keytoll_gateway.gate.state.reports import Reports
from keytoll_gateway.gate.state.scripts import Scripts

log = structlog.get_logger()

_LAST_REPORT_SECONDS = 3


@dataclass(frozen=True)
class Holder:
    account_id: str
    live: bool


@dataclass(frozen=True)
class Counted:
    headers: RawHeaders
    refund: Callable[[], Awaitable[None]]


class Gate:
    """Its methods raise Problem or Unavailable."""

    def __init__(
        self,
        settings: Settings,
        config: Config,
        bus: Bus,
        redis: Redis,
    ) -> None:
        self._scripts = Scripts(redis)
        self._counters = UsageCounters(
            self._scripts, config.gate.refresh_seconds, config.plans_digest
        )
        self._loader = GrantLoader(self._scripts, bus, config.gate)
        self._reports = Reports(self._scripts, bus, config.gate.reported_accounts_per_second)
        self._failover_replay = FailoverReplay(redis, self._scripts, bus)
        self.admission = Admission(settings.peppers, self._counters, self._loader)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with jobs.running(
            jobs.every(1, self._reports.routine, "report usage"),
            jobs.every(0.25, self._loader.refresh, "refresh grants"),
            jobs.every(CHECK_SECONDS, self._failover_replay.watch, "restore revocations"),
            jobs.every(CHECK_SECONDS, self._failover_replay.read_again, "restore changes"),
            jobs.every(1, metrics.flush, "flush metrics"),
        ):
            yield
        await metrics.flush()
        try:
            await asyncio.wait_for(self.report_usage(), _LAST_REPORT_SECONDS)
        except (Unavailable, TimeoutError) as error:
            log.warning("usage stays in Redis for the next gateway", error=repr(error))

    async def apply(self, grants: Grants) -> None:
        """Once this returns, every gateway process obeys them."""
        self._failover_replay.remember(grants)
        self._loader.fill_accounts_soon(await grant_cache.write(self._scripts, grants))

    async def report_usage(self) -> None:
        """Returns when the broker has confirmed all that was counted before."""
        await self._reports.everything()

    async def holder(self, key: bytes, client: str) -> Holder | None:
        """Whose key this is or was. Counts nothing."""
        verdict = await self.admission.decide(key, "identify", Route(), lambda: client)
        if verdict.outcome == b"unknown":
            return None
        return Holder(verdict.account_id.decode(), live=verdict.outcome != b"dead")

    async def count_profile_call(self, key: bytes, client: str) -> Counted | None:
        """Counts one call against `daily_calls` alone, if the account is let in and has that."""
        verdict = await self.admission.decide(key, "profile", Route(), lambda: client)
        if verdict.outcome in (b"unknown", b"dead", b"uncounted"):
            return None
        terms = verdicts.daily_plan(verdict)
        if verdict.outcome != b"admitted":
            raise refusal(verdict, terms=terms)
        refund = partial(self._counters.refund, verdicts.receipt(verdict, terms, 1))
        return Counted(as_pairs(limit_lines(verdict, terms)), refund)

    async def usage(self, account_id: str) -> Usage:
        """Exact to the last call."""
        if usage := await self._counters.usage(account_id):
            return usage
        await self._loader.fill_accounts([account_id])
        if usage := await self._counters.usage(account_id):
            return usage
        raise Problem(ErrorCode.NOT_FOUND, "There is no such account.")
