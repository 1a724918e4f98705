"""The exchanges and queues. Every process declares all of them, so start order loses nothing."""

from collections.abc import Sequence

from aio_pika import ExchangeType
from aio_pika.abc import AbstractChannel
from pamqp.common import FieldTable

from keytoll_contracts import catalogue
from keytoll_contracts.base import Event

# How often a message may go back to its queue because its consumer died.
DELIVERY_LIMIT = 10

_QUORUM: FieldTable = {"x-queue-type": "quorum"}
# RabbitMQ keeps a dead-lettered message until its next queue confirms it only with these.
_FORWARDING: FieldTable = _QUORUM | {
    "x-dead-letter-exchange": "",
    "x-dead-letter-strategy": "at-least-once",
    "x-overflow": "reject-publish",
}


def all_queues() -> list[str]:
    return [queue for service in catalogue.SUBSCRIPTIONS for queue in catalogue.queues_of(service)]


def dead_queue(queue: str) -> str:
    return f"{queue}.dead"


def retry_exchange(delay: float) -> str:
    """Named for its delay, so that changing `bus.retry_delays` conflicts with nothing."""
    return f"keytoll.retry.{round(delay * 1000)}ms"


async def declare(channel: AbstractChannel, retry_delays: Sequence[float]) -> None:
    commands = await channel.declare_exchange(
        catalogue.COMMANDS_EXCHANGE, ExchangeType.DIRECT, durable=True
    )
    events = await channel.declare_exchange(
        catalogue.EVENTS_EXCHANGE, ExchangeType.TOPIC, durable=True
    )
    queues = {}
    for name in all_queues():
        # RabbitMQ 4 would drop a message after 20 deliveries; 3.10 has no "unlimited" value.
        endless: FieldTable = {**_QUORUM, "x-delivery-limit": 2**31 - 1}
        await channel.declare_queue(dead_queue(name), durable=True, arguments=endless)
        arguments: FieldTable = {
            **_FORWARDING,
            "x-dead-letter-routing-key": dead_queue(name),
            "x-delivery-limit": DELIVERY_LIMIT,
        }
        queues[name] = await channel.declare_queue(name, durable=True, arguments=arguments)
    for service in catalogue.SUBSCRIPTIONS:
        for kind in catalogue.handled_by(service):
            exchange = events if issubclass(kind, Event) else commands
            await queues[catalogue.queue_of(service, kind)].bind(exchange, kind.TYPE)
    for delay in set(retry_delays):
        # A message waits here under its queue's name, and the default exchange takes it back.
        name = retry_exchange(delay)
        exchange = await channel.declare_exchange(name, ExchangeType.FANOUT, durable=True)
        arguments = {**_FORWARDING, "x-message-ttl": round(delay * 1000)}
        queue = await channel.declare_queue(name, durable=True, arguments=arguments)
        await queue.bind(exchange)
