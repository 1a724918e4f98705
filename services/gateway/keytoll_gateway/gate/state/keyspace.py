"""The names of the gate's keys in Redis.

All that decides a call is in its account's shard, which is one slot of a Cluster:

    gate:{TAG}:counters:ACCOUNT   Counters: a string, so that one command reads a whole batch
    gate:{TAG}:details:ACCOUNT    a hash of what an ordinary call does not need
    gate:{TAG}:grant:KEY_ID       a StoredKey
    gate:{TAG}:charged:SHA256     the id of usage that was reported later
    gate:{TAG}:unreported         account ids, by the time of their last report

    gate:{TAG}:digest:DIGEST      "ACCOUNT KEY_ID", or empty if accounts does not know the key
    gate:{TAG}:unknown:CLIENT     how many unknown keys it sent in this minute

The last two are in the shard of their own name. The fields of `details` are:

    life, version, written_at, reported_at, refused_at
    plan, limits                  the grant as JSON, and the part of it that the scripts need
    flushed, credits              see lua/shared/charging.lua and credits.lua
    counted:…, returned:…         a tally, by DAY:KIND:SUBJECT
    cap:MONTH, cap_at:MONTH       the spend cap in force at the month's latest overage
    line:DAY:KEY_ID LABEL, hold:ID, budget:ID
"""

import hashlib
import zlib
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")

# Few, so that batches stay large. Their slots are evenly spaced, so that primaries with equal
# ranges of slots get equal shares. Changing them would strand every account's counters.
CLUSTER_TAGS = (18, 455, 83, 223, 105, 443, 95, 235, 265, 375, 413, 155, 273, 363, 405, 48)


class Shard:
    def __init__(self, tag: int) -> None:
        self._prefix = b"gate:{%d}:" % tag
        self.unreported = self._prefix + b"unreported"
        self._counters = self._prefix + b"counters:"
        self._details = self._prefix + b"details:"

    def account(self, account_id: bytes) -> tuple[bytes, bytes]:
        return self._counters + account_id, self._details + account_id

    def accounts(self, account_ids: Iterable[bytes]) -> list[bytes]:
        """The keys of a script that may change these accounts."""
        keys, counters, details = [self.unreported], self._counters, self._details
        for account_id in account_ids:
            keys += counters + account_id, details + account_id
        return keys

    def grant(self, key_id: bytes) -> bytes:
        return self._prefix + b"grant:" + key_id

    def digest(self, digest: str) -> bytes:
        return self._prefix + b"digest:" + digest.encode()

    def unknown_keys(self, client: str) -> bytes:
        return self._prefix + b"unknown:" + client.encode()

    def charged(self, account_id: str, usage_id: str) -> bytes:
        name = hashlib.sha256(f"{account_id} {usage_id}".encode()).hexdigest()[:32]
        return self._prefix + b"charged:" + name.encode()


class Keyspace:
    def __init__(self, is_cluster: bool) -> None:
        self.is_cluster = is_cluster
        self.shards = [Shard(tag) for tag in (CLUSTER_TAGS if is_cluster else (0,))]

    def shard_of(self, name: str | bytes) -> Shard:
        """Of an account's id, a digest or a client."""
        raw = name.encode() if isinstance(name, str) else name
        return self.shards[zlib.crc32(raw) % len(self.shards)]

    def split(
        self, items: Iterable[T], name: Callable[[T], str | bytes], size: int
    ) -> list[tuple[Shard, list[T]]]:
        """Into parts of at most `size`, each within one shard. Calls wait while a script runs."""
        by_shard: dict[Shard, list[T]] = {}
        for item in items:
            by_shard.setdefault(self.shard_of(name(item)), []).append(item)
        return [
            (shard, members[start : start + size])
            for shard, members in by_shard.items()
            for start in range(0, len(members), size)
        ]
