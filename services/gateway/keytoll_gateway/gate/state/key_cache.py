"""What a worker remembers of the keys that it has seen.

A copy here cannot let a revoked key in. Each call carries the account's `generation` as it was
when the copy was read, and Redis, which changes that with every key and plan, refuses an old one.
"""

from collections import OrderedDict
from functools import lru_cache, partial

from keytoll_gateway.gate.state.batcher import Batcher
from keytoll_gateway.gate.state.cached_plan import read_plan
from keytoll_gateway.gate.state.keyspace import Shard
from keytoll_gateway.gate.state.layouts import ACCOUNT_STATE, STORED_KEY, AccountState, StoredKey
from keytoll_gateway.gate.state.scripts import Scripts, Step

Digests = list[str]  # of one key, newest pepper first
EVERY_SCOPE = b'["*"]'
UNKNOWN = b""  # as a digest's owner

_BATCH = 100


class CachedKey:
    __slots__ = (
        "account_id",
        "budget",
        "budget_id",
        "digests",
        "ends_at",
        "generation",
        "key_id",
        "life",
        "plan",
        "refresh_at",
        "restricted",
        "scopes",
        "shard",
        "valid_until",
        "version",
    )

    def __init__(
        self, digests: Digests, owner: bytes, shard: Shard, account: AccountState, key: StoredKey
    ) -> None:
        self.digests = digests
        self.account_id, self.key_id = owner.split()
        self.shard = shard
        self.generation = account.generation
        self.life = _shared(account.life)
        self.plan = read_plan(account.plan)
        self.version = key.version
        self.ends_at = key.ends_at
        self.valid_until = min(key.ends_at, self.plan.served_until)
        self.scopes = _shared(key.scopes)
        self.restricted = key.restricted == 1
        self.budget = key.budget
        self.budget_id = key.budget_id
        self.refresh_at = key.read_at

    def has_scope(self, scope: str) -> bool:
        return self.scopes == EVERY_SCOPE or b'"%b"' % scope.encode() in self.scopes


@lru_cache(maxsize=1024)
def _shared(value: bytes) -> bytes:
    """One object for a value that very many keys have."""
    return value


class KeyCache:
    def __init__(self, scripts: Scripts, max_keys: int, refresh_seconds: float) -> None:
        self._scripts = scripts
        self._max_keys = max_keys
        self._refresh_ms = round(refresh_seconds * 1000)
        self._by_hash: OrderedDict[bytes, CachedKey] = OrderedDict()
        self.get = self._by_hash.get
        shards = scripts.keyspace.shards
        self._owners = {s: Batcher(partial(self._read_owners, s), _BATCH, 2) for s in shards}
        self._keys = {s: Batcher(partial(self._read_keys, s), _BATCH, 2) for s in shards}

    def keep(self, key_hash: bytes, key: CachedKey) -> None:
        self._by_hash[key_hash] = key
        if len(self._by_hash) > self._max_keys:
            self._by_hash.popitem(last=False)

    def forget(self, key_hash: bytes) -> None:
        self._by_hash.pop(key_hash, None)

    async def owner(self, digests: Digests) -> bytes | None:
        """The account's and the key's id, or UNKNOWN, or None if Redis cannot say."""
        return await self._owners[self._scripts.keyspace.shard_of(digests[0])].submit(digests[0])

    async def read(self, digests: Digests, owner: bytes) -> tuple[CachedKey, int] | None:
        """The key, and how many milliseconds ago accounts gave its plan."""
        shard = self._scripts.keyspace.shard_of(owner.split()[0])
        found = await self._keys[shard].submit(owner)
        if not found:
            return None
        account = ACCOUNT_STATE.unpack(found[0])
        key = CachedKey(digests, owner, shard, account, STORED_KEY.unpack(found[1]))
        key.refresh_at += self._refresh_ms
        return key, account.plan_age

    async def _read_owners(self, shard: Shard, digests: list[str]) -> list[bytes | None]:
        step = Step("read_digests", [shard.digest(digest) for digest in digests])
        owners: list[bytes | None] = await self._scripts.run(step)
        return owners

    async def _read_keys(self, shard: Shard, owners: list[bytes]) -> list[list[bytes]]:
        keys: list[bytes] = []
        for account_id, key_id in map(bytes.split, owners):
            keys += *shard.account(account_id), shard.grant(key_id)
        found: list[list[bytes]] = await self._scripts.run(Step("read_keys", keys))
        return found
