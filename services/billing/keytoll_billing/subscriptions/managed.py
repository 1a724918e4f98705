"""Which of a customer's subscriptions are Keytoll's, and what each one has paid for. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from typing import get_args

from keytoll_billing.customers.records import Customer
from keytoll_billing.stripe_api.models import (
    Invoice,
    Price,
    StripeSnapshot,
    StripeSubscription,
    SubscriptionItem,
)
from keytoll_billing.subscriptions import payments
from keytoll_billing.subscriptions.payments import FirstPayment, PaymentState
from keytoll_catalog import currencies
from keytoll_catalog.prices import monthly_price
from keytoll_chassis.config import Config
from keytoll_contracts.subscription import Subscription, SubscriptionStatus

_WORST_TO_BEST = tuple(reversed(get_args(SubscriptionStatus)))


@dataclass(frozen=True)
class ManagedSubscription:
    stripe: StripeSubscription
    invoices: Sequence[Invoice]
    item: SubscriptionItem  # the one that stands for the tier
    tier: str
    paid_price_id: str | None  # differs from the item's while an upgrade is unpaid
    unpaid_upgrades: Sequence[Invoice]
    first_payment: FirstPayment
    payment: PaymentState

    @property
    def latest_renewal(self) -> Invoice | None:
        return next((invoice for invoice in self.invoices if invoice.is_renewal), None)


def tier_of_price(config: Config, price: Price) -> str | None:
    """It may be a tier that keytoll.toml no longer has."""
    for name, tier in config.tiers.items():
        if price.id in tier.stripe_prices:
            return name
    return price.marked_tier


def is_ours(config: Config, subscription: StripeSubscription) -> bool:
    if subscription.account_id or subscription.origin.via != "other":
        return True
    return any(tier_of_price(config, item.price) for item in subscription.items)


def managed_subscriptions(
    config: Config, snapshot: StripeSnapshot, customer: Customer, now: datetime
) -> list[ManagedSubscription]:
    """Those whose tier is known, from a price or from an earlier decision."""
    found = (_manage(config, each, snapshot, customer, now) for each in snapshot.subscriptions)
    return [each for each in found if each]


def effective(config: Config, managed: Sequence[ManagedSubscription]) -> ManagedSubscription | None:
    """The one that counts: the best status, then the dearest tier, then the newest."""

    def rank(each: ManagedSubscription) -> tuple[int, Decimal, datetime]:
        fee = Decimal(0) if each.stripe.ended else fee_of(config, each.tier, each.item.price)
        newness = each.stripe.ended_at or each.stripe.started_at
        return _WORST_TO_BEST.index(each.payment.status), fee, newness

    settled = [each for each in managed if each.first_payment == "settled"]
    return max(settled, key=rank, default=None)


def fee_of(config: Config, tier: str, price: Price) -> Decimal:
    """Tiers are compared by keytoll.toml. One that is missing there goes by its Stripe price."""
    if tier in config.tiers:
        return config.tiers[tier].price
    micros = (price.amount or 0) * currencies.micros_per_unit(config.billing.currency)
    return monthly_price(micros, price.interval, price.interval_count)


def published_before(customer: Customer, subscription_id: str) -> Subscription | None:
    if customer.subscription and customer.subscription.subscription_id == subscription_id:
        return customer.subscription
    return None


def _manage(
    config: Config,
    subscription: StripeSubscription,
    snapshot: StripeSnapshot,
    customer: Customer,
    now: datetime,
) -> ManagedSubscription | None:
    before = published_before(customer, subscription.id)
    last_tier = before.tier if before else customer.known_tiers.get(subscription.id)
    last_price_id = customer.price_id if before else None
    invoices = [each for each in snapshot.invoices if each.subscription_id == subscription.id]
    item, tier = _tier_item(config, subscription, last_tier, last_price_id)

    paid_price_id: str | None = item.price.id
    upgrades = payments.unpaid_upgrades(item.price, invoices, customer.dismissed_invoices, now)
    if upgrades:
        old_price = payments.price_before(upgrades[-1], last_price_id)
        served = customer.served_before.get(upgrades[-1].id)
        if old_price:
            paid_price_id, tier = old_price.id, tier_of_price(config, old_price) or last_tier
        elif served:
            paid_price_id, tier = served.price_id, served.tier
        else:
            paid_price_id, tier = last_price_id, last_tier or _cheapest_tier(config)
    tier = tier or last_tier
    if tier is None:
        return None

    first_payment: FirstPayment = "settled"
    if subscription.id in customer.never_served:
        first_payment = "failed"
    elif subscription.id not in customer.settled:
        first_payment = payments.first_payment(subscription, invoices)
    # Whole seconds, so that the time is the same after MongoDB has stored it.
    grace = timedelta(seconds=round(config.billing.grace_days * 86400))
    return ManagedSubscription(
        stripe=subscription,
        invoices=invoices,
        item=item,
        tier=tier,
        paid_price_id=paid_price_id,
        unpaid_upgrades=upgrades,
        first_payment=first_payment,
        payment=payments.payment_state(subscription, invoices, before, grace, now),
    )


def _tier_item(
    config: Config,
    subscription: StripeSubscription,
    last_tier: str | None,
    last_price_id: str | None,
) -> tuple[SubscriptionItem, str | None]:
    """Of several items, the one with a tier. Of several with a tier, the last known one."""
    with_tier = [item for item in subscription.items if tier_of_price(config, item.price)]
    for item in with_tier:
        if tier_of_price(config, item.price) == last_tier:
            return item, last_tier
    if with_tier:
        return with_tier[0], tier_of_price(config, with_tier[0].price)
    for item in subscription.items:
        if item.price.id == last_price_id:
            return item, None
    return subscription.items[0], None


def _cheapest_tier(config: Config) -> str:
    return min(config.tiers, key=lambda name: config.tiers[name].price)
