"""Starting a Checkout Session."""

import secrets
from dataclasses import replace
from datetime import timedelta

from keytoll_billing.app import App
from keytoll_billing.checkout import purchases, rules
from keytoll_billing.checkout.records import Checkout
from keytoll_billing.customers.locking import LockedCustomer
from keytoll_billing.stripe_api import Rejected
from keytoll_billing.stripe_api.checkouts import Purchase, lifetime
from keytoll_chassis import clock, context
from keytoll_contracts.subscription import Origin

_KEEP = timedelta(days=30)  # longer than a bank debit takes to settle


def new_checkout(app: App, account_id: str, emailed: bool) -> Checkout:
    expires_at = clock.now() + timedelta(seconds=app.config.checkout.lifetime_seconds)
    return Checkout(
        id=f"bmc_{secrets.token_hex(16)}",
        account_id=account_id,
        emailed=emailed,
        asked_at=context.envelope().time,
        stripe_id=None,
        expires_at=expires_at,
        forget_at=expires_at + _KEEP,
    )


async def start(
    app: App, locked: LockedCustomer, checkout: Checkout, tier: str, origin: Origin
) -> str:
    """The URL to pay at. It also sets the checkout's `stripe_id`."""
    config, now = app.config, clock.now()
    seconds = config.checkout.lifetime_seconds

    async def create(purchase: Purchase) -> str:
        checkout.stripe_id, url = await app.stripe.checkouts.create(
            purchase,
            success_url=config.site.page(f"/return?session={checkout.id}"),
            cancel_url=config.site.page("/pricing"),
            seconds=seconds,
        )
        return url

    purchase = await purchases.prepare(app, locked, tier, origin)
    expires_at = now + timedelta(seconds=lifetime(seconds))
    if purchase.renews_on_first and rules.can_prorate(
        config.tiers[tier], config.billing.currency, now, expires_at
    ):
        try:
            return await create(purchase)
        except Rejected as rejected:
            # A coupon, or a smallest charge that is higher than Keytoll knows.
            if rejected.code != "amount_too_small":
                raise
    return await create(replace(purchase, renews_on_first=False))
