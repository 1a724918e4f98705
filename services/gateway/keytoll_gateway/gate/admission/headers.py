"""The headers that say what is left of each allowance."""

from functools import lru_cache
from typing import NamedTuple

from keytoll_catalog.allowances import Allowance
from keytoll_gateway.gate.state.cached_plan import CachedPlan
from keytoll_gateway.gate.state.layouts import COUNTERS, TOKEN, Counters
from keytoll_gateway.gate.state.periods import DAY_SECONDS, month_after


class _Template(NamedTuple):
    text: bytes  # takes what is left of each and the seconds to its reset, and then the tightest
    minute: Allowance | None
    day: Allowance | None
    month: Allowance | None
    month_ends: int  # in seconds


_read_counters = COUNTERS.reader(
    "day", "month", "day_units", "quota_used", "balance", "bucket_used", "called_at"
)


def limit_lines(plan: CachedPlan, counters: bytes) -> bytes:
    """Every call runs this, so what does not change from call to call is in the template."""
    today, this_month, day_units, quota_used, balance, bucket_used, now = _read_counters(counters)
    text, minute, day, month, month_ends = _template(plan, this_month)
    now //= 1000
    states: tuple[int, ...] = ()
    tightest = None  # a size, what is left of it, and its reset. On a tie, the longer window wins.
    if minute:
        left = minute.at_once + bucket_used // -TOKEN
        seconds = next_token(bucket_used, minute.size)
        states, tightest = (left, seconds), (minute.at_once, left, seconds)
    if day:
        left = day.size - day_units if day_units < day.size else 0
        seconds = (today + 1) * DAY_SECONDS - now
        states += left, seconds
        if not tightest or left <= tightest[1]:
            tightest = day.size, left, seconds
    if month:
        left = month.size - quota_used if quota_used < month.size else 0
        states += left, month_ends - now
        # A spent quota that something else pays past stops no one, so no one should wait for it.
        stops = left or not (month.overage_micros or balance > 0)
        if not tightest or (left <= tightest[1] and stops):
            tightest = month.size, left, month_ends - now
    return text % (states + tightest) if tightest else b""


def next_token(bucket_used: int, rpm: int) -> int:
    """In seconds, rounded up."""
    return (bucket_used - 1) % TOKEN // (rpm * 1000) + 1


def next_month(counters: Counters) -> int:
    return month_after(counters.day) * DAY_SECONDS - counters.called_at // 1000


@lru_cache(maxsize=4096)
def _template(plan: CachedPlan, month: int) -> _Template:
    # A quota of nothing, as on a prepaid tier, has nothing to run out of.
    shown = {
        each.window: each
        for each in plan.in_month(month).allowances
        if each.window != "concurrent" and each.size
    }
    states = ", ".join(f'"{window}";r=%d;t=%d' for window in shown)
    policies = ", ".join(map(_policy, shown.values()))
    text = (
        f"ratelimit: {states}\r\nratelimit-policy: {policies}\r\n"
        "x-ratelimit-limit: %d\r\nx-ratelimit-remaining: %d\r\nx-ratelimit-reset: %d\r\n"
    )
    ends = month_after(month) * DAY_SECONDS
    return _Template(text.encode(), shown.get("minute"), shown.get("day"), shown.get("month"), ends)


def _policy(allowance: Allowance) -> str:
    """A month has no window, as its length varies."""
    policy = f'"{allowance.window}";q={allowance.size}'
    if allowance.window == "minute":
        return f"{policy};w=60;keytoll-burst={allowance.at_once}"
    if allowance.window == "day":
        return f"{policy};w={DAY_SECONDS}"
    return policy
