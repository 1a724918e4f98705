"""Finding a key: in Redis, or from accounts if Redis lacks it or has held it for too long."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import islice

from keytoll_chassis.config import sections
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.access import Grants, KeyGrant
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import FindGrants
from keytoll_gateway.clients import bucket
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.state import grant_cache
from keytoll_gateway.gate.state.batcher import Batcher
from keytoll_gateway.gate.state.key_cache import UNKNOWN, CachedKey, Digests, KeyCache
from keytoll_gateway.gate.state.keyspace import Shard
from keytoll_gateway.gate.state.scripts import Scripts, Step, in_every_shard

_PER_REQUEST = 500
_PER_REFRESH = 100  # calls wait while Redis writes them
_MAX_WAITING = 5000
# After a look-up that found a made-up key, so that a flood is a few large requests a second.
_PAUSE_SECONDS = 0.05
_LATE_SECONDS = 1  # longer than a call waits for Redis
_OUTDATED_WAIT_SECONDS = 1


class GrantLoader:
    def __init__(
        self, scripts: Scripts, bus: Bus, rules: sections.Gate, plans_digest: str | None = None
    ) -> None:
        """A grant that was made from other plans than those of `plans_digest` is outdated."""
        self.keys = KeyCache(scripts, rules.cached_keys, rules.refresh_seconds)
        self._plans_digest = plans_digest
        self._started_at = time.monotonic()
        self._scripts = scripts
        self._bus = bus
        self._rules = rules
        self._fill = Batcher(self._fill_batch, _PER_REQUEST, 2).submit
        self._filling: dict[str, asyncio.Future[bool]] = {}
        self._noted_unknown_at: dict[str, float] = {}
        self._stale: dict[bytes, CachedKey] = {}
        self._outdated: dict[bytes, CachedKey] = {}
        self._refresh_ms = round(rules.refresh_seconds * 1000)
        self._without_counters: list[str] = []
        self._throttled_until: dict[str, float] = {}
        self._paused_until = 0.0
        self._refresh_now = Batcher(self._refresh_now_batch, _PER_REFRESH, 2).submit
        self._refreshing: dict[str, asyncio.Future[None]] = {}
        self._accounts_answers = True

    async def load(self, digests: Digests, client: Callable[[], str]) -> CachedKey | None:
        """None if there is no such key. `client` gives the caller's address, for a miss."""
        asked_at = time.monotonic()
        owner = await self.keys.owner(digests)
        if owner == UNKNOWN:
            return None
        found = await self.keys.read(digests, owner) if owner else None
        if found is None:
            if not await self._fill_once(digests, client(), asked_at):
                return None
        elif self._is_outdated(*found):
            await self._refresh_at_once(found[0])
        else:
            return found[0]
        owner = await self.keys.owner(digests)
        if owner == UNKNOWN:
            return None
        found = await self.keys.read(digests, owner) if owner else None
        if found is None:
            raise Unavailable("Redis lost a grant as soon as it was written.")
        return found[0]

    def _is_outdated(self, key: CachedKey, plan_age_ms: int) -> bool:
        if self._plans_digest in (None, key.plan.grant.plans_digest):
            return False
        # If it was written after this worker started, accounts is still on those plans, and
        # asking again at once would not help.
        uptime = time.monotonic() - self._started_at
        return plan_age_ms / 1000 > min(uptime, self._rules.refresh_seconds)

    async def _fill_once(self, digests: Digests, client: str, missed_at: float) -> bool:
        """Whether accounts knows the key. If so, Redis now has its grant and its counters."""
        client, digest = bucket(client), digests[0]
        if missed_at <= self._noted_unknown_at.get(digest, 0):
            return False  # a look-up ended while Redis's answer to this call was on its way
        if (answer := self._filling.get(digest)) is None:
            if (wait := self._throttled_until.get(client, 0) - time.monotonic()) > 0:
                raise Problem(ErrorCode.RATE_LIMITED, retry_after=math.ceil(wait))
            if len(self._filling) >= _MAX_WAITING:
                raise Unavailable("Too many keys are waiting to be looked up.")
            answer = self._filling[digest] = self._fill((digests, client))
            answer.add_done_callback(lambda _: self._filling.pop(digest))
        return await asyncio.shield(answer)

    async def fill_accounts(self, account_ids: list[str]) -> None:
        metrics.LOOKUPS.labels("counters").inc()
        for start in range(0, len(account_ids), _PER_REQUEST):
            asked = FindGrants(account_ids=account_ids[start : start + _PER_REQUEST])
            found = await self._bus.request(asked)
            await grant_cache.write(self._scripts, found.grants, found.usage)

    def fill_accounts_soon(self, account_ids: list[str]) -> None:
        """So that a new account's first call passes even if accounts is down by then."""
        self._without_counters += account_ids[: _MAX_WAITING - len(self._without_counters)]

    def refresh_soon(self, key: CachedKey, now: int) -> None:
        """If too many are waiting, it is served for another period."""
        key.refresh_at = now + self._refresh_ms
        if len(self._stale) < _MAX_WAITING:
            self._stale[key.key_id] = key

    async def _refresh_at_once(self, key: CachedKey) -> None:
        """For a call that should not be judged on its copy, but must not fail for want of accounts.

        Once accounts has been too slow, no call waits until it has answered in the background.
        """
        digest = key.digests[0]
        if self._accounts_answers and self._bus.connected and len(self._refreshing) < _PER_REQUEST:
            if digest not in self._refreshing:
                self._refreshing[digest] = self._refresh_now(key)
                self._refreshing[digest].add_done_callback(partial(self._refreshed, digest))
            try:
                async with asyncio.timeout(_OUTDATED_WAIT_SECONDS):
                    await asyncio.shield(self._refreshing[digest])
                return
            except (TimeoutError, Unavailable):
                self._accounts_answers = False
        if len(self._outdated) < _MAX_WAITING:
            self._outdated[key.key_id] = key

    async def refresh(self) -> None:
        """One request's worth of stale grants. If it fails, they are served for another period."""
        now = time.monotonic()
        self._throttled_until = {c: end for c, end in self._throttled_until.items() if end > now}
        if not self._bus.connected:
            return
        keys = _take(self._outdated) or await self._claim(_take(self._stale))
        if keys:
            await self._read_again(keys)
        if account_ids := self._without_counters[:_PER_REQUEST]:
            del self._without_counters[:_PER_REQUEST]
            await self.fill_accounts(account_ids)

    def _refreshed(self, digest: str, done: asyncio.Future[None]) -> None:
        del self._refreshing[digest]
        if done.exception():
            self._accounts_answers = False

    async def _claim(self, keys: list[CachedKey]) -> list[CachedKey]:
        """Those that no other worker has read again lately."""
        claimed = []

        async def claim_part(shard: Shard, part: list[CachedKey]) -> None:
            names = [shard.grant(key.key_id) for key in part]
            times = await self._scripts.run(Step("claim_refresh", names, [self._refresh_ms]))
            for key, read_at in zip(part, times, strict=True):
                if read_at:
                    key.refresh_at = read_at + self._refresh_ms
                else:
                    claimed.append(key)

        parts = self._scripts.keyspace.split(keys, lambda key: key.account_id, _PER_REFRESH)
        await in_every_shard(parts, claim_part)
        return claimed

    async def _refresh_now_batch(self, keys: list[CachedKey]) -> list[None]:
        await self._read_again(keys)
        return [None] * len(keys)

    async def _read_again(self, keys: list[CachedKey]) -> None:
        gone = await self._read([key.digests for key in keys], with_usage=False)
        if gone:
            await self._note_unknown(gone, overwrite=True)
            # Other workers have the key in memory, and learn of it only through its account.
            ended = [_as_revoked(key) for key in keys if key.digests[0] in gone]
            await grant_cache.write(self._scripts, Grants(keys=ended))

    async def _fill_batch(self, asked: list[tuple[Digests, str]]) -> list[bool]:
        await asyncio.sleep(self._paused_until - time.monotonic())
        unknown = await self._read([digests for digests, _ in asked], with_usage=True)
        if unknown:
            self._paused_until = time.monotonic() + _PAUSE_SECONDS
            senders = Counter(client for digests, client in asked if digests[0] in unknown)
            # A grant that came while the look-up was under way is newer than its answer.
            await self._note_unknown(unknown, overwrite=False)
            await self._count_unknown(senders)
            now = time.monotonic()
            lately = {d: at for d, at in self._noted_unknown_at.items() if at > now - _LATE_SECONDS}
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

    async def _note_unknown(self, digests: set[str], overwrite: bool) -> None:
        owners = dict.fromkeys(digests, UNKNOWN)
        await grant_cache.write_owners(self._scripts, owners, self._rules.miss_seconds, overwrite)

    async def _count_unknown(self, senders: Counter[str]) -> None:
        async def count_part(shard: Shard, clients: list[str]) -> None:
            names = [shard.unknown_keys(client) for client in clients]
            counts = [self._rules.unknown_keys_per_minute, *(senders[each] for each in clients)]
            waits = await self._scripts.run(Step("count_unknown", names, counts))
            for client, wait_ms in zip(clients, waits, strict=True):
                if wait_ms > 0:
                    self._throttled_until[client] = time.monotonic() + wait_ms / 1000

        await in_every_shard(self._scripts.keyspace.split(senders, str, _PER_REQUEST), count_part)


def _take(waiting: dict[bytes, CachedKey]) -> list[CachedKey]:
    return [waiting.pop(key_id) for key_id in list(islice(waiting, _PER_REFRESH))]


def _as_revoked(key: CachedKey) -> KeyGrant:
    return KeyGrant(
        key_id=key.key_id.decode(),
        account_id=key.account_id.decode(),
        version=key.version,
        digests=key.digests,
        revoked=True,
    )
