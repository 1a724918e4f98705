"""The counters in Redis: counting calls, giving them back, and reading them."""

import time
from functools import partial
from typing import Any, Literal

import structlog

from keytoll_chassis.errors import Unavailable
from keytoll_contracts.access import Usage
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.state import periods
from keytoll_gateway.gate.state.batcher import Batcher
from keytoll_gateway.gate.state.scripts import Scripts
from keytoll_gateway.gate.state.verdicts import Verdict, read_verdict

log = structlog.get_logger()

Purpose = Literal["call", "profile", "identify"]
CheckRequest = tuple[str, Purpose, int, str]  # a key's digest, why, the cost, and the scope needed

# Batches small enough that the worker answers one while Redis decides the next.
_BATCH, _CONCURRENCY = 16, 2
# Well inside the timeout, so that what Redis counts in time is also answered.
_START_WITHIN_MS = 600


class UsageCounters:
    def __init__(
        self, scripts: Scripts, refresh_seconds: float, plans_digest: str | None = None
    ) -> None:
        """Terms that were made from other plans than those of `plans_digest` are `outdated`."""
        self._scripts = scripts
        self._refresh_ms = round(refresh_seconds * 1000)
        self._redis_clock_ahead = 0.0  # of the monotonic clock; the first reply corrects it
        plans = {"plans": plans_digest, "started_at": scripts.now_ms()} if plans_digest else {}
        decisions = Batcher(partial(self._decide, plans), _BATCH, _CONCURRENCY)
        self.decide_even_if_outdated = Batcher(
            partial(self._decide, {}), _BATCH, _CONCURRENCY
        ).submit
        self.decide, self.decide_then = decisions.submit, decisions.submit_then
        self._refund = Batcher(self._return, 200, 1).submit

    async def refund(self, receipt: dict[str, Any]) -> None:
        """Tried once: a second try after a timeout could return the call twice."""
        try:
            await self._refund(receipt)
        except Unavailable:
            metrics.give_backs["failed"] += 1
            log.warning("a call was not given back", account_id=receipt["account_id"].decode())
        else:
            metrics.give_backs["done"] += 1

    async def usage(self, account_id: str) -> Usage | None:
        if not (counters := await self._scripts.run("read_usage", account_id)):
            return None
        day, day_calls, month_calls, quota_calls, overage_calls, spent = counters
        return Usage(
            account_id=account_id,
            day=periods.to_date(day),
            day_calls=day_calls,
            month_calls=month_calls,
            quota_calls=quota_calls,
            overage_calls=overage_calls,
            overage_micros=spent,
        )

    async def _decide(self, plans: dict[str, Any], calls: list[CheckRequest]) -> list[Verdict]:
        for _ in range(3):  # a late batch counted nothing, and the clocks may only have moved
            sent = time.monotonic()
            deadline = sent * 1000 + self._redis_clock_ahead + _START_WITHIN_MS
            batch = {"calls": calls, "refresh": self._refresh_ms, "deadline": deadline, **plans}
            redis_now, replies = await self._scripts.run("admit", batch)
            answered = time.monotonic()
            # Redis read its clock between those two moments. A slow reply narrows nothing.
            least, most = redis_now - answered * 1000, redis_now - sent * 1000
            self._redis_clock_ahead = min(max(self._redis_clock_ahead, least), most)
            metrics.REDIS_SECONDS.observe(answered - sent)
            if replies:
                return list(map(read_verdict, replies))
        raise Unavailable("Redis is too slow.")

    async def _return(self, receipts: list[dict[str, Any]]) -> list[None]:
        await self._scripts.run("give_back", receipts)
        return [None] * len(receipts)
