"""What Redis decided about a call."""

import struct
from dataclasses import replace
from typing import Any, NamedTuple

from keytoll_gateway.gate.state.cached_plan import CachedPlan, read_plan

EVERY_SCOPE = b'["*"]'
_NUMBERS = struct.Struct("<10q")


class Verdict(NamedTuple):
    """A reply of admit.lua. The counters include this call, if it was admitted."""

    stale: int = 0
    ends_at: int = 0
    now: int = 0
    day: int = 0
    day_calls: int = 0
    quota_used: int = 0
    overage_calls: int = 0
    spent: int = 0
    drawn: int = 0
    over: int = 0
    outcome: bytes = b"unknown"
    account_id: bytes = b""
    key_id: bytes = b""
    scopes: bytes = b""
    life: bytes = b""
    terms: bytes = b""


def read_verdict(reply: bytes) -> Verdict:
    return Verdict._make((*_NUMBERS.unpack_from(reply), *reply[_NUMBERS.size :].split(b"\0")))


def daily_plan(verdict: Verdict) -> CachedPlan:
    """For a call that no other limit applies to."""
    return replace(read_plan(verdict.terms, verdict.day), rpm=None, monthly=None)


def receipt(verdict: Verdict, terms: CachedPlan, cost: int) -> dict[str, Any]:
    """What give_back.lua needs to undo an admitted call."""
    return {
        "account_id": verdict.account_id,
        "life": verdict.life,
        "day": verdict.day,
        "cost": cost,
        "under_quota": terms.monthly is not None,
        "over": verdict.over,
        "earlier_overage": verdict.overage_calls - verdict.over,
        "price": terms.price or 0,
    }
