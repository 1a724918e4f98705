"""One holder of a name at a time, across replicas. A dead holder's lease lapses in seconds."""

import asyncio
import random
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

from pymongo.errors import DuplicateKeyError, PyMongoError

from keytoll_chassis import clock, context, jobs
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.ids import new_id
from keytoll_chassis.storage.mongo import Collection, Database, Record, expiring

_TERM = timedelta(seconds=4)
# A write to a lease waits for any transaction that has confirmed it, in one of Motor's threads.
# If such writes took every thread (5 for each core), those transactions could never end.
_MAX_WRITES_AT_ONCE = 4


class LeaseRecord(Record):
    COLLECTION = "leases"
    INDEXES = (expiring("until"),)

    holder: str
    until: datetime


@dataclass(frozen=True)
class Lease:
    _records: Collection[LeaseRecord]
    name: str
    holder: str

    async def confirm(self) -> None:
        """Extends it. Call this in a transaction to fence off a holder that was frozen."""
        mine = {"_id": self.name, "holder": self.holder}
        if not await self._records.update(mine, {"$set": {"until": clock.now() + _TERM}}):
            raise Unavailable(f"The lease on {self.name} was lost.")


class Leases:
    def __init__(self, database: Database) -> None:
        self._records = database.collection(LeaseRecord)
        self._writes = asyncio.Semaphore(_MAX_WRITES_AT_ONCE)

    @asynccontextmanager
    async def hold(self, name: str, wait_seconds: float = 30) -> AsyncIterator[Lease]:
        """Raises Unavailable if someone else keeps it past the wait or the caller's deadline."""
        lease = Lease(self._records, name, new_id("holder"))
        give_up = time.monotonic() + wait_seconds
        pause = 0.01
        while not await self._take(lease):
            context.check_deadline()
            if time.monotonic() >= give_up:
                raise Unavailable(f"Someone else holds the lease on {name}.")
            pause = min(pause * 2, 0.2)
            await asyncio.sleep(random.uniform(0, pause))
        extend = partial(self._extend, lease)
        try:
            async with jobs.running(jobs.every(_TERM.seconds / 4, extend, "keep a lease")):
                yield lease
        finally:
            with suppress(PyMongoError):  # it lapses anyway
                async with self._writes:
                    await self._records.delete({"_id": name, "holder": lease.holder})

    async def _extend(self, lease: Lease) -> None:
        async with self._writes:
            await lease.confirm()

    async def _take(self, lease: Lease) -> bool:
        try:
            async with self._writes:
                now = clock.now()
                await self._records.update(
                    {"_id": lease.name, "until": {"$lt": now}},
                    {"$set": {"holder": lease.holder, "until": now + _TERM}},
                    upsert=True,
                )
        except DuplicateKeyError:
            return False
        return True
