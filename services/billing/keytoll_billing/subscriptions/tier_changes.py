"""Changing or restarting a plan on the card on file."""

from typing import Literal

from keytoll_billing.app import App
from keytoll_billing.checkout import purchases, sessions
from keytoll_billing.customers import linking
from keytoll_billing.customers.locking import LockedCustomer
from keytoll_billing.notices.board import reporting_refusals
from keytoll_billing.stripe_api import Declined
from keytoll_billing.subscriptions import corrections
from keytoll_billing.subscriptions.managed import ManagedSubscription, fee_of
from keytoll_billing.subscriptions.rules import Decision
from keytoll_billing.subscriptions.sync import apply_now, correct, sync_customer
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.bus import unwrap
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.accounts import Identify
from keytoll_contracts.billing import ChangeTier, TierChange
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.subscription import Origin

Outcome = Literal["changed", "scheduled", "restarted", "unchanged"]

_NO_CARD = "There is no card on file. Add one in the billing portal, or use POST /auth/checkout."
_NEEDS_HOLDER = (
    "The card needs its holder to authenticate. Nothing was charged: pay on the page that the "
    "action `pay` leads to, and the plan changes."
)
_PAYMENT_UNDER_WAY = "A payment is on its way. Wait for it to settle."


@handler
async def change_tier(app: App, request: ChangeTier) -> TierChange:
    identify = Identify(credential=request.credential, to_manage=True)
    account = (await app.bus.request(identify)).account
    async with (
        reporting_refusals(app, "change their tier", account.grant.account_id),
        linking.lock_account(app, account) as locked,
    ):
        stored = await app.idempotency.stored_reply()
        if stored:  # another try of it ended meanwhile
            return unwrap(request, stored)
        decision = await sync_customer(app, locked)
        outcome = await _change(app, locked, decision, request.tier)
        effective_at = clock.now()
        subscription = locked.customer.subscription
        if outcome == "scheduled" and subscription and subscription.period_end:
            effective_at = subscription.period_end
        change = TierChange(
            tier=request.tier,
            outcome=outcome,
            effective_at=effective_at,
            grants=await apply_now(app, locked.customer),
        )
        await app.idempotency.record(change)
    return change


async def _change(app: App, locked: LockedCustomer, decision: Decision, tier: str) -> Outcome:
    live = decision.live
    is_present = live is not None and tier == live.tier
    if not is_present:
        app.config.require_tier(tier, app.config.self_serve_tiers)
    if live is None:
        await _restart(app, locked, tier)
        return "restarted"
    if locked.customer.operator.assigned_tier:  # it would be charged, and change nothing
        raise Refused(
            ErrorCode.FORBIDDEN, "This account's tier was set for it. Ask us to change it."
        )
    outcome: Outcome = "unchanged"
    if is_present:
        await _take_back_plans(app, locked, live)
    else:
        _require_changeable(locked, live)
        price_id = await purchases.price_id(app, tier)
        fee = fee_of(app.config, live.tier, live.item.price)
        if app.config.is_downgrade(live.tier, tier, fee):
            await _downgrade(app, locked, live, price_id)
            outcome = "scheduled"
        else:
            await _upgrade(app, locked, live, price_id)
            outcome = "changed"
    after = (await sync_customer(app, locked)).live
    if outcome == "changed" and after and after.unpaid_upgrades:
        raise Refused(
            ErrorCode.SUBSCRIPTION_INACTIVE, f"{_PAYMENT_UNDER_WAY} The plan changes then."
        )
    return outcome


def _require_changeable(locked: LockedCustomer, live: ManagedSubscription) -> None:
    if live.unpaid_upgrades:
        message = "An upgrade's invoice is unpaid. Wait for its payment, or pay it in the portal."
        raise Refused(ErrorCode.SUBSCRIPTION_INACTIVE, message)
    subscription = locked.customer.subscription
    if subscription and subscription.plan_changes == "none":
        message = "We have paused or planned something on this plan. Ask us to change it."
        raise Refused(ErrorCode.FORBIDDEN, message)


async def _take_back_plans(app: App, locked: LockedCustomer, live: ManagedSubscription) -> None:
    """Only the customer's own. What the seller has planned stays."""
    await _drop_pending_upgrade(app, locked, live)
    if locked.customer.sellers_cancel_at is None:
        await correct(app, corrections.DropPlans(live))


async def _drop_pending_upgrade(
    app: App, locked: LockedCustomer, live: ManagedSubscription
) -> None:
    if live.stripe.has_pending_update and locked.customer.pending_upgrade:
        await app.stripe.invoices.void(locked.customer.pending_upgrade)


async def _downgrade(
    app: App, locked: LockedCustomer, live: ManagedSubscription, price_id: str
) -> None:
    await _drop_pending_upgrade(app, locked, live)
    if live.stripe.cancel_at:
        await correct(app, corrections.DropPlans(live))
        live = (await sync_customer(app, locked)).live or live
    change = corrections.downgrade_to(app.config, live, locked.customer, price_id, clock.now())
    if not corrections.is_scheduled(live, change):
        await correct(app, corrections.Reschedule(live, change))


async def _upgrade(
    app: App, locked: LockedCustomer, live: ManagedSubscription, price_id: str
) -> None:
    stripe = live.stripe
    if live.payment.status != "active":  # Stripe would credit time that was never paid for
        raise Refused(
            ErrorCode.SUBSCRIPTION_INACTIVE, "Pay the open invoice in the billing portal first."
        )
    can_pay = stripe.on_terms or stripe.payment_method
    if not can_pay and not await app.stripe.customers.has_default_card(stripe.customer_id):
        raise Declined(_NO_CARD)
    await _drop_pending_upgrade(app, locked, live)
    try:
        await app.stripe.subscriptions.upgrade(stripe, live.item, price_id)
    except Declined as declined:
        if not declined.needs_holder:
            await sync_customer(app, locked)  # so that an invoice that this left is dismissed
            raise
        pending = await app.stripe.subscriptions.upgrade_once_paid(stripe.id, live.item, price_id)
        if pending:
            locked.customer.pending_upgrade, url = pending
            await locked.save()
            raise _pay_at(app, url) from None
    await correct(app, corrections.DropPlans(live))  # only now, as a decline changes nothing


async def _restart(app: App, locked: LockedCustomer, tier: str) -> None:
    stripe_id = locked.customer.stripe_id
    card_id = await app.stripe.customers.card_on_file(stripe_id) if stripe_id else None
    if card_id is None:
        raise Declined(_NO_CARD)
    if (await purchases.close_checkouts(app, locked)).has_unended:
        raise Refused(ErrorCode.SUBSCRIPTION_INACTIVE, _PAYMENT_UNDER_WAY)
    purchase = await purchases.prepare(app, locked, tier, Origin())
    try:
        decision = await purchases.subscribe(app, locked, purchase, card_id)
    except Declined as declined:
        if not declined.needs_holder:
            raise
        checkout = sessions.new_checkout(app, locked.customer.id, emailed=False)
        url = await sessions.start(
            app, locked, checkout, tier, Origin(via="checkout", reference=checkout.id)
        )
        await app.checkouts.insert(checkout)
        raise _pay_at(app, url) from None
    if decision.live is None:
        raise Refused(ErrorCode.SUBSCRIPTION_INACTIVE, _PAYMENT_UNDER_WAY)


def _pay_at(app: App, url: str) -> Refused:
    return Refused(ErrorCode.CARD_DECLINED, _NEEDS_HOLDER, sealed_url=app.sealer.seal(url))
