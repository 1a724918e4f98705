"""The gate's parts, wired, and what the rest of the gateway may ask of it."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial

import structlog

from keytoll_chassis import jobs
from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.storage.redis import Client, is_cluster
from keytoll_contracts.access import Balance, Grants, Usage
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.gateway import LateUsage, LiveUsage
from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission.admitted_call import AdmittedCall
from keytoll_gateway.gate.admission.decision import Admission, Holder
from keytoll_gateway.gate.http.header_bytes import as_pairs
from keytoll_gateway.gate.state import grant_cache
from keytoll_gateway.gate.state.account_report import AccountReport
from keytoll_gateway.gate.state.counters import Charged, UsageCounters
from keytoll_gateway.gate.state.failover_replay import CHECK_SECONDS, FailoverReplay
from keytoll_gateway.gate.state.grant_loader import GrantLoader
from keytoll_gateway.gate.state.handover import Handover
from keytoll_gateway.gate.state.open_calls import OpenCalls
from keytoll_gateway.gate.state.reports import Reports
from keytoll_gateway.gate.state.scripts import Scripts

log = structlog.get_logger()

_LAST_REPORT_SECONDS = 3


@dataclass(frozen=True)
class Counted:
    headers: RawHeaders
    refund: Callable[[], Awaitable[None]]


class Gate:
    """Its methods raise Problem or Refused."""

    def __init__(self, settings: Settings, config: Config, bus: Bus, redis: Client) -> None:
        rules = config.gate
        self._hold_seconds = rules.hold_seconds
        self._scripts = scripts = Scripts(redis)
        self._counters = UsageCounters(scripts, rules.hold_seconds)
        self._loader = GrantLoader(scripts, bus, rules, config.plans_digest)
        self._reports = Reports(scripts, bus, rules.reported_accounts_per_second)
        self._failover_replay = FailoverReplay(scripts, bus)
        self.open_calls = OpenCalls(self._counters, self._loader)
        self.handover = None if is_cluster(redis) else Handover(scripts, bus, self._loader)
        self.admission = Admission(settings.peppers, self._counters, self._loader, self.open_calls)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        if self.handover:
            with suppress(Unavailable):
                await self.handover.watch()
        async with jobs.running(
            jobs.every(1, self._reports.routine, "report usage"),
            jobs.every(0.25, self._loader.refresh, "refresh grants"),
            jobs.every(self._hold_seconds / 4, self.open_calls.renew_holds, "renew holds"),
            jobs.every(1, self.open_calls.retry_ends, "settle calls"),
            jobs.every(CHECK_SECONDS, self._failover_replay.watch, "restore revocations"),
            jobs.every(CHECK_SECONDS, self._failover_replay.read_again, "restore changes"),
            jobs.every(1, metrics.flush, "flush metrics"),
            *([jobs.every(1, self.handover.routine, "take over")] if self.handover else []),
        ):
            yield
        try:
            async with asyncio.timeout(_LAST_REPORT_SECONDS):
                await self.open_calls.finish()
                await self.report_usage()
        except (Unavailable, TimeoutError) as error:
            log.warning("usage stays in Redis for the next gateway", error=repr(error))
        await metrics.flush()

    async def apply(self, grants: Grants) -> None:
        """Once this returns, every gateway process obeys them."""
        self._failover_replay.remember(grants)
        self._loader.fill_accounts_soon(await grant_cache.write(self._scripts, grants))

    async def report_usage(self) -> None:
        """Returns when the broker has confirmed all that was counted before."""
        if self.handover:
            await self.handover.report()
        await self._reports.everything()

    async def holder(self, key: bytes, client: str) -> Holder | None:
        """Whose key this is or was. Counts nothing."""
        return await self.admission.identify(key, lambda: client)

    async def count_profile_call(self, key: bytes, client: str) -> Counted | None:
        """Counts one call against `daily_calls` alone, if the account is let in and has that."""
        call = await self.admission.count_profile_call(key, lambda: client)
        return Counted(as_pairs(call.limit_headers), partial(_refund, call)) if call else None

    async def usage(self, account_id: str) -> Usage:
        """Exact to the last settled call."""
        return (await self._read(account_id)).usage()

    async def balance(self, account_id: str) -> Balance:
        return (await self._read(account_id)).balance()

    async def live_usage(self, account_id: str) -> LiveUsage:
        account = await self._read(account_id)
        return LiveUsage(usage=account.usage(), balance=account.balance())

    async def charge(self, usage: Sequence[LateUsage]) -> list[Charged]:
        """Counts work that is done already, once for each id. No limit refuses it."""
        outcomes = await self._counters.charge(usage)
        places = [place for place, each in enumerate(outcomes) if each == "unknown_account"]
        if places:
            await self._loader.fill_accounts(list({usage[place].account_id for place in places}))
            again = await self._counters.charge([usage[place] for place in places])
            for place, outcome in zip(places, again, strict=True):
                outcomes[place] = outcome
        return outcomes

    async def _read(self, account_id: str) -> AccountReport:
        account = await self._counters.read(account_id)
        if account is None:
            await self._loader.fill_accounts([account_id])
            account = await self._counters.read(account_id)
        if account is None:
            raise Refused(ErrorCode.NOT_FOUND, "There is no such account.")
        return account


async def _refund(call: AdmittedCall) -> None:
    done = asyncio.Event()
    call.refund(done.set)
    await done.wait()
