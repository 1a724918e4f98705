"""What an account may do, as Redis holds it. Accounts on the same terms have the same text."""

import json
from dataclasses import dataclass
from functools import cached_property, lru_cache

from keytoll_contracts.access import AccountGrant, PlanChanges
from keytoll_gateway.gate.http.header_bytes import HeaderBytes
from keytoll_gateway.gate.state import periods


@dataclass(frozen=True)
class CachedPlan:
    tier: str
    status: str
    subscribed: bool
    entitlements: str
    grace_until: int = 0
    daily: int | None = None
    monthly: int | None = None
    rpm: int | None = None
    burst: int = 0
    price: int | None = None
    cap: int | None = None
    plan_changes: PlanChanges = "portal"

    @cached_property
    def lines(self) -> HeaderBytes:
        text = f"x-keytoll-tier: {self.tier}\r\nx-keytoll-entitlements: {self.entitlements}\r\n"
        return text.encode()

    @cached_property
    def policy(self) -> bytes:
        """The value of RateLimit-Policy. A month has no window, as its length varies."""
        policies = [
            (self.rpm, f'"minute";q={self.rpm};w=60;keytoll-burst={self.burst}'),
            (self.daily, f'"day";q={self.daily};w={periods.DAY_SECONDS}'),
            (self.monthly, f'"month";q={self.monthly}'),
        ]
        return ", ".join(text for limit, text in policies if limit is not None).encode()


# JSON in ASCII, which is safe in a header. json.dumps would build an encoder for each value.
compact = json.JSONEncoder(separators=(",", ":")).encode


def write_plan(grant: AccountGrant) -> str:
    limits = grant.limits
    fields = {
        "tier": grant.tier,
        "status": grant.status,
        "subscribed": grant.subscribed,
        "entitlements": compact(grant.entitlements),
        "grace_until": periods.to_ms(grant.grace_until) if grant.grace_until else None,
        "daily": limits.daily_calls,
        "monthly": limits.monthly_calls,
        "rpm": limits.rpm or None,
        "burst": limits.burst or limits.rpm,
        "price": limits.overage_micros,
        "cap": grant.spend_cap_micros,
        "plan_changes": grant.plan_changes,
        "plans": grant.plans_digest,
    }
    if prorated := grant.prorated_quota:
        fields["prorated"] = prorated.calls
        fields["prorated_month"] = periods.to_day(prorated.month)
    # Left out, because Lua reads JSON's null as true.
    return compact({name: value for name, value in fields.items() if value is not None})


@lru_cache(maxsize=4096)
def read_plan(text: bytes, day: int) -> CachedPlan:
    """As they apply on that day."""
    fields = json.loads(text)
    if fields.get("prorated_month") == periods.month_of(day):
        fields["monthly"] = fields["prorated"]
    # A newer gateway on the same Redis may have written more.
    return CachedPlan(**{name: fields[name] for name in fields.keys() & CachedPlan.__annotations__})
