"""Taking over from the first release: reporting what it counted, and then deleting its keys."""

from collections.abc import AsyncIterator

import structlog
from pydantic_core import to_json
from redis.asyncio import Redis

from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.gateway import UsageCounted
from keytoll_gateway.gate.state import format_1
from keytoll_gateway.gate.state.account_report import fingerprint, tallies_of_format_1
from keytoll_gateway.gate.state.grant_loader import GrantLoader
from keytoll_gateway.gate.state.scripts import Scripts, Step

log = structlog.get_logger()

QUIET_SECONDS = 60  # with no sign of such a gateway, before its keys go
_SEEN_AT = b"gate:format_1_seen_at"
_PER_STEP = 100


class Handover:
    def __init__(self, scripts: Scripts, bus: Bus, loader: GrantLoader) -> None:
        assert isinstance(scripts.redis, Redis)
        self._redis = scripts.redis
        self._scripts = scripts
        self._bus = bus
        self._loader = loader
        scripts.has_format_1 = True  # until Redis says otherwise

    async def watch(self) -> int | None:
        """Returns the milliseconds since the last sign of the first release, if it left keys."""
        keys = [format_1.SWEEP, *format_1.UNREPORTED, _SEEN_AT]
        step = Step("format_1/watch", keys, ["" if self._bus.connected else "no broker"])
        quiet_ms: int | None = await self._scripts.run(step)
        self._scripts.has_format_1 = quiet_ms is not None
        return quiet_ms

    async def routine(self) -> None:
        quiet_ms = await self.watch()
        if quiet_ms is None or not self._bus.connected:
            return
        await self.report()
        if quiet_ms > QUIET_SECONDS * 1000:
            await self._finish()

    async def report(self) -> None:
        """Under their own `life`, so it does no harm if an old gateway reports them too."""
        if not self._scripts.has_format_1:
            return
        listed = await self._scripts.in_time(
            "SUNION", self._redis.sunion(list(format_1.UNREPORTED))
        )
        account_ids = [each for each in listed if isinstance(each, bytes)]
        for start in range(0, len(account_ids), _PER_STEP):
            await self._report(account_ids[start : start + _PER_STEP])

    async def _report(self, account_ids: list[bytes]) -> None:
        names = [format_1.ACCOUNT + account_id for account_id in account_ids]
        reads = self._redis.pipeline(transaction=False)
        for name in names:
            reads.hgetall(name)
        hashes = await self._scripts.in_time("HGETALL", reads.execute())
        accounts = [
            tallies_of_format_1(account_id, fields)
            for account_id, fields in zip(account_ids, hashes, strict=True)
            if b"life" in fields
        ]
        if accounts:
            await self._bus.send(UsageCounted.model_validate({"accounts": accounts}))
        read = [
            {"id": account_id, "sha1": fingerprint(fields.get(b"counters", b""))}
            for account_id, fields in zip(account_ids, hashes, strict=True)
        ]
        keys = [*format_1.UNREPORTED, *names]
        await self._scripts.run(Step("format_1/confirm_report", keys, [to_json(read)]))

    async def _finish(self) -> None:
        kept = 0
        async for names in self._scan(format_1.ACCOUNT):
            account_ids = [name.removeprefix(format_1.ACCOUNT) for name in names]
            await self._loader.fill_accounts([each.decode() for each in account_ids])
            keys = [*format_1.UNREPORTED, *names]
            step = Step("format_1/delete_accounts", keys, [to_json(account_ids)])
            kept += await format_1.run_and_share(self._scripts, step, account_ids)
        # Left behind, they would let revoked keys in again after a rollback.
        async for names in self._scan(format_1.KEY):
            await self._scripts.in_time("DEL", self._redis.delete(*names))
        quiet_ms = await self.watch()
        if not kept and quiet_ms is not None and quiet_ms > QUIET_SECONDS * 1000:
            await self._scripts.in_time("DEL", self._redis.delete(_SEEN_AT))
            self._scripts.has_format_1 = False
            log.info("the first release's counts have carried over, and its keys are gone")

    async def _scan(self, prefix: bytes) -> AsyncIterator[list[bytes]]:
        names: list[bytes] = []
        async for name in self._redis.scan_iter(match=prefix + b"*", count=1000):
            names.append(name)
            if len(names) == _PER_STEP:
                yield names
                names = []
        if names:
            yield names
