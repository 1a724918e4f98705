"""What travels with a piece of work: its request id, its deadline, the message that began it."""

from contextvars import ContextVar
from datetime import datetime

from keytoll_chassis import clock
from keytoll_chassis.errors import Unavailable
from keytoll_contracts.base import Envelope

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
incoming: ContextVar[Envelope | None] = ContextVar("incoming", default=None)


def envelope() -> Envelope:
    """The message that is being handled."""
    current = incoming.get()
    if current is None:
        raise LookupError("No message is being handled.")
    return current


def deadline() -> datetime | None:
    current = incoming.get()
    return current.deadline if current else None


def seconds_left() -> float | None:
    limit = deadline()
    return None if limit is None else (limit - clock.now()).total_seconds()


def check_deadline() -> None:
    left = seconds_left()
    if left is not None and left <= 0:
        raise Unavailable("The caller's deadline has passed.")
