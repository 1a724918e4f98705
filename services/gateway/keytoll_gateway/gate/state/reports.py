"""Publishing the counters. An account stays listed until the broker has confirmed its report."""

import asyncio
import time

from pydantic_core import to_json

from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.gateway import UsageCounted, UsageItemized
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.state.account_report import AccountReport
from keytoll_gateway.gate.state.keyspace import Shard
from keytoll_gateway.gate.state.scripts import Scripts, Step, in_every_shard

_PER_MESSAGE = 100
_BUSY_SHARE = 0.7  # of a core
_SLOWER_WHEN_BUSY = 4


class Reports:
    def __init__(self, scripts: Scripts, bus: Bus, accounts_per_second: int) -> None:
        self._scripts = scripts
        self._bus = bus
        self._accounts_per_second = accounts_per_second

    async def routine(self) -> None:
        """Paced, so that very many active accounts slow the reports and not the calls."""
        if not self._bus.connected:
            return
        failure = None
        began_at: dict[Shard, int | str] = dict.fromkeys(self._scripts.keyspace.shards, "")
        while began_at:
            for shard in list(began_at):
                try:
                    step = Step(
                        "claim_reports", [shard.unreported], [began_at[shard], _PER_MESSAGE]
                    )
                    began_at[shard], account_ids = await self._scripts.run(step)
                    await self._publish(shard, account_ids)
                except Unavailable as error:  # the other shards may be well
                    failure, account_ids = error, []
                if len(account_ids) < _PER_MESSAGE:
                    del began_at[shard]
                if began_at:
                    await _pause(len(account_ids) / self._accounts_per_second)
        if failure:
            raise failure

    async def everything(self) -> None:
        """Also the accounts that another worker has in hand, since that one may die."""
        await in_every_shard([(shard, None) for shard in self._scripts.keyspace.shards], self._all)

    async def _all(self, shard: Shard, _: None) -> None:
        cursor = 0
        while True:
            scan = self._scripts.redis.zscan(shard.unreported, cursor, count=_PER_MESSAGE)
            cursor, listed = await self._scripts.in_time("ZSCAN", scan)
            account_ids = [account_id for account_id, _ in listed if isinstance(account_id, bytes)]
            for start in range(0, len(account_ids), _PER_MESSAGE):
                await self._publish(shard, account_ids[start : start + _PER_MESSAGE])
            if not cursor:
                return

    async def _publish(self, shard: Shard, account_ids: list[bytes]) -> None:
        if not account_ids:
            return
        keys = shard.accounts(account_ids)
        now, rows = await self._scripts.run(Step("read_accounts", keys))
        messages, read = [], []
        for account_id, row in zip(account_ids, rows, strict=True):
            report = AccountReport(account_id, row, now) if row else None
            if report and report.is_whole:
                messages.append(report.messages())
                read.append({"id": account_id, "sha1": report.sha1, "old": report.old_fields()})
            else:
                read.append({"id": account_id, "sha1": report.sha1 if report else "", "old": []})
        if messages:
            counted, itemized = zip(*messages, strict=True)
            await self._bus.send(UsageCounted.model_validate({"accounts": counted}))
            await self._bus.send(UsageItemized.model_validate({"accounts": itemized}))
        confirmed = to_json({"read_at": now, "accounts": read})
        await self._scripts.run(Step("confirm_report", keys, [confirmed]))
        metrics.REPORTED.inc(len(messages))


async def _pause(seconds: float) -> None:
    """Longer if calls took nearly all of that time: they are waiting, and a report can."""
    began = time.thread_time()
    await asyncio.sleep(seconds)
    if time.thread_time() - began > seconds * _BUSY_SHARE:
        await asyncio.sleep(seconds * (_SLOWER_WHEN_BUSY - 1))
