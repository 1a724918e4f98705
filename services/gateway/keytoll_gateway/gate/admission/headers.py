"""The headers that say what is left of each allowance."""

from functools import lru_cache
from typing import NamedTuple

from keytoll_catalog.allowances import Allowance
from keytoll_gateway.gate.state.cached_plan import CachedPlan
from keytoll_gateway.gate.state.layouts import TOKEN, Counters
from keytoll_gateway.gate.state.periods import DAY_SECONDS, month_after


class _Template(NamedTuple):
    allowances: list[Allowance]
    text: bytes  # takes what is left of each and the seconds to its reset, and then the tightest


def limit_lines(plan: CachedPlan, counters: Counters) -> bytes:
    allowances, template = _template(plan)
    if not allowances:
        return b""
    numbers: list[int] = []
    tightest = None
    for allowance in allowances:
        if allowance.window == "minute":
            left = allowance.at_once + counters.bucket_used // -TOKEN
            seconds = next_token(counters, allowance.size)
        elif allowance.window == "day":
            left = allowance.size - counters.day_units
            seconds = (counters.day + 1) * DAY_SECONDS - counters.called_at // 1000
        else:
            left = allowance.size - counters.quota_used
            seconds = next_month(counters)
        if left < 0:
            left = 0
        numbers += left, seconds
        if tightest is None:
            tightest = allowance.at_once, left, seconds
        elif left < tightest[1] or (left == tightest[1] and seconds > tightest[2]):
            # A quota that something else pays past stops no one, so no client should wait for it.
            paid_past = allowance.overage_micros or counters.balance > 0
            if left or allowance.window != "month" or not paid_past:
                tightest = allowance.at_once, left, seconds
    assert tightest
    return template % (*numbers, *tightest)


def next_token(counters: Counters, rpm: int) -> int:
    """In seconds, rounded up."""
    return (counters.bucket_used - 1) % TOKEN // (rpm * 1000) + 1


def next_month(counters: Counters) -> int:
    return month_after(counters.day) * DAY_SECONDS - counters.called_at // 1000


@lru_cache(maxsize=4096)
def _template(plan: CachedPlan) -> _Template:
    # A quota of nothing, as on a prepaid tier, has nothing to run out of.
    shown = [each for each in plan.allowances if each.window != "concurrent" and each.size]
    states = ", ".join(f'"{each.window}";r=%d;t=%d' for each in shown)
    policies = ", ".join(map(_policy, shown))
    text = (
        f"ratelimit: {states}\r\nratelimit-policy: {policies}\r\n"
        "x-ratelimit-limit: %d\r\nx-ratelimit-remaining: %d\r\nx-ratelimit-reset: %d\r\n"
    )
    return _Template(shown, text.encode())


def _policy(allowance: Allowance) -> str:
    """A month has no window, as its length varies."""
    policy = f'"{allowance.window}";q={allowance.size}'
    if allowance.window == "minute":
        return f"{policy};w=60;keytoll-burst={allowance.at_once}"
    if allowance.window == "day":
        return f"{policy};w={DAY_SECONDS}"
    return policy
