"""The operator's own connection to RabbitMQ, and what it says of each queue."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import aio_pika
from aio_pika.abc import AbstractConnection
from aio_pika.exceptions import CONNECTION_EXCEPTIONS, ChannelNotFoundEntity

from keytoll_chassis import jobs
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import CONNECT_SECONDS, with_heartbeat


@dataclass(frozen=True)
class Depth:
    messages: int  # waiting, without those delivered to a consumer and not yet acknowledged
    consumers: int


@asynccontextmanager
async def connected(urls: Sequence[str]) -> AsyncIterator[AbstractConnection]:
    """Raises Unavailable, also if the connection is lost on the way."""
    connection = await _connect(urls)
    try:
        yield connection
    except asyncio.CancelledError:
        # aiormq cancels its waiters when a channel closes. That does not mean that we are stopping.
        if jobs.is_stopping():
            raise
        raise Unavailable("RabbitMQ closed the channel.") from None
    except CONNECTION_EXCEPTIONS as error:
        raise Unavailable(f"RabbitMQ went away ({type(error).__name__}).") from error
    finally:
        with suppress(*CONNECTION_EXCEPTIONS):
            await asyncio.wait_for(connection.close(), 1)


async def _connect(urls: Sequence[str]) -> AbstractConnection:
    for url in urls:
        with suppress(*CONNECTION_EXCEPTIONS):
            return await aio_pika.connect(with_heartbeat(url), timeout=CONNECT_SECONDS)
    raise Unavailable("RabbitMQ cannot be reached at KEYTOLL_RABBITMQ_URL.")


async def depths(connection: AbstractConnection, names: Sequence[str]) -> dict[str, Depth]:
    by_queue = {}
    channel = await connection.channel(publisher_confirms=False)
    for name in names:
        try:
            queue = await channel.declare_queue(name, passive=True, timeout=CONNECT_SECONDS)
        except ChannelNotFoundEntity:  # no service has started yet
            by_queue[name] = Depth(0, 0)
            channel = await connection.channel(publisher_confirms=False)
        else:
            state = queue.declaration_result
            by_queue[name] = Depth(state.message_count or 0, state.consumer_count or 0)
    await channel.close()
    return by_queue
