"""A Stripe event is a prompt to look again. No event decides who is served."""

from dataclasses import replace

from keytoll_billing.app import App
from keytoll_billing.customers.locking import LockedCustomer, lock
from keytoll_billing.customers.records import Customer
from keytoll_billing.notices import board, rules
from keytoll_billing.overage import invoicing, ledger
from keytoll_billing.overage.rules import period_name
from keytoll_billing.packs import review as packs
from keytoll_billing.single_flight import SingleFlight
from keytoll_billing.stripe_api import Rejected
from keytoll_billing.stripe_api.models import Reversal, StripeSubscription
from keytoll_billing.subscriptions.sync import announce, sync_customer
from keytoll_chassis.addresses import canonical_email
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.accounts import FindAccounts, ReserveAccount
from keytoll_contracts.billing import TakeStripeEvent

_MAX_REVERSALS = 50


@handler
async def take_stripe_event(app: App, event: TakeStripeEvent) -> None:
    customer = await customer_of(app, event)
    if await app.events.note(event.event_id, event.event_type, customer.id if customer else ""):
        return
    if event.event_type.startswith(("charge.", "refund.")):
        await _take_reversal(app, event)  # not all of these name their customer
    elif customer is None:
        if event.customer_id and event.event_type.startswith("customer.subscription."):
            await check_unknown_customer(app, event.customer_id)
    elif event.event_type == "checkout.session.expired" and event.object_id:
        await app.checkouts.expire_session(event.object_id)
    elif not (event.free_renewal and await _take_free_renewal(app, customer, event)):
        # One payment brings half a dozen events, and Stripe rations reads.
        flight = app.refreshes.setdefault(customer.id, SingleFlight())
        await flight.run(lambda: refresh(app, customer))
    await app.events.mark_handled(event.event_id)


async def customer_of(app: App, event: TakeStripeEvent) -> Customer | None:
    if event.customer_id is None:
        return None
    return await app.customers.by_stripe_id(event.customer_id)


async def refresh(app: App, customer: Customer) -> Customer:
    async with lock(app, customer.id, customer.email) as locked:
        await sync_and_bill(app, locked)
        return locked.customer


async def sync_and_bill(app: App, locked: LockedCustomer) -> None:
    if locked.customer.stripe_id:  # else it was erased while this waited for the lease
        decision = await sync_customer(app, locked)
        try:
            await invoicing.bill_if_due(app, locked, decision)
        finally:  # overage that Stripe refuses must not hold back a pack that is paid for
            await packs.review_all(app, locked, decision.snapshot)


async def check_unknown_customer(app: App, stripe_id: str) -> Customer | None:
    """Gives a paying customer whom a restore has lost their account back, or tells an operator."""
    try:
        found = await app.stripe.subscriptions.of_customer(stripe_id)
    except Rejected as rejected:
        if not rejected.missing:
            raise
        found = []
    started_here = next((each for each in found if each.account_id and not each.ended), None)
    customer = await _adopt(app, started_here) if started_here else None
    notices = [] if customer else [x for x in map(rules.unknown_customer, found) if x]
    causes = {notice.cause for notice in notices}
    stored = await app.notices.of_unknown_customer(stripe_id)
    await app.notices.delete([each.id for each in stored if each.cause not in causes])
    for notice in notices:
        await board.post_unlocked(app, notice, None, stripe_id)
    return customer


async def _adopt(app: App, subscription: StripeSubscription) -> Customer | None:
    stripe_id = subscription.customer_id
    known = await app.bus.request(FindAccounts(account_ids=[str(subscription.account_id)]))
    if known.accounts:
        account_id, email = known.accounts[0].grant.account_id, known.accounts[0].email
    else:
        try:
            email = canonical_email(await app.stripe.customers.email_of(stripe_id) or "")
        except ValueError:
            return None
        account_id = (await app.bus.request(ReserveAccount(email=email))).account_id
    async with lock(app, account_id, email) as locked:
        if locked.customer.stripe_id not in (None, stripe_id):
            return None
        locked.customer.stripe_id = stripe_id
        await locked.save()
        await sync_and_bill(app, locked)
        return locked.customer


async def _take_reversal(app: App, event: TakeStripeEvent) -> None:
    object_id, is_dispute = event.object_id, event.event_type.startswith("charge.dispute.")
    if object_id and event.event_type.startswith("refund."):
        object_id = await app.stripe.events.charge_of_refund(object_id)
    if object_id is None:
        return
    read = app.stripe.events.dispute if is_dispute else app.stripe.events.refund
    stripe_id, reversal = await read(object_id)
    customer = await _payer(app, stripe_id, reversal)
    if customer is None:
        return
    async with lock(app, customer.id, customer.email) as locked:
        if locked.customer.stripe_id is None:
            return
        purchase = await app.purchases.by_intent(reversal.intent_id)
        if purchase is None:  # the payment's own event may be yet to come
            await sync_and_bill(app, locked)
            purchase = await app.purchases.by_intent(reversal.intent_id)
        if purchase:
            await packs.review_reversals(app, locked, purchase)
        # Again, under the lease, so that an older read never lands last.
        _, reversal = await read(object_id)
        kept = [each for each in locked.customer.reversals if each.id != reversal.id]
        # A pack's refund leaves nothing to decide.
        if reversal.amount and (is_dispute or purchase is None):
            kept.append(replace(reversal, is_for_pack=purchase is not None))
        locked.customer.reversals = kept[-_MAX_REVERSALS:]
        await locked.save()
        await sync_and_bill(app, locked)


async def _payer(app: App, stripe_id: str | None, reversal: Reversal) -> Customer | None:
    """By the purchase first, as the account may have another Stripe customer by now."""
    purchase = await app.purchases.by_intent(reversal.intent_id)
    if purchase:
        return await app.customers.get(purchase.account_id)
    return await app.customers.by_stripe_id(stripe_id) if stripe_id else None


async def _take_free_renewal(app: App, customer: Customer, event: TakeStripeEvent) -> bool:
    """Moves a free subscriber's period on without reading Stripe, if nothing is at stake.

    Stripe allows reads in proportion to payments, and free subscribers make none.
    """
    assert event.free_renewal
    async with lock(app, customer.id, customer.email) as locked:
        subscription = locked.customer.subscription
        if (
            subscription is None
            or subscription.subscription_id != event.free_renewal.subscription_id
        ):
            return False
        is_free = (subscription.status, subscription.price_micros) == ("active", 0)
        has_plans = subscription.next_tier or subscription.cancel_at or locked.customer.review_at
        if not is_free or has_plans or await _may_owe(app, customer.id):
            return False
        if any(x.kind in rules.DECIDED_KINDS for x in await app.notices.of_account(customer.id)):
            return False  # the new period may end its cause
        period_end = event.free_renewal.period_end
        if period_end and subscription.period_end and period_end > subscription.period_end:
            locked.customer.subscription = subscription.model_copy(
                update={"version": subscription.version + 1, "period_end": period_end}
            )
            locked.customer.billed_period = period_name(subscription.subscription_id, period_end)

            async def write() -> None:
                announce(app, locked.customer)
                await app.customers.save(locked.customer)

            await locked.commit(write)
    return True


async def _may_owe(app: App, account_id: str) -> bool:
    """The latest calls are waited for, as a free tier can have a price for overage."""
    await app.intake.catch_up()
    return (await ledger.balance(app, account_id)).owed > 0
