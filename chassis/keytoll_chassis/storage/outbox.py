"""Messages that are saved with a change, and published once it has committed."""

import asyncio
import time
from contextlib import suppress
from datetime import datetime, timedelta

import structlog
from pymongo import IndexModel
from pymongo.errors import PyMongoError

from keytoll_chassis import clock
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.storage.mongo import Database, Record
from keytoll_contracts.base import Envelope

log = structlog.get_logger()

# A process publishes its own messages at once. After this long, any replica does.
_ORPHANED_AFTER = timedelta(seconds=2)
_SWEEP_SECONDS = 1
_BATCH = 200


class Outgoing(Record):
    COLLECTION = "outbox"
    INDEXES = (IndexModel("saved_at"),)

    saved_at: datetime
    body: str


class Outbox:
    def __init__(self, database: Database, bus: Bus) -> None:
        self._records = database.collection(Outgoing)
        self._bus = bus
        self._fresh: list[Envelope] = []
        self._wake = asyncio.Event()

    async def save(self, envelopes: list[Envelope]) -> None:
        now = clock.now()
        await self._records.insert(
            *(Outgoing(id=e.id, saved_at=now, body=e.model_dump_json()) for e in envelopes)
        )

    def committed(self, envelopes: list[Envelope]) -> None:
        if envelopes and self._bus.connected:
            self._fresh += envelopes
            self._wake.set()

    async def backlog(self) -> int:
        return await self._records.count({"saved_at": {"$lte": clock.now()}})

    async def relay(self) -> None:
        swept = 0.0
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_SWEEP_SECONDS):  # `wait_for` can lose a cancellation
                    await self._wake.wait()
            self._wake.clear()
            await self._bus.wait_connected()
            try:
                await self.flush()
                if time.monotonic() - swept >= _SWEEP_SECONDS:
                    await self._sweep()
                    swept = time.monotonic()
            except (Unavailable, PyMongoError) as error:
                log.warning("the outbox waits", error=str(error)[:200])
                await asyncio.sleep(_SWEEP_SECONDS)

    async def flush(self) -> None:
        fresh, self._fresh = self._fresh, []
        await self._publish(fresh)

    async def _sweep(self) -> None:
        query = {"saved_at": {"$lt": clock.now() - _ORPHANED_AFTER}}
        while True:
            orphans = await self._records.find(query, [("saved_at", 1)], _BATCH)
            if not orphans:
                return
            await self._publish([Envelope.model_validate_json(o.body) for o in orphans])

    async def _publish(self, envelopes: list[Envelope]) -> None:
        results = await asyncio.gather(*map(self._bus.publish, envelopes), return_exceptions=True)
        sent = [e.id for e, error in zip(envelopes, results, strict=True) if error is None]
        if sent:
            await self._records.delete({"_id": {"$in": sent}})
        error = next((error for error in results if error), None)
        if error:
            raise Unavailable(repr(error))
