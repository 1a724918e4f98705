"""Changing or restarting a plan on the card on file."""

from typing import Literal

from keytoll_billing import customers, purchases, standing, subscriptions
from keytoll_billing.app import App
from keytoll_billing.customers import Held
from keytoll_billing.standing import Plan
from keytoll_billing.stripe_api import Declined
from keytoll_chassis import clock
from keytoll_chassis.bus import unwrap
from keytoll_chassis.errors import Refused
from keytoll_chassis.handlers import handler
from keytoll_contracts.accounts import Identify
from keytoll_contracts.billing import ChangeTier, TierChange
from keytoll_contracts.subscription import Origin

_NO_CARD = "There is no card on file. Add one in the billing portal, or use POST /auth/checkout."


@handler
async def change_tier(app: App, request: ChangeTier) -> TierChange:
    identify = Identify(credential=request.credential, to_manage=True)
    account = (await app.bus.request(identify)).account
    async with customers.hold(app, account.grant.account_id, account.email) as held:
        if reply := await app.outcomes.concluded():  # another try of it ended meanwhile
            return unwrap(request, reply)
        reading = await subscriptions.refresh(app, held)
        if reading.live is None or reading.live.tier != request.tier:  # one may stay on any tier
            app.config.require_tier(request.tier, app.config.self_serve_tiers)
        outcome: Literal["changed", "scheduled", "restarted", "unchanged"]
        if reading.live is None:
            await _restart(app, held, request.tier)
            outcome = "restarted"
        elif account.assigned:  # the change would be charged, and the assigned tier would stay
            raise Refused("forbidden", "This account's tier was set for it. Ask us to change it.")
        else:
            outcome = await _move(app, reading.live, request.tier)
            await subscriptions.refresh(app, held)
        subscription = held.customer.subscription
        later = subscription.period_end if subscription and outcome == "scheduled" else None
        change = TierChange(
            tier=request.tier,
            outcome=outcome,
            effective_at=later or clock.now(),
            grants=await subscriptions.apply_now(app, held.customer),
        )
        await app.outcomes.conclude(change)
    return change


async def _restart(app: App, held: Held, tier: str) -> None:
    stripe_id = held.customer.stripe_id
    card_id = stripe_id and await app.stripe.customers.card_on_file(stripe_id)
    if not card_id:
        raise Declined(_NO_CARD)
    if not (await purchases.close_checkouts(app, held)).unended:
        purchase = await purchases.prepare(app, held, tier, Origin())
        if (await purchases.subscribe(app, held, purchase, card_id)).live:
            return
    raise Refused("subscription_inactive", "A payment is on its way. Wait for it to settle.")


async def _move(app: App, plan: Plan, tier: str) -> Literal["changed", "scheduled", "unchanged"]:
    subscription, stripe = plan.stripe, app.stripe.subscriptions
    if tier == plan.tier:
        await subscriptions.clear_pending(app, subscription)
        return "unchanged"
    price_id = await purchases.price_id(app, tier)
    if standing.is_downgrade(app.config, plan.tier, tier):
        planned = subscription.schedule and subscription.schedule.next_price
        if not planned or planned.id != price_id or subscription.cancel_at:
            await subscriptions.clear_pending(app, subscription)
            await stripe.switch_at_period_end(subscription.id, price_id)
        return "scheduled"
    if plan.status != "active":  # Stripe would credit time that was never paid for
        raise Refused("subscription_inactive", "Pay the open invoice in the billing portal first.")
    if not subscription.payment_method and not await app.stripe.customers.has_default_card(
        subscription.customer_id
    ):
        raise Declined(_NO_CARD)
    await stripe.switch_now(subscription, price_id)
    await subscriptions.clear_pending(app, subscription)  # only now: a decline changes nothing
    return "changed"
