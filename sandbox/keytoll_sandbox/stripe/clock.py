"""The time that Stripe stamps on what it does."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

DAY = 24 * 3600

_frozen: ContextVar[float | None] = ContextVar("frozen", default=None)


def precise_now() -> float:
    return _frozen.get() or time.time()


def now() -> int:
    return int(precise_now())


@contextmanager
def frozen_at(moment: float) -> Iterator[None]:
    """Lets a timer that is late, as after a long stop, act as it would have on time."""
    token = _frozen.set(moment)
    try:
        yield
    finally:
        _frozen.reset(token)
