"""What every way of buying has in common: never a second subscription."""

import structlog

from keytoll_billing.app import App
from keytoll_billing.customers import linking
from keytoll_billing.customers.locking import LockedCustomer
from keytoll_billing.stripe_api import Declined, Rejected, StripeDown
from keytoll_billing.stripe_api.checkouts import Purchase
from keytoll_billing.subscriptions.rules import Decision
from keytoll_billing.subscriptions.sync import sync_customer
from keytoll_catalog import currencies
from keytoll_catalog.money import to_micros
from keytoll_contracts.subscription import Origin

log = structlog.get_logger()


async def close_checkouts(app: App, locked: LockedCustomer) -> Decision:
    """Expires, and only then reads, so that a checkout that was paid at the last moment shows."""
    if locked.customer.stripe_id:
        await expire_checkouts(app, locked.customer.stripe_id)
    return await sync_customer(app, locked)


async def expire_checkouts(app: App, stripe_id: str) -> None:
    try:
        sessions = await app.stripe.checkouts.open_for(stripe_id)
    except Rejected as rejected:
        if not rejected.missing:
            raise
        sessions = []
    for session_id in sessions:
        if await app.stripe.checkouts.expire(session_id):
            await app.checkouts.expire_session(session_id)


async def price_id(app: App, tier: str) -> str:
    price = await app.stripe.prices.current(tier)
    unit = currencies.micros_per_unit(app.config.billing.currency)
    if (price.amount or 0) * unit != to_micros(app.config.tiers[tier].price):
        log.warning("Stripe has another price: run `keytoll stripe sync`", tier=tier)
    return price.id


async def prepare(app: App, locked: LockedCustomer, tier: str, origin: Origin) -> Purchase:
    return Purchase(
        account_id=locked.customer.id,
        price_id=await price_id(app, tier),
        customer_id=await linking.ensure_stripe_customer(app, locked),
        origin=origin,
        renews_on_first=app.config.tiers[tier].monthly_calls is not None,
    )


async def subscribe(app: App, locked: LockedCustomer, purchase: Purchase, card_id: str) -> Decision:
    # While Stripe may still be working on an earlier try, the next one has the same key. After
    # an answer it needs a new one, as Stripe would repeat a decline or a 500 for a day.
    customer = locked.customer
    key = f"{purchase.customer_id}-{len(customer.seen)}-{customer.failed_purchases}"
    try:
        await app.stripe.subscriptions.start(purchase, card_id, key)
    except (Declined, Rejected, StripeDown) as error:
        if not isinstance(error, StripeDown) or error.answered:
            customer.failed_purchases += 1
            await locked.save()
        raise
    return await sync_customer(app, locked)
