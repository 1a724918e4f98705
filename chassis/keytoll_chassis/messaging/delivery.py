"""What becomes of one delivered message: answered, handled, retried later, or dead-lettered."""

import json
import time
import traceback
from typing import Any

import structlog
from aio_pika.abc import AbstractIncomingMessage
from opentelemetry.trace import SpanKind
from prometheus_client import Counter, Histogram
from pydantic import ValidationError

from keytoll_chassis import clock, context
from keytoll_chassis.errors import Refused, Unavailable, Unprocessable
from keytoll_chassis.messaging import topology
from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.messaging.handlers import Dispatch
from keytoll_chassis.telemetry import tracing
from keytoll_chassis.telemetry.logs import masked
from keytoll_contracts import catalogue
from keytoll_contracts.base import Envelope, Message, Refusal, Reply, Request
from keytoll_contracts.errors import ErrorCode

log = structlog.get_logger()

# A JSON list of {time, error_type, error}. Its length is the attempt count, as `x-death` is
# not kept alike by RabbitMQ 3 and 4.
ATTEMPTS_HEADER = "keytoll-attempts"
TRACEBACK_HEADER = "keytoll-traceback"

_FAILURES = ("retried", "dead", "lapsed", "service_unavailable", "internal_error")
_MESSAGES = Counter("keytoll_messages", "Deliveries by their result.", ["queue", "type", "fate"])
_SECONDS = Histogram("keytoll_message_seconds", "Time spent on a delivery.", ["queue"])


class Deliveries:
    def __init__(self, service: str, bus: Bus, dispatch: Dispatch) -> None:
        self._kinds = {kind.TYPE: kind for kind in catalogue.handled_by(service)}
        self._bus = bus
        self._dispatch = dispatch

    async def settle(self, queue: str, raw: AbstractIncomingMessage) -> None:
        """Returns once the message may be acknowledged."""
        started = time.perf_counter()
        try:
            envelope, message = self._parse(raw.body)
        except Unprocessable as error:
            _MESSAGES.labels(
                queue, "unknown", await self._retry_or_dead_letter(queue, raw, error)
            ).inc()
            return
        context.request_id.set(envelope.correlation_id)
        context.incoming.set(envelope)
        with tracing.span(envelope.type, envelope.traceparent, SpanKind.CONSUMER) as span:
            if isinstance(message, Request):
                result = await self._answer(envelope, message, raw.reply_to)
            else:
                try:
                    await self._dispatch(message)
                    result = "handled"
                except Exception as error:
                    result = await self._retry_or_dead_letter(queue, raw, error)
            tracing.set_outcome(span, result, failed=result in _FAILURES)
        seconds = time.perf_counter() - started
        _MESSAGES.labels(queue, envelope.type, result).inc()
        _SECONDS.labels(queue).observe(seconds)
        log.info(
            "message", type=envelope.type, id=envelope.id, fate=result, ms=round(seconds * 1000)
        )

    def _parse(self, body: bytes) -> tuple[Envelope, Message]:
        try:
            envelope = Envelope.model_validate_json(body)
            if envelope.type not in self._kinds:
                raise Unprocessable(f"This service has no handler for {envelope.type[:100]!r}.")
            return envelope, self._kinds[envelope.type].model_validate(envelope.data)
        except ValidationError as error:
            # Pydantic's own text would quote the values.
            causes = (
                f"{'.'.join(map(str, e['loc'])) or 'body'}: {e['msg']}" for e in error.errors()
            )
            raise Unprocessable(f"Cannot be parsed. {'; '.join(causes)}") from None

    async def _answer(self, envelope: Envelope, request: Message, reply_to: str | None) -> str:
        if envelope.deadline and envelope.deadline <= clock.now():
            return "lapsed"
        try:
            reply = await self._dispatch(request)
        except Refused as refused:
            if isinstance(refused, Unavailable):
                log.warning("request failed", type=envelope.type, error=str(refused))
            reply = Reply(refusal=refused.refusal)
        except Exception:
            log.exception("request failed", type=envelope.type)
            reply = Reply(refusal=Refusal(code=ErrorCode.INTERNAL_ERROR))
        if reply_to:
            await self._bus.answer(reply_to, envelope.id, reply)
        return reply.refusal.code if reply.refusal else "handled"

    async def _retry_or_dead_letter(
        self, queue: str, raw: AbstractIncomingMessage, error: Exception
    ) -> str:
        cause = masked(str(error))[:1000]
        attempts = attempts_of(raw)
        attempts.append(
            {"time": clock.now().isoformat(), "error_type": type(error).__name__, "error": cause}
        )
        headers: dict[str, Any] = {ATTEMPTS_HEADER: json.dumps(attempts)}
        delays = self._bus.rules.retry_delays
        if len(attempts) <= len(delays) and not isinstance(error, Unprocessable):
            delay = delays[len(attempts) - 1]
            await self._bus.forward(raw.body, headers, queue, via=topology.retry_exchange(delay))
            log.warning("will retry", queue=queue, seconds=delay, error=cause)
            return "retried"
        headers[TRACEBACK_HEADER] = masked("".join(traceback.format_exception(error)))[-8000:]
        await self._bus.forward(raw.body, headers, topology.dead_queue(queue))
        log.error("dead-lettered", queue=queue, attempts=len(attempts), error=cause)
        return "dead"


def attempts_of(raw: AbstractIncomingMessage) -> list[dict[str, str]]:
    try:
        attempts = json.loads(str(raw.headers.get(ATTEMPTS_HEADER, "[]")))
    except ValueError:
        return []
    return attempts if isinstance(attempts, list) else []
