"""Parsing a dead message. Its body and headers may be anything, so nothing here may raise."""

import hashlib
import json
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from keytoll_chassis import clock
from keytoll_chassis.messaging.delivery import ATTEMPTS_HEADER, TRACEBACK_HEADER
from keytoll_ops.dead_letters.masking import mask_text
from keytoll_ops.dead_letters.records import DeadLetter, HistoryEntry

# Differs for each replay, so that a new failure is not taken for a redelivery of the last one,
# even if the consumer crashed before it could record an attempt.
REPLAY_HEADER = "keytoll-replay"
MAX_HISTORY_ENTRIES = 100

_CRASHED = "DeliveryLimit: Its consumer died or lost its connection each time that it had it."
_UNEXPLAINED = "Unknown: It reached the dead-letter queue with no error."
_MENTION = re.compile(r"\b(?:acct|cus)_\w{1,250}|(?<![\w.+'-])[\w.+'-]{1,64}@[\w.-]{1,250}\w")
_SEARCHED_BYTES = 1024 * 1024
_MAX_MENTIONS = 5000
# Ids, numbers and email addresses, which are dropped to group errors. HTTP statuses are kept.
_VARIABLE_PARTS = re.compile(
    r"\S+@\S+|\b(?![45]\d\d\b)(?!price_)\w*\d[\w.]*|\b(?:cus|sub|in|evt)_\w+"
)

# In an outage, thousands of letters have the same few errors and tracebacks.
_masked = lru_cache(maxsize=256)(mask_text)


def parse_dead_letter(queue: str, body: bytes, headers: Mapping[str, Any]) -> DeadLetter:
    now, envelope = clock.now(), _parse_json(body, dict)
    attempts = [
        HistoryEntry(time=_time(each.get("time")) or now, what="failed", detail=_error(each))
        for each in _parse_json(headers.get(ATTEMPTS_HEADER), list)[-MAX_HISTORY_ENTRIES:]
        if isinstance(each, dict)
    ]
    traceback = _text(headers.get(TRACEBACK_HEADER), 8000)
    # A consumer that gives up says why. RabbitMQ, at the delivery limit, does not.
    if not attempts or (traceback is None and _hit_delivery_limit(headers)):
        cause = _CRASHED if _hit_delivery_limit(headers) else _UNEXPLAINED
        attempts.append(HistoryEntry(time=now, what="failed", detail=cause))
    error, kind = str(attempts[-1].detail), _text(envelope.get("type"), 100) or "unknown"
    failure_headers = (headers.get(name) for name in (ATTEMPTS_HEADER, REPLAY_HEADER, "x-death"))
    return DeadLetter(
        id=f"dl_{_digest(queue.encode() + b' ' + body, 20)}",
        queue=queue,
        type=kind,
        message_id=_text(envelope.get("id"), 200, mask=False),
        correlation_id=_text(envelope.get("correlation_id"), 200, mask=False),
        group=_digest(f"{queue} {kind} {_VARIABLE_PARTS.sub('', error)}".encode(), 8),
        error=error,
        traceback=traceback,
        mentions=_mentions(body, error),
        died_at=attempts[-1].time,
        collected_at=now,
        receipts=[_digest(ascii(list(failure_headers)).encode(), 16)],
        history=attempts,
        body=body,
    )


def _parse_json(raw: object, kind: type[Any]) -> Any:
    try:
        parsed = json.loads(raw) if isinstance(raw, str | bytes | bytearray) else None
    except (ValueError, RecursionError):
        parsed = None
    return parsed if isinstance(parsed, kind) else kind()


def _text(value: object, max_length: int, mask: bool = True) -> str | None:
    if not isinstance(value, str) or not value:
        return None
    text = value[:max_length].encode(errors="replace").decode()  # MongoDB refuses a lone surrogate
    return _masked(text) if mask else text


def _time(value: object) -> datetime | None:
    try:
        return datetime.fromisoformat(str(value)).astimezone(UTC)
    except (ValueError, OverflowError):
        return None


def _error(attempt: dict[str, Any]) -> str:
    parts = _text(attempt.get("error_type"), 100), _text(attempt.get("error"), 1000)
    return ": ".join(filter(None, parts)) or _UNEXPLAINED


def _hit_delivery_limit(headers: Mapping[str, Any]) -> bool:
    deaths = headers.get("x-death")
    return isinstance(deaths, list) and any(
        isinstance(death, dict) and death.get("reason") == "delivery_limit" for death in deaths
    )


def _mentions(body: bytes, error: str) -> list[str]:
    text = f"{body[:_SEARCHED_BYTES].decode(errors='replace')} {error}"
    parsed = (name.lower().strip("'") if "@" in name else name for name in _MENTION.findall(text))
    return list(dict.fromkeys(parsed))[:_MAX_MENTIONS]


def _digest(content: bytes, length: int) -> str:
    return hashlib.sha256(content).hexdigest()[:length]
