"""Sending on RabbitMQ: confirmed messages, and concurrent requests with deadlines.

The connection is not aio-pika's robust one, which would hold a message while the broker is down
and send it later, after its caller was told that it failed.
"""

import asyncio
import itertools
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TypeVar

import aio_pika
import structlog
from aio_pika.abc import AbstractIncomingMessage, HeadersType
from aio_pika.exceptions import CONNECTION_EXCEPTIONS

from keytoll_chassis import clock, context, jobs
from keytoll_chassis.config import sections
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging import topology
from keytoll_chassis.messaging.publisher import Publisher
from keytoll_chassis.telemetry import tracing
from keytoll_contracts import catalogue
from keytoll_contracts.base import Envelope, Event, Idempotency, Message, Model, Reply, Request
from keytoll_contracts.errors import ErrorCode

log = structlog.get_logger()
R = TypeVar("R", bound=Model)

CONNECT_SECONDS = 5
HEARTBEAT_SECONDS = 10
RECONNECT_SECONDS = 0.5
# The handler's deadline is this much before the caller's, so a last-moment commit is still heard.
_REPLY_SECONDS = 0.5


def wrap(
    message: Message, deadline: datetime | None = None, idempotency: Idempotency | None = None
) -> Envelope:
    message_id = new_id("msg")
    correlation_id = context.request_id.get() or message_id
    return Envelope(
        id=message_id,
        type=message.TYPE,
        time=clock.now(),
        correlation_id=correlation_id,
        traceparent=tracing.traceparent(correlation_id),
        deadline=deadline,
        idempotency=idempotency,
        data=message.model_dump(mode="json"),
    )


def unwrap(request: Request[R], reply: Reply) -> R:
    refusal = reply.refusal
    if refusal:
        raise Refused(
            ErrorCode.read(refusal.code), refusal.message, refusal.field, refusal.sealed_url
        )
    return request.reply_type().model_validate(reply.data)


@dataclass(frozen=True)
class _Link:
    publisher: Publisher
    reply_queue: str


class Bus:
    def __init__(self, urls: Sequence[str], rules: sections.Bus) -> None:
        self.urls = urls
        self.rules = rules
        self._link: _Link | None = None
        self._waiting: dict[str, asyncio.Future[Reply | None]] = {}
        self._connected = asyncio.Event()
        self._tried = asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._link is not None and not self._link.publisher.broken.is_set()

    async def wait_connected(self) -> None:
        await self._connected.wait()

    async def wait_for_first_try(self) -> None:
        """Returns once it is connected, or an attempt has failed or is taking too long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(CONNECT_SECONDS):
                await self._tried.wait()

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Bus"]:
        async with jobs.running(self._stay_connected()):
            yield self

    async def request(self, request: Request[R]) -> R:
        """Raises Refused, or its subclass Unavailable when there is no answer in time."""
        return unwrap(request, await self.exchange(request))

    async def exchange(self, request: Request[R], idempotency: Idempotency | None = None) -> Reply:
        seconds = self.rules.provider_seconds if request.SLOW else self.rules.request_seconds
        left = context.seconds_left()
        if left is not None:
            seconds = min(seconds, left)
        deadline = clock.now() + timedelta(seconds=seconds - min(_REPLY_SECONDS, seconds / 4))
        envelope = wrap(request, deadline, idempotency)
        answer = self._waiting[envelope.id] = asyncio.Future[Reply | None]()
        try:
            async with asyncio.timeout(seconds):
                await self.publish(envelope)
                reply = await answer
        except TimeoutError:
            raise Unavailable(f"No reply to {request.TYPE} in {seconds:.1f} s.") from None
        finally:
            del self._waiting[envelope.id]
        if reply is None:
            raise Unavailable(f"RabbitMQ went away before the reply to {request.TYPE}.")
        return reply

    async def send(self, message: Message) -> None:
        """For a sender with no database. Others emit through their outbox."""
        await self.publish(wrap(message))

    async def publish(self, envelope: Envelope) -> None:
        """Returns once the broker has confirmed it. A command that no queue takes is an error."""
        is_event = issubclass(catalogue.MESSAGES[envelope.type], Event)
        message = aio_pika.Message(
            envelope.model_dump_json().encode(),
            content_type="application/json",
            delivery_mode=aio_pika.DeliveryMode.PERSISTENT,
            message_id=envelope.id,
            type=envelope.type,
            reply_to=self._link.reply_queue if self._link and envelope.deadline else None,
        )
        exchange = catalogue.EVENTS_EXCHANGE if is_event else catalogue.COMMANDS_EXCHANGE
        has_a_queue = not is_event or any(
            envelope.type == kind.TYPE
            for kinds in catalogue.SUBSCRIPTIONS.values()
            for kind in kinds
        )
        await self._put(exchange, envelope.type, message, mandatory=has_a_queue)

    async def forward(self, body: bytes, headers: HeadersType, queue: str, via: str = "") -> None:
        """Put a message, as it is, on one queue: at once, or `via` a retry exchange."""
        message = aio_pika.Message(
            body,
            headers=headers,
            content_type="application/json",
            delivery_mode=aio_pika.DeliveryMode.PERSISTENT,
        )
        await self._put(via, queue, message, mandatory=True)

    async def answer(self, reply_queue: str, message_id: str, reply: Reply) -> None:
        message = aio_pika.Message(
            reply.model_dump_json().encode(),
            content_type="application/json",
            correlation_id=message_id,
        )
        await self._put("", reply_queue, message, mandatory=False)

    async def _put(
        self, exchange: str, key: str, message: aio_pika.Message, mandatory: bool
    ) -> None:
        link = self._link
        if link is None:
            raise Unavailable("RabbitMQ is not connected.")
        await link.publisher.put(exchange, key, message, mandatory)

    async def _on_reply(self, message: AbstractIncomingMessage) -> None:
        answer = self._waiting.get(message.correlation_id or "")
        if answer and not answer.done():
            answer.set_result(Reply.model_validate_json(message.body))

    async def _stay_connected(self) -> None:
        failing = False
        for url in itertools.cycle(self.urls):
            # Its own task, so that a cancellation by aiormq ends one attempt and not the loop.
            (error,) = await asyncio.gather(self._hold_link(url), return_exceptions=True)
            if error is None or not failing:
                log.warning("RabbitMQ is unreachable", error=repr(error))
            failing = error is not None
            self._tried.set()
            await asyncio.sleep(RECONNECT_SECONDS)

    async def _hold_link(self, url: str) -> None:
        connection = await aio_pika.connect(with_heartbeat(url), timeout=CONNECT_SECONDS)
        try:
            async with Publisher(connection, self.rules.request_seconds).running() as publisher:
                channel = await connection.channel()
                publisher.watch(channel)
                await topology.declare(channel, self.rules.retry_delays)
                replies = await channel.declare_queue(exclusive=True)
                await replies.consume(self._on_reply, no_ack=True)
                self._link = _Link(publisher, replies.name)
                self._connected.set()
                self._tried.set()
                await publisher.broken.wait()
        finally:
            self._link = None
            self._connected.clear()
            for answer in self._waiting.values():
                if not answer.done():
                    answer.set_result(None)
            with suppress(*CONNECTION_EXCEPTIONS):
                await asyncio.wait_for(connection.close(), 1)


def with_heartbeat(url: str) -> str:
    """The default of a minute would hide a frozen broker for three."""
    if "heartbeat=" in url:
        return url
    separator = "&" if "?" in url else "?"
    return f"{url}{separator}heartbeat={HEARTBEAT_SECONDS}"
