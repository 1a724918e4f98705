"""A verdict as headers: who is calling, and what is left of each limit."""

from keytoll_gateway.gate.http.header_bytes import HeaderBytes
from keytoll_gateway.gate.state.cached_plan import CachedPlan
from keytoll_gateway.gate.state.periods import DAY_SECONDS, month_after
from keytoll_gateway.gate.state.verdicts import Verdict

_TOKEN = 60_000  # as in admit.lua
_LIMITS = (
    b"ratelimit: %b\r\nratelimit-policy: %b\r\n"
    b"x-ratelimit-limit: %d\r\nx-ratelimit-remaining: %d\r\nx-ratelimit-reset: %d\r\n"
)


def identity_lines(verdict: Verdict, terms: CachedPlan) -> HeaderBytes:
    return b"x-keytoll-account: %b\r\nx-keytoll-key-id: %b\r\nx-keytoll-scopes: %b\r\n%b" % (
        verdict.account_id,
        verdict.key_id,
        verdict.scopes,
        terms.lines,
    )


def limit_lines(verdict: Verdict, terms: CachedPlan) -> HeaderBytes:
    states = []
    limits = []  # (remaining, -seconds, size), so that the least is the tightest
    if terms.rpm:
        left = (terms.burst * _TOKEN - verdict.drawn) // _TOKEN
        seconds = next_token(verdict, terms.rpm)
        states.append(b'"minute";r=%d;t=%d' % (left, seconds))
        limits.append((left, -seconds, terms.burst))
    if terms.daily is not None:
        left = terms.daily - verdict.day_calls if verdict.day_calls < terms.daily else 0
        seconds = (verdict.day + 1) * DAY_SECONDS - verdict.now // 1000
        states.append(b'"day";r=%d;t=%d' % (left, seconds))
        limits.append((left, -seconds, terms.daily))
    if terms.monthly is not None:
        left = terms.monthly - verdict.quota_used if verdict.quota_used < terms.monthly else 0
        seconds = next_month(verdict)
        states.append(b'"month";r=%d;t=%d' % (left, seconds))
        # A quota with an overage price stops no one, so a client must not wait for its reset.
        if left or terms.price is None or not limits:
            limits.append((left, -seconds, terms.monthly))
    if not limits:
        return b""
    left, seconds, size = min(limits)
    return _LIMITS % (b", ".join(states), terms.policy, size, left, -seconds)


def next_token(verdict: Verdict, rpm: int) -> int:
    """In seconds, rounded up."""
    return (verdict.drawn - 1) % _TOKEN // (rpm * 1000) + 1


def next_month(verdict: Verdict) -> int:
    return month_after(verdict.day) * DAY_SECONDS - verdict.now // 1000
