"""Every page with made-up values, on which a seller's templates are tried at start-up."""

from collections.abc import Iterator
from datetime import timedelta
from typing import get_args

from keytoll_chassis import clock
from keytoll_chassis.config import Config
from keytoll_contracts.access import AccountGrant, Status, Usage
from keytoll_contracts.accounts import AccountView, AuditEntry, DayUsage
from keytoll_contracts.credits import AutoTopUpState, CreditsView, GrantView
from keytoll_contracts.keys import KeyView
from keytoll_contracts.subscription import Subscription
from keytoll_contracts.usage import UsageSum, UsageSums
from keytoll_gateway.dashboard.chart import chart
from keytoll_gateway.dashboard.credit_pages import credits_values, recent_months, usage_values
from keytoll_gateway.dashboard.plans import billing_values
from keytoll_gateway.dashboard.public_pages import plans_by_price, sign_in_form
from keytoll_gateway.dashboard.rendering import CARD_PAGE, Page

_EMAIL = "ada@example.com"


def samples(config: Config) -> Iterator[Page]:
    name, tier = next(iter(config.tiers.items()))
    chosen = {"name": name, "tier": tier}
    yield sign_in_form()
    yield Page("checkout.html", chosen)
    yield Page("error.html", {"status": 503, "message": "Unavailable.", "request_id": "req_0"})
    providers = ("stripe_script", "stripe_key", "turnstile_script", "turnstile_key")
    yield Page(CARD_PAGE, {**chosen, "viewable": False, **dict.fromkeys(providers, "sample")})
    for known in (False, True):
        visitor = {"signed_in": known}
        yield Page("link.html", {"token": "sample", "email": _EMAIL if known else None, **visitor})
        yield Page("return.html", {"checkout_id": "bmc_0", **visitor})
        plans = {"plans": plans_by_price(config), "has_custom_plans": known}
        yield Page("pricing.html", {**plans, **visitor})
    yield from _account_pages(config, _account(config, name, "active", in_use=False), in_use=False)
    for status in get_args(Status):
        yield from _account_pages(config, _account(config, name, status, in_use=True), in_use=True)


def _account(config: Config, tier: str, status: Status, in_use: bool) -> AccountView:
    now = clock.now()
    subscription = Subscription(
        version=1,
        subscription_id="sub_0",
        tier=tier,
        status="active" if status == "suspended" else status,
        price_micros=49_000_000,
        started_at=now,
        period_end=now + timedelta(days=30),
    )
    grant = AccountGrant(
        account_id="acct_0",
        version=1,
        tier=tier,
        status=status,
        grace_until=now + timedelta(days=3) if status == "past_due" else None,
        subscribed=in_use and status != "cancelled",
        limits=config.tiers[tier].limits,
        entitlements=config.tiers[tier].entitlements,
    )
    return AccountView(
        email=_EMAIL,
        name="Ada" if in_use else None,
        created_at=now,
        grant=grant,
        assigned=not in_use,
        subscription=subscription if in_use else None,
    )


def _account_pages(config: Config, account: AccountView, in_use: bool) -> Iterator[Page]:
    now, calls = clock.now(), 120 if in_use else 0
    key = KeyView(
        id="key_0",
        key_prefix="kt_0000",
        tier_id=account.grant.tier,
        viewable=True,
        unproven=False,
        live=True,
        created_at=now,
    )
    ended = key.model_copy(update={"live": False, "revoked_at": now, "last_used_at": now})
    entry = AuditEntry(id="aud_0", time=now, action="signed_in", actor="session")
    plan = {
        "tier": config.tiers[account.grant.tier],
        "usage": Usage(account_id="acct_0", day=now.date(), day_calls=calls, month_calls=calls),
        "balance": calls,
    }
    days = chart([DayUsage(day=now.date(), calls=calls, overage_calls=0)], 30)
    keys, paging = [key] * in_use, {"after": None, "older": None}
    terms = {"max_keys": config.keys.max_live, "viewable": True, "graces": [3600], "scopes": []}
    pages: list[tuple[str, str, dict[str, object]]] = [
        ("overview.html", "", {**plan, "chart": days, "keys": keys}),
        ("review.html", "", {"keys": [key]}),
        ("keys.html", "keys", {"keys": keys, "ended_keys": [ended] * in_use, **terms, **paging}),
        ("billing.html", "billing", {**plan, **billing_values(config, account, calls)}),
        ("credits.html", "credits", credits_values(config, account, _credits(config, in_use))),
        ("usage.html", "usage", _usage(in_use)),
        ("portal.html", "portal", {}),
        ("activity.html", "activity", {"entries": [entry] * in_use, "prefixes": {}, **paging}),
        ("account.html", "account", {}),
    ]
    for template, section, values in pages:
        yield Page(template, {"account": account, "section": section, "now": now, **values})


def _credits(config: Config, in_use: bool) -> CreditsView:
    if not in_use:
        return CreditsView()
    pack = next(iter(config.packs), "small")
    grant = GrantView(
        id="grant_0", source="purchase", pack=pack, units=500, remaining=120, created_at=clock.now()
    )
    automatic = AutoTopUpState(below=100, pack=pack, monthly_limit_micros=50_000_000)
    return CreditsView(balance=120, grants=[grant], auto_top_up=automatic)


def _usage(in_use: bool) -> dict[str, object]:
    today = clock.now().date()

    def of(name: str) -> list[UsageSum]:
        return [UsageSum(of=name, calls=120, units=120)] if in_use else []

    sums = UsageSums(by_day=of(str(today)), by_key=of("key_0"), by_label=of(""), keys={})
    return usage_values(today.replace(day=1), recent_months(today), sums)
