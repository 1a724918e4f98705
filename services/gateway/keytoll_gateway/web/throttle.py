"""Sliding-window limits on Keytoll's own routes, exact across processes."""

import math
import secrets
from contextlib import suppress
from dataclasses import dataclass

from keytoll_chassis.sealing import Peppers
from keytoll_chassis.storage.redis import FAILURES, Client, is_cluster
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem

# Returns 0 once the attempt is counted, or else the milliseconds to wait.
_TAKE = """
local attempts, lock = KEYS[1], KEYS[2]
local most, window, lock_ms = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local locked = redis.call('PTTL', lock)
if locked > 0 then return locked end
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZREMRANGEBYSCORE', attempts, 0, now - window)
if redis.call('ZCARD', attempts) < most then
  redis.call('ZADD', attempts, now, ARGV[4])
  redis.call('PEXPIRE', attempts, window)
  return 0
end
if lock_ms > 0 then
  redis.call('SET', lock, 1, 'PX', lock_ms)
  return lock_ms
end
return math.max(1, redis.call('ZRANGE', attempts, 0, 0, 'WITHSCORES')[2] + window - now)
"""


@dataclass(frozen=True)
class Limit:
    name: str
    most: int
    seconds: float
    lock_seconds: float = 0  # one attempt too many refuses all for this long
    told_seconds: float = 0  # a fixed Retry-After, where the true one would give something away


@dataclass(frozen=True)
class Attempt:
    _redis: Client
    _key: str
    _member: str

    async def refund(self) -> None:
        with suppress(*FAILURES):
            await self._redis.zrem(self._key, self._member)


class Throttle:
    def __init__(self, redis: Client, peppers: Peppers) -> None:
        self._redis = redis
        self._peppers = peppers

    async def count(self, limit: Limit, subject: str) -> Attempt:
        """Raises the 429. The subject, an address perhaps, is stored only as a digest."""
        key = f"limit:{limit.name}:{self._peppers.digest(subject.encode())}"
        member = secrets.token_hex(8)
        spans = [math.ceil(limit.seconds * 1000), math.ceil(limit.lock_seconds * 1000)]
        # Braces put it in the slot of `key`. One server keeps the name that the first release used.
        lock = f"{{{key}}}:lock" if is_cluster(self._redis) else f"{key}:lock"
        wait_ms = await self._redis.eval(_TAKE, 2, key, lock, limit.most, *spans, member)
        if wait_ms:
            raise Problem(
                ErrorCode.RATE_LIMITED, retry_after=math.ceil(limit.told_seconds or wait_ms / 1000)
            )
        return Attempt(self._redis, key, member)
