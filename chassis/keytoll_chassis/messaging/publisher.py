"""Publishing with confirms on one connection, on a channel that is replaced once it fails.

A RabbitMQ channel whose first message to a queue meets a lost leader goes on trying that node. It
then refuses or holds up all that follows, while its connection stays healthy.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import aio_pika
from aio_pika.abc import AbstractChannel, AbstractConnection
from aio_pika.exceptions import CONNECTION_EXCEPTIONS, PublishError

from keytoll_chassis import jobs
from keytoll_chassis.errors import Unavailable


class Publisher:
    """Sets `broken` when only a new connection can help."""

    _channel: AbstractChannel

    def __init__(self, connection: AbstractConnection, seconds: float) -> None:
        self.broken = asyncio.Event()
        self._connection = connection
        self._seconds = seconds
        self._failed = asyncio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Publisher"]:
        await self._open()
        async with jobs.running(self._replace_failed_channels()):
            yield self

    def watch(self, channel: AbstractChannel) -> None:
        channel.close_callbacks.add(self._break)

    async def put(
        self, exchange: str, key: str, message: aio_pika.Message, mandatory: bool
    ) -> None:
        channel, working = self._channel, False
        try:
            target = await channel.get_exchange(exchange, ensure=False)
            async with asyncio.timeout(self._seconds):
                await target.publish(message, key, mandatory=mandatory)
            working = True
        except asyncio.CancelledError:
            # aiormq cancels its waiters when a channel closes. That is no order to stop.
            if jobs.is_stopping():
                raise
            raise Unavailable("RabbitMQ closed the channel.") from None
        except CONNECTION_EXCEPTIONS as error:
            working = isinstance(error, PublishError)  # returned, as no queue takes it
            raise Unavailable(f"RabbitMQ did not take {key}: {type(error).__name__}") from error
        finally:
            if not working and channel is self._channel:
                self._failed.set()

    async def _open(self) -> None:
        self._channel = await self._connection.channel(on_return_raises=True)
        self._failed.clear()
        self.watch(self._channel)

    async def _replace_failed_channels(self) -> None:
        try:
            while True:
                await self._failed.wait()
                failed = self._channel
                async with self._promptly():
                    await self._open()
                await asyncio.sleep(self._seconds)  # for the confirms that it still owes
                failed.close_callbacks.discard(self._break)
                async with self._promptly():
                    await failed.close()
        except CONNECTION_EXCEPTIONS:
            pass
        finally:
            self._break()

    @asynccontextmanager
    async def _promptly(self) -> AsyncIterator[None]:
        # A broker that is short of memory or disk is waited for: a new connection would not help.
        transport = self._connection.transport
        if transport:
            await transport.ready()
        async with asyncio.timeout(self._seconds):
            yield

    def _break(self, *_: object) -> None:
        self.broken.set()
