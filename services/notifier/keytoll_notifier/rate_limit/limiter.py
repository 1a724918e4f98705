"""Turns at the provider: `mail.per_second` across all replicas, the most urgent mail first."""

import asyncio
import math
from contextlib import suppress
from datetime import timedelta
from enum import IntEnum

from pymongo.errors import PyMongoError

from keytoll_chassis import clock
from keytoll_notifier.rate_limit.fair_queue import FairQueue
from keytoll_notifier.rate_limit.records import NextTurnRepository

# At a high rate, turns are taken several at a time, so that MongoDB does not set the pace.
_BATCH_SECONDS = 0.05
_POLL_SECONDS = 0.25


class Urgency(IntEnum):
    NOW = 0
    LINK = 1
    NOTICE = 2


class RateLimiter:
    def __init__(self, records: NextTurnRepository, per_second: float) -> None:
        self._records = records
        self._gap = timedelta(seconds=1 / per_second)
        self._batch = math.ceil(per_second * _BATCH_SECONDS)
        self._queue = FairQueue[asyncio.Future[None]]()
        self._someone_waits = asyncio.Event()

    async def turn(self, urgency: Urgency, recipient: str = "") -> None:
        """Returns when one mail may go. A caller that is cancelled leaves the queue."""
        turn = asyncio.Future[None]()
        self._queue.push(urgency, recipient, turn)
        self._someone_waits.set()
        await turn

    async def pause(self, seconds: float) -> None:
        """No replica gets a turn for this long."""
        until = clock.now() + timedelta(seconds=seconds)
        await self._records.postpone(until)

    async def run(self) -> None:
        while True:
            await self._someone_waits.wait()
            if not self._drop_cancelled():
                self._someone_waits.clear()
                continue
            count, wait = min(self._batch, len(self._queue)), _POLL_SECONDS
            with suppress(PyMongoError):  # mail waits, as it could not be recorded either
                wait = await self._take(count, Urgency(self._queue.peek()[0]))
            if wait:
                await asyncio.sleep(min(wait, _POLL_SECONDS))
                continue
            for _ in range(count):
                if self._drop_cancelled():
                    self._queue.pop().set_result(None)

    def _drop_cancelled(self) -> bool:
        while self._queue and self._queue.peek()[1].done():
            self._queue.pop()
        return bool(self._queue)

    async def _take(self, count: int, urgency: Urgency) -> float:
        """Zero if the turns are ours, and else the seconds until it is worth asking again."""
        now = clock.now()
        # A notice asks a little late, so that another replica's link gets there first.
        due = now - self._gap / 10 if urgency is Urgency.NOTICE else now
        upcoming = await self._records.get()
        if upcoming and upcoming.at > due:
            return (upcoming.at - due).total_seconds()
        if await self._records.take(due, clock.now() + self._gap * count):
            return 0
        return self._gap.total_seconds() / 2
