"""Consuming a service's queues with FastStream, and starting again whenever that stops.

A queue's handlers begin in its order, and then run side by side.
"""

import asyncio
import contextvars
import itertools
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiormq
import structlog
from aio_pika.abc import AbstractIncomingMessage
from aio_pika.exceptions import CONNECTION_EXCEPTIONS
from faststream import AckPolicy, StreamMessage
from faststream.rabbit import Channel, RabbitBroker, RabbitQueue

from keytoll_chassis import jobs
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging import topology
from keytoll_chassis.messaging.bus import CONNECT_SECONDS, RECONNECT_SECONDS, Bus, with_heartbeat
from keytoll_chassis.messaging.delivery import Deliveries
from keytoll_chassis.messaging.handlers import Dispatch
from keytoll_contracts import catalogue

log = structlog.get_logger()

PREFETCH = 32  # for each queue; also how many of its messages are handled at once
DRAIN_SECONDS = 8
_WATCH_SECONDS = 0.25


class Consumer:
    def __init__(self, service: str, bus: Bus, dispatch: Dispatch) -> None:
        self._queues = catalogue.queues_of(service)
        self._bus = bus
        self._deliveries = Deliveries(service, bus, dispatch)
        self.consuming = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Consumer"]:
        """On the way out, messages in hand are finished and the rest go back."""
        async with jobs.running(self._keep_consuming()):
            yield self

    async def _keep_consuming(self) -> None:
        for url in itertools.cycle(self._bus.urls):
            await self._bus.wait_connected()
            (error,) = await asyncio.gather(self._consume(url), return_exceptions=True)
            log.warning("consuming stopped, and will start again", error=repr(error))
            await asyncio.sleep(RECONNECT_SECONDS)

    async def _consume(self, url: str) -> None:
        broker = RabbitBroker(
            with_heartbeat(url),
            timeout=CONNECT_SECONDS,
            default_channel=Channel(prefetch_count=PREFETCH),
            graceful_timeout=DRAIN_SECONDS,
            reconnect_interval=3600,  # this loop reconnects, and tries the other addresses
            log_level=logging.DEBUG,
            logger=logging.getLogger(__name__),  # FastStream's own prints plain text, unmasked
            apply_types=False,  # its injection passes through threads, which reorders a queue
        )
        queues = [RabbitQueue(name, durable=True, declare=False) for name in self._queues]
        for queue in queues:
            broker.subscriber(queue, ack_policy=AckPolicy.MANUAL, decoder=_raw, no_reply=True)(
                self._receiver(queue.name)
            )
        try:
            connection = await broker.connect()
            # A queue may have been deleted since the bus declared it.
            async with connection.channel() as setup:
                await topology.declare(setup, self._bus.rules.retry_delays)
            await broker.start()
            channel = await (await broker.declare_queue(queues[0])).channel.get_underlay_channel()
            assert isinstance(channel, aiormq.Channel)
            self.consuming = True
            # FastStream does not notice when the broker cancels a consumer.
            while not channel.is_closed and len(channel.consumers) == len(queues):
                await asyncio.sleep(_WATCH_SECONDS)
        finally:
            self.consuming = False
            with suppress(*CONNECTION_EXCEPTIONS):
                await asyncio.wait_for(broker.stop(), DRAIN_SECONDS + 1)

    def _receiver(self, queue: str) -> Callable[[AbstractIncomingMessage], Awaitable[None]]:
        async def receive(raw: AbstractIncomingMessage) -> None:
            work = self._deliveries.settle(queue, raw)
            with suppress(*CONNECTION_EXCEPTIONS):  # the broker will deliver it again
                try:
                    await asyncio.create_task(work, context=contextvars.Context())
                except Unavailable:
                    # Its reply or its retry could not be sent.
                    await asyncio.sleep(RECONNECT_SECONDS)
                    await self._bus.wait_connected()
                    await raw.nack(requeue=True)
                else:
                    await raw.ack()

        return receive


async def _raw(message: StreamMessage[AbstractIncomingMessage]) -> Any:
    """Parsing is left to Deliveries, which dead-letters what cannot be parsed."""
    return message.raw_message
