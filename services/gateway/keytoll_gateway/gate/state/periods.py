"""UTC days and months, as the numbers that the gate's scripts use."""

import time
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

DAY_SECONDS = 86_400
DAY_MS = DAY_SECONDS * 1000
_EPOCH = date(1970, 1, 1)

# The scripts take the time from Redis, unless a test has put a clock here. No setting can.
fake_clock: Callable[[], int] | None = None


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def to_ms(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


def to_time(ms: int) -> datetime:
    return datetime.fromtimestamp(ms / 1000, UTC)


def to_day(day: date) -> int:
    return (day - _EPOCH).days


@lru_cache(maxsize=64)
def to_date(day: int) -> date:
    return _EPOCH + timedelta(days=day)


@lru_cache(maxsize=64)
def month_of(day: int) -> int:
    """The first day of that day's month."""
    return to_day(to_date(day).replace(day=1))


@lru_cache(maxsize=64)
def month_after(day: int) -> int:
    return month_of(month_of(day) + 31)
