"""The console's background work: collecting dead letters, and measuring the queues."""

import asyncio
import math
import time
from collections.abc import Sequence

import structlog
from aio_pika.abc import AbstractConnection
from prometheus_client import Gauge
from pymongo.errors import PyMongoError

from keytoll_chassis import jobs
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging import topology
from keytoll_ops import queues
from keytoll_ops.dead_letters.archive import Archive
from keytoll_ops.dead_letters.collector import collect

log = structlog.get_logger()

_OPEN = Gauge("keytoll_dead_letters_open", "Not yet replayed or discarded.", ["queue"])
_WAITING = Gauge("keytoll_queue_messages", "Waiting for a consumer.", ["queue"])

_POLL_SECONDS = 1
_MEASURE_SECONDS = 4


class Monitor:
    def __init__(self, archive: Archive, urls: Sequence[str]) -> None:
        self._archive = archive
        self._urls = urls
        self._collected = dict.fromkeys(topology.all_queues(), 0)
        self._measured_at = -math.inf
        self._opened = False
        self.has_rabbitmq = False
        self.has_mongodb = False

    async def run(self) -> None:
        failing = False
        while not jobs.is_stopping():
            try:
                async with queues.connected(self._urls) as connection:
                    while not jobs.is_stopping():
                        await self._poll(connection)
                        failing = False
                        await asyncio.sleep(_POLL_SECONDS)
            except Unavailable as error:
                if not failing:
                    log.warning("dead letters are not being collected", error=str(error))
                failing, self.has_rabbitmq = True, False
                _WAITING.clear()
            await asyncio.sleep(_POLL_SECONDS)

    async def _poll(self, connection: AbstractConnection) -> None:
        self.has_rabbitmq = True
        is_due = time.monotonic() - self._measured_at > _MEASURE_SECONDS
        try:
            if not self._opened:
                await self._archive.open()
                self._opened = True
            taken = await collect(self._archive, connection)
            if taken:
                log.info("collected dead letters", count=taken)
            if taken or not self.has_mongodb:
                is_due = True
            if is_due:
                for queue in self._collected:
                    self._collected[queue] = await self._archive.count_open(queue)
        except PyMongoError as error:
            if self.has_mongodb:
                log.warning("dead letters wait for MongoDB", error=str(error)[:200])
            self.has_mongodb = False
        else:
            self.has_mongodb = True
        if is_due:
            await self._measure(connection)

    async def _measure(self, connection: AbstractConnection) -> None:
        dead = {queue: topology.dead_queue(queue) for queue in self._collected}
        depths = await queues.depths(connection, [*dead, *dead.values()])
        for queue, collected in self._collected.items():
            _WAITING.labels(queue).set(depths[queue].messages)
            # Those not yet collected count too, or an outage of MongoDB would hide them.
            _OPEN.labels(queue).set(collected + depths[dead[queue]].messages)
        self._measured_at = time.monotonic()
