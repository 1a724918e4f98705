"""What the billing page offers an account. Plain rules, with no I/O."""

from decimal import Decimal
from typing import Literal

from keytoll_catalog.plans import Tier
from keytoll_catalog.prices import monthly_price
from keytoll_chassis.config import Config
from keytoll_contracts.accounts import AccountView
from keytoll_gateway.dashboard.public_pages import plans_by_price

Offer = Literal["current", "planned", "subscribe", "restart", "upgrade", "switch", "downgrade"]
Obstacle = Literal["suspended", "seller", "overdue"]


def billing_values(config: Config, account: AccountView, balance: int = 0) -> dict[str, object]:
    plans = plans_by_price(config)
    return {
        "tier": own_tier(config, account),
        "plans": plans,
        "offers": {name: offer(config, account, name) for name in plans},
        "obstacle": obstacle(account),
        "balance": balance,
    }


def obstacle(account: AccountView) -> Obstacle | None:
    """Why the account cannot choose another tier now."""
    grant = account.grant
    if grant.status == "suspended":
        return "suspended"
    if grant.subscribed and grant.plan_changes == "none":
        return "seller"
    if grant.status in ("past_due", "unpaid"):
        return "overdue"
    return None


def offer(config: Config, account: AccountView, name: str) -> Offer | None:
    """What choosing a self-serve tier would be. None if it would be refused."""
    grant, subscription = account.grant, account.subscription
    if name == grant.tier and grant.status != "cancelled":
        return "current"
    if subscription and grant.subscribed and name == subscription.next_tier:
        return "planned"
    if obstacle(account):
        return None
    if subscription is None:
        return "subscribe" if name in config.checkout_tiers else None
    if not grant.subscribed:
        return "restart"
    price = own_tier(config, account).price
    if config.is_downgrade(grant.tier, name, price):
        return "downgrade"
    return "switch" if config.tiers[name].price == price else "upgrade"


def own_tier(config: Config, account: AccountView) -> Tier:
    """A seller's template may read any field of it, even after the tier has left keytoll.toml."""
    grant, subscription = account.grant, account.subscription
    if grant.tier in config.tiers:
        return config.tiers[grant.tier]
    price = Decimal(0)
    if subscription and subscription.tier == grant.tier:
        price = monthly_price(
            subscription.price_micros, subscription.interval, subscription.interval_count
        )
    overage_micros = grant.limits.overage_micros
    # Not validated: an account's own limits need not obey the rules for a tier's.
    return Tier.model_construct(
        price=price,
        overage=Decimal(overage_micros).scaleb(-6) if overage_micros else None,
        entitlements=grant.entitlements,
        self_serve=False,
        **grant.limits.model_dump(exclude={"overage_micros"}),
    )
