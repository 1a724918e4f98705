"""Asking accounts about keys that Redis lacks, or has held for too long."""

import asyncio
import math
import time
from collections import Counter
from functools import partial
from itertools import islice

from keytoll_chassis.config import sections
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import FindGrants
from keytoll_gateway.clients import bucket
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.state import grant_cache
from keytoll_gateway.gate.state.batcher import Batcher
from keytoll_gateway.gate.state.scripts import Scripts

Digests = list[str]  # of one key, newest pepper first

_PER_REQUEST = 500
_PER_REFRESH = 100  # calls wait while Redis writes them
_MOST_WAITING = 5000
# After a look-up that found a made-up key, so that a flood is a few large requests a second.
_PAUSE_SECONDS = 0.05
_LATE_MS = 1000  # longer than a call waits for Redis
_OUTDATED_WAIT_SECONDS = 1


class GrantLoader:
    def __init__(self, scripts: Scripts, bus: Bus, rules: sections.Gate) -> None:
        self._scripts = scripts
        self._bus = bus
        self._rules = rules
        self._fill = Batcher(self._fill_batch, _PER_REQUEST, 2).submit
        self._filling: dict[str, asyncio.Future[bool]] = {}
        self._noted_unknown_at: dict[str, int] = {}
        self._stale: dict[str, Digests] = {}
        self._without_counters: list[str] = []
        self._throttled_until: dict[str, float] = {}
        self._paused_until = 0.0
        self._refresh_now = Batcher(self._refresh_now_batch, _PER_REFRESH, 2).submit
        self._refreshing: dict[str, asyncio.Future[None]] = {}
        self._accounts_answers = True

    async def fill(self, digests: Digests, client: str, missed_at: int) -> bool:
        """Whether accounts knows the key. If so, Redis now has its grant and its counters."""
        client, digest = bucket(client), digests[0]
        if missed_at <= self._noted_unknown_at.get(digest, 0):
            return False  # a look-up ended while Redis's answer to this call was on its way
        if (answer := self._filling.get(digest)) is None:
            if (wait := self._throttled_until.get(client, 0) - time.monotonic()) > 0:
                raise Problem(ErrorCode.RATE_LIMITED, retry_after=math.ceil(wait))
            if len(self._filling) >= _MOST_WAITING:
                raise Unavailable("Too many keys are waiting to be looked up.")
            answer = self._filling[digest] = self._fill((digests, client))
            answer.add_done_callback(lambda _: self._filling.pop(digest))
        return await asyncio.shield(answer)

    async def fill_accounts(self, account_ids: list[str]) -> None:
        metrics.LOOKUPS.labels("counters").inc()
        found = await self._bus.request(FindGrants(account_ids=account_ids))
        await grant_cache.write(self._scripts, found.grants, found.usage)

    def fill_accounts_soon(self, account_ids: list[str]) -> None:
        """So that a new account's first call passes even if accounts is down by then."""
        self._without_counters += account_ids[: _MOST_WAITING - len(self._without_counters)]

    @property
    def can_refresh_more(self) -> bool:
        return len(self._stale) < _MOST_WAITING

    def refresh_soon(self, digests: Digests) -> None:
        self._stale[digests[0]] = digests

    async def refresh_now(self, digests: Digests) -> None:
        """For a call that should not be judged on its copy, but must not fail for want of accounts.

        Once accounts has been too slow, no call waits until it has answered in the background.
        """
        digest = digests[0]
        if self._accounts_answers and self._bus.connected and len(self._refreshing) < _PER_REQUEST:
            if digest not in self._refreshing:
                self._refreshing[digest] = self._refresh_now(digests)
                self._refreshing[digest].add_done_callback(partial(self._refreshed, digest))
            try:
                async with asyncio.timeout(_OUTDATED_WAIT_SECONDS):
                    await asyncio.shield(self._refreshing[digest])
                return
            except (TimeoutError, Unavailable):
                self._accounts_answers = False
        if self.can_refresh_more:
            self.refresh_soon(digests)

    async def refresh(self) -> None:
        """One request's worth of stale grants. If it fails, they are served for another period."""
        now = time.monotonic()
        self._throttled_until = {c: end for c, end in self._throttled_until.items() if end > now}
        if not self._bus.connected:
            return
        keys = [self._stale.pop(digest) for digest in list(islice(self._stale, _PER_REFRESH))]
        if keys:
            await self._read_again(keys)
        if account_ids := self._without_counters[:_PER_REQUEST]:
            del self._without_counters[:_PER_REQUEST]
            await self.fill_accounts(account_ids)

    def _refreshed(self, digest: str, done: asyncio.Future[None]) -> None:
        del self._refreshing[digest]
        if done.exception():
            self._accounts_answers = False

    async def _refresh_now_batch(self, keys: list[Digests]) -> list[None]:
        await self._read_again(keys)
        return [None] * len(keys)

    async def _read_again(self, keys: list[Digests]) -> None:
        if gone := await self._read(keys, with_usage=False):
            await self._note_unknown(gone, Counter(), overwrite=True)

    async def _fill_batch(self, asked: list[tuple[Digests, str]]) -> list[bool]:
        await asyncio.sleep(self._paused_until - time.monotonic())
        unknown = await self._read([digests for digests, _ in asked], with_usage=True)
        if unknown:
            self._paused_until = time.monotonic() + _PAUSE_SECONDS
            senders = Counter(client for digests, client in asked if digests[0] in unknown)
            await self._note_unknown(unknown, senders, overwrite=False)
            now = self._scripts.now_ms()
            lately = {d: at for d, at in self._noted_unknown_at.items() if at > now - _LATE_MS}
            self._noted_unknown_at = lately | dict.fromkeys(unknown, now)
        return [digests[0] not in unknown for digests, _ in asked]

    async def _read(self, keys: list[Digests], with_usage: bool) -> set[str]:
        """Copies the keys' grants to Redis, and returns the digests of those that have none."""
        metrics.LOOKUPS.labels("miss" if with_usage else "refresh").inc()
        found = await self._bus.request(FindGrants(keys=keys, with_usage=with_usage))
        await grant_cache.write(self._scripts, found.grants, found.usage if with_usage else None)
        self._accounts_answers = True
        known = {digest for grant in found.grants.keys for digest in grant.digests}
        return {digests[0] for digests in keys if known.isdisjoint(digests)}

    async def _note_unknown(
        self, digests: set[str], senders: Counter[str], overwrite: bool
    ) -> None:
        waits = await self._scripts.run(
            "note_unknown",
            {
                "digests": digests,
                "overwrite": overwrite,
                "remember": math.ceil(self._rules.miss_seconds * 1000),
                "clients": list(senders.items()),
                "limit": self._rules.unknown_keys_per_minute,
            },
        )
        for client, wait_ms in zip(senders, waits, strict=True):
            if wait_ms > 0:
                self._throttled_until[client] = time.monotonic() + wait_ms / 1000
