"""Writing the latest changes again, once Redis may have forgotten them.

A replica that takes over, like a server that restarts, can lack the last writes. A revoked key or a
cancelled account would then pass until its grant has aged and accounts has been asked.
"""

import time
from collections import deque

import structlog

from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.storage import redis
from keytoll_contracts.access import AccountCredits, AccountGrant, Grants, KeyGrant
from keytoll_contracts.keys import FindGrants
from keytoll_gateway.gate.state import grant_cache
from keytoll_gateway.gate.state.scripts import Scripts

log = structlog.get_logger()

Grant = KeyGrant | AccountGrant | AccountCredits

CHECK_SECONDS = 0.5
_KEEP_SECONDS = 300
_MAX_GRANTS = 10_000
_PER_REQUEST = 500


class FailoverReplay:
    """Only a revocation is final. Any other old grant could undo a newer, so it is read anew."""

    def __init__(self, scripts: Scripts, bus: Bus) -> None:
        self._scripts = scripts
        self._bus = bus
        self._revoked: deque[tuple[float, KeyGrant]] = deque(maxlen=_MAX_GRANTS)
        self._changed: deque[tuple[float, Grant]] = deque(maxlen=_MAX_GRANTS)
        self._to_read: deque[Grant] = deque(maxlen=_MAX_GRANTS)
        self._replication_ids: set[str] = set()

    def remember(self, grants: Grants) -> None:
        now = time.monotonic()
        self._revoked.extend((now, key) for key in grants.keys if key.revoked)
        # A key that only began needs nothing: without its grant, Redis asks accounts.
        self._changed.extend((now, k) for k in grants.keys if k.valid_until and not k.revoked)
        self._changed.extend((now, account) for account in grants.accounts)
        self._changed.extend((now, credits) for credits in grants.credits)

    async def watch(self) -> None:
        if not (self._revoked or self._changed):
            return
        # A promotion changes a primary's id, and so does a restart.
        primaries = await redis.info_of_primaries(self._scripts.redis, "replication")
        replication_ids = {info["master_replid"] for info in primaries.values()}
        if not replication_ids <= self._replication_ids:
            keys = [key for _, key in self._revoked]
            await grant_cache.write(self._scripts, Grants(keys=keys))
            self._to_read.extend(grant for _, grant in self._changed)
            if self._replication_ids:
                log.info("Redis has changed, so revocations were written again", keys=len(keys))
            self._replication_ids = replication_ids
        if replication_ids != self._replication_ids:
            return  # a primary is down, and they must outlast an outage of any length
        for latest in (self._revoked, self._changed):
            while latest and latest[0][0] < time.monotonic() - _KEEP_SECONDS:
                latest.popleft()

    async def read_again(self) -> None:
        """Apart from `watch`, which must not wait for accounts."""
        while self._to_read:
            some = [self._to_read.popleft() for _ in range(min(len(self._to_read), _PER_REQUEST))]
            asked = FindGrants(
                keys=[each.digests for each in some if isinstance(each, KeyGrant)],
                account_ids=[each.account_id for each in some],
                with_usage=False,
            )
            try:
                await grant_cache.write(self._scripts, (await self._bus.request(asked)).grants)
            except Exception:
                self._to_read.extend(some)
                raise
