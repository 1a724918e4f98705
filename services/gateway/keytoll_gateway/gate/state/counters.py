"""The counters in Redis: sending calls to them in batches, charging later usage, and reading."""

import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal

from pydantic_core import to_json

from keytoll_chassis.errors import Unavailable
from keytoll_contracts.gateway import LateUsage
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.state import format_1
from keytoll_gateway.gate.state.account_report import AccountReport
from keytoll_gateway.gate.state.batcher import Batcher, Callback
from keytoll_gateway.gate.state.cached_plan import CachedPlan
from keytoll_gateway.gate.state.key_cache import CachedKey
from keytoll_gateway.gate.state.keyspace import Shard
from keytoll_gateway.gate.state.layouts import DECISION, Outcome
from keytoll_gateway.gate.state.scripts import Scripts, Step, in_every_shard

Request = tuple[CachedKey, CachedPlan, bytes]  # with a packed Admit, End or Refund
Reply = bytes | list[bytes]  # see calls.lua
Charged = Literal["counted", "repeated", "unknown_account"]

# Batches small enough that the worker answers one while Redis decides the next.
_BATCH, _CONCURRENCY = 32, 2
# Well inside the timeout, so that what Redis counts in time is also answered.
_START_WITHIN_MS = 600
_REMEMBER_USAGE_ID_SECONDS = 36 * 86_400
_USAGE_PER_SCRIPT = 100


@lru_cache(maxsize=4096)
def line_suffix(label: str) -> bytes:
    """What follows the key's id in the name of a Line. A zero byte would end the name."""
    return b" " + label.encode(errors="replace").replace(b"\0", b"")


def outcome_of(reply: Reply) -> Outcome:
    if isinstance(reply, bytes):
        return Outcome.DONE
    return Outcome(DECISION.unpack(reply[0]).outcome)


class CallBatches:
    """The calls of one shard."""

    def __init__(self, scripts: Scripts, shard: Shard, hold_seconds: float) -> None:
        self._scripts = scripts
        self._shard = shard
        self._hold_ms = round(hold_seconds * 1000)
        self._redis_clock_ahead = 0.0  # of the monotonic clock; the first reply corrects it
        self.batcher = Batcher(self._run, _BATCH, _CONCURRENCY)

    async def _run(self, batch: list[Request]) -> list[Reply]:
        keys, plans, requests = zip(*batch, strict=True)
        account_ids = [key.account_id for key in keys]
        names = self._shard.accounts(account_ids)
        arguments: list[bytes | int] = [0, self._hold_ms, b"".join(requests)]
        for plan in set(plans):
            arguments += plan.number, plan.for_scripts
        while True:  # a late batch did nothing, and the clocks may only have moved
            sent = time.monotonic()
            arguments[0] = round(sent * 1000 + self._redis_clock_ahead + _START_WITHIN_MS)
            step = Step("calls", names, arguments)
            redis_now, *replies = await format_1.run_and_share(
                self._scripts, step, account_ids, keys
            )
            answered = time.monotonic()
            # Redis read its clock between those two moments. A slow reply narrows nothing.
            least, most = redis_now - answered * 1000, redis_now - sent * 1000
            self._redis_clock_ahead = min(max(self._redis_clock_ahead, least), most)
            metrics.redis_seconds.append(answered - sent)
            if replies:
                results: list[Reply] = replies[0]
                return results
            if (answered - sent) * 1000 > _START_WITHIN_MS:
                raise Unavailable("Redis is too slow.")


class UsageCounters:
    def __init__(self, scripts: Scripts, hold_seconds: float) -> None:
        self._scripts = scripts
        self._batchers = {
            shard: CallBatches(scripts, shard, hold_seconds).batcher
            for shard in scripts.keyspace.shards
        }

    def send(self, key: CachedKey, plan: CachedPlan, request: bytes, then: Callback[Reply]) -> None:
        self._batchers[key.shard].submit_then((key, plan, request), then)

    async def ask(self, key: CachedKey, request: bytes) -> Reply:
        return await self._batchers[key.shard].submit((key, key.plan, request))

    async def idle(self) -> None:
        for batcher in self._batchers.values():
            await batcher.idle()

    async def read(self, account_id: str) -> AccountReport | None:
        raw_id = account_id.encode()
        step = Step("read_accounts", self._scripts.keyspace.shard_of(raw_id).accounts([raw_id]))
        now, (row,) = await format_1.run_and_share(self._scripts, step, [raw_id])
        return AccountReport(raw_id, row, now) if row else None

    async def charge(self, usage: Sequence[LateUsage]) -> list[Charged]:
        """An account that has no counters in Redis is `unknown_account`."""
        outcomes: dict[int, Any] = {}

        async def charge_part(shard: Shard, places: list[int]) -> None:
            part, keys = [usage[place] for place in places], [shard.unreported]
            for each in part:
                keys += shard.account(each.account_id.encode())
                keys.append(shard.charged(each.account_id, each.id))
            given = {
                "usage": list(map(_late, part)),
                "remember_seconds": _REMEMBER_USAGE_ID_SECONDS,
            }
            step = Step("charge_usage", keys, [to_json(given)])
            account_ids = [each.account_id.encode() for each in part]
            replies = await format_1.run_and_share(self._scripts, step, account_ids)
            outcomes.update(zip(places, map(bytes.decode, replies), strict=True))

        places = range(len(usage))
        parts = self._scripts.keyspace.split(
            places, lambda place: usage[place].account_id, _USAGE_PER_SCRIPT
        )
        await in_every_shard(parts, charge_part)
        return [outcomes[place] for place in places]


def _late(usage: LateUsage) -> dict[str, Any]:
    return {
        "cost": usage.units,
        "calls": 1,
        "estimated_units": 0,
        "budget_id": usage.budget_id or "",
        "line": (usage.key_id or "").encode() + line_suffix(usage.label),
    }
