"""Facts for each way in which a mail can read. Start-up tries the templates on them."""

from collections.abc import Iterator

from keytoll_catalog.allowances import WARNING_PERCENTS

SampleFacts = dict[str, str | int | bool | None]

_TIME = "2030-03-04T09:30:00Z"
_KEY: SampleFacts = {"key_prefix": "kt_4f9a2c", "actor": "session"}
_KEY_CHANGES: list[SampleFacts] = [
    _KEY | {"key_name": "Production", "client": "203.0.113.7"},
    _KEY | {"actor": "key", "unproven": True, "muted_until": _TIME},
    _KEY | {"actor": "operator"},
]


def samples(tier: str, other_tier: str) -> Iterator[tuple[str, SampleFacts]]:
    yield "checkout", {"tier": tier}
    yield "portal", {"tier": tier}
    yield "payment_pending", {}
    yield "sign_in", {}
    yield "welcome", {"tier": tier, "has_key": True}
    yield "welcome", {"tier": tier, "card_signup": True}
    yield "welcome", {"tier": tier, "returning": True}
    yield "welcome", {"tier": tier, "revoked_keys": 2}
    for change in _KEY_CHANGES:
        yield "key_created", change
        yield "key_revoked", change
        until = _TIME if change["actor"] == "session" else None
        yield "key_rotated", change | {"new_key_prefix": "kt_b81e07", "old_key_until": until}
    yield "signup_refused", {}
    yield "payment_failed", {"tier": tier, "grace_until": _TIME}
    yield "payment_failed", {"tier": tier}
    yield "upgrade_failed", {"tier": tier, "wanted_tier": other_tier}
    yield "plan_changed", {"old_tier": other_tier, "tier": tier}
    yield "cancelled", {"tier": tier}
    for percent in WARNING_PERCENTS:
        usage: SampleFacts = {"percent": percent, "used": 250 * percent, "limit": 25_000}
        yield "quota", usage | {"quota": "day"}
        yield "quota", usage | {"quota": "month"}
        yield "quota", usage | {"quota": "month", "can_upgrade": False}
        yield "quota", usage | {"quota": "month", "overage_price": "0.04"}
        yield "quota", usage | {"quota": "month", "balance": 500, "can_buy": True}
    yield "credits_low", {"balance": 2000}
    yield "credits_low", {"balance": 0, "has_overage": True, "can_buy": False}
    yield "credits_expiring", {"units": 2000, "expires_at": _TIME}
    yield "credits_taken_back", {"units": 5000, "balance": 2000}
    dispute: SampleFacts = {"disputed": True, "auto_top_up_ended": True}
    yield "credits_taken_back", dispute | {"units": 5000, "balance": -2000}
    for planned_for in (None, _TIME):
        yield "credits_unusable", {"balance": 2000, "planned_for": planned_for}
        yield "credits_unusable", {"balance": 2000, "planned_for": planned_for, "tier": tier}
    failures = {"declined": 0, "needs_holder": 1, "no_card": 2, "repriced": 0, "withdrawn": 0}
    for reason, tries_left in failures.items():
        failure: SampleFacts = {"pack": "small", "reason": reason, "tries_left": tries_left}
        yield "top_up_failed", failure | {"balance": 2000}
    yield "top_up_limit", {"monthly_limit": "50.00", "balance": 2000}
