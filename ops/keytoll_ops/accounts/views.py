"""An account as an operator reads it, in a terminal or in the console."""

from typing import Any

from keytoll_catalog.money import format_micros
from keytoll_chassis import clock
from keytoll_contracts.accounts import AccountView, AuditEntry
from keytoll_contracts.credits import CreditsView, GrantView
from keytoll_contracts.keys import KeyView
from keytoll_contracts.support import AccountDetails
from keytoll_ops.display import printable

ACCOUNT_HEADINGS = ("Account", "Address", "Name", "Tier", "Status", "Since")
KEY_HEADINGS = ("Key", "Begins", "Name", "State", "Last used")
GRANT_HEADINGS = ("Grant", "Source", "Units", "Taken back", "Left", "Made", "Expires")
AUDIT_HEADINGS = ("Time", "Action", "By", "Details")


def summary(view: AccountView) -> dict[str, Any]:
    grant, cap = view.grant, view.grant.spend_cap_micros
    price = grant.limits.overage_micros
    return {
        "account_id": grant.account_id,
        "email": view.email,
        "name": view.name,
        "tier": grant.tier,
        "status": grant.status,
        "assigned": view.assigned,
        "created_at": view.created_at,
        "limits": grant.limits_on(clock.now().date()).model_dump(exclude={"overage_micros"})
        | {"overage": None if price is None else format_micros(price)},
        "spend_cap": None if cap is None else format_micros(cap),
        "entitlements": grant.entitlements,
        "subscription": view.subscription,
    }


def account_row(view: AccountView) -> tuple[object, ...]:
    grant = view.grant
    return grant.account_id, view.email, view.name, grant.tier, grant.status, view.created_at.date()


def account_fields(view: AccountView) -> dict[str, object]:
    data, subscription = summary(view), view.subscription
    limits = (f"{name} {value}" for name, value in data["limits"].items() if value is not None)
    limits_text = ", ".join(limits) or "none"
    if view.grant.prorated_quota:
        limits_text += f" (prorated; a whole month has {view.grant.limits.monthly_calls} calls)"
    return {
        "Account": data["account_id"],
        "Address": view.email,
        "Name": view.name,
        "Tier": data["tier"] + (" (assigned)" if view.assigned else ""),
        "Status": data["status"],
        "Limits": limits_text,
        "Spend cap": data["spend_cap"],
        "Subscription": subscription
        and f"{subscription.subscription_id}: {subscription.status} on {subscription.tier}",
        "Since": view.created_at,
    }


def detail_fields(details: AccountDetails) -> dict[str, object]:
    used, own = details.usage, details.own_limits.model_dump(exclude_none=True)
    return account_fields(details.account) | {
        "Own limits": ", ".join(name.removesuffix("_micros") for name in own) or None,
        "Address proven": "yes" if details.proven else "no",
        "Calls": f"{used.day_calls:,} today, {used.month_calls:,} this month",
        "Overage": f"{used.overage_calls:,} calls, {format_micros(used.overage_micros)}",
        **_credit_fields(details.credits),
    }


def _credit_fields(credits: CreditsView) -> dict[str, object]:
    fields: dict[str, object] = {}
    if credits.grants or credits.balance:
        fields["Credits"] = f"{credits.balance:,}"
    auto = credits.auto_top_up
    if auto:
        bought, limit = format_micros(auto.month_micros), format_micros(auto.monthly_limit_micros)
        fields["Automatic top-up"] = (
            f"{auto.pack} under {auto.below:,}; {bought} of {limit} this month"
        )
    return fields


def grant_row(grant: GrantView) -> tuple[object, ...]:
    source = f"{grant.source} ({grant.pack})" if grant.pack else grant.source
    numbers = (f"{number:,}" for number in (grant.units, grant.taken_back, grant.remaining))
    return grant.id, source, *numbers, grant.created_at, grant.expires_at


def key_row(key: KeyView) -> tuple[object, ...]:
    state = "revoked" if key.revoked_at else "expired"
    if key.live:
        until = key.grace_until or key.expires_at
        state = f"live until {printable(until)}" if until else "live"
        state += ", unproven" if key.unproven else ""
        state += f", budget {key.monthly_budget:,}" if key.monthly_budget else ""
    return key.id, key.key_prefix, key.name, state, key.last_used_at


def audit_row(entry: AuditEntry) -> tuple[object, ...]:
    details = (f"{name}={value}" for name, value in entry.details.items() if value is not None)
    return entry.time, entry.action, entry.actor, " ".join(details)
