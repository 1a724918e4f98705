"""Reading a customer from Stripe, deciding, and publishing what has changed.

Webhooks, the reconcile, imports and the customer's own changes all end here.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import assert_never

from prometheus_client import Counter

from keytoll_billing.app import App
from keytoll_billing.customers.locking import LockedCustomer
from keytoll_billing.customers.records import Customer
from keytoll_billing.notices import board
from keytoll_billing.notices.rules import DECIDED_KINDS, Notice, NoticeKind
from keytoll_billing.overage import ledger
from keytoll_billing.overage import rules as overage_rules
from keytoll_billing.stripe_api import Declined, Rejected
from keytoll_billing.stripe_api.models import (
    Invoice,
    PlannedChange,
    StripeSnapshot,
    StripeSubscription,
)
from keytoll_billing.subscriptions import corrections, rules
from keytoll_billing.subscriptions.corrections import Correction
from keytoll_billing.subscriptions.managed import ManagedSubscription
from keytoll_billing.subscriptions.rules import Decision
from keytoll_chassis import clock
from keytoll_contracts.access import Grants
from keytoll_contracts.accounts import ApplySubscription
from keytoll_contracts.billing import SubscriptionChanged

_DOUBLES = Counter("keytoll_double_subscriptions", "Customers found with two live subscriptions.")
_MAX_CORRECTIONS = 6
_RETRY_CORRECTION = timedelta(hours=6)


async def sync_customer(app: App, locked: LockedCustomer) -> Decision:
    decision = await _decide(app, locked.customer)
    for _ in range(_MAX_CORRECTIONS):
        if decision.correction is None:
            break
        try:
            await correct(app, decision.correction)
        except (Declined, Rejected) as error:
            # Stripe may have moved on since it was read. If not, access must follow it even so.
            failed = decision.correction
            decision = await _decide(app, locked.customer)
            if decision.correction == failed:
                decision = _with_failure(decision, failed, error)
                break
        else:
            decision = await _decide(app, locked.customer)
    await _publish(app, locked, decision)
    await ledger.review(app, locked, decision.snapshot)
    return decision


async def correct(app: App, correction: Correction) -> None:
    subscriptions, target = app.stripe.subscriptions, correction.subscription
    match correction:
        case corrections.Cancel():
            await subscriptions.cancel(target.stripe.id)
        case corrections.RestorePrice() if any(x.starts_period for x in target.unpaid_upgrades):
            # Going back may start a period too, whose invoice would take the credit at once.
            await subscriptions.set_price(target.stripe.id, target.item, correction.price_id)
        case corrections.RestorePrice():
            await subscriptions.restore_price(target.stripe.id, target.item, correction.price_id)
        case corrections.DropProrations():
            await app.stripe.invoices.remove_prorations(
                target.stripe.customer_id, correction.item_id
            )
            await subscriptions.forget_restored(target.stripe.id)
        case corrections.UndoSwitch():
            await subscriptions.undo_switch(
                target.stripe,
                target.item,
                correction.price_id,
                correction.as_of,
                correction.deferred,
            )
        case corrections.CollectDraft():
            await app.stripe.invoices.resume_collection(correction.invoice_id)
        case corrections.DropPlans():
            schedule = target.stripe.schedule
            if schedule and schedule.purpose == "downgrade":
                await app.stripe.schedules.release(schedule.id)
            if target.stripe.cancel_at:
                await subscriptions.keep(target.stripe.id)
        case corrections.Reschedule():
            await _reschedule(app, target, correction.change)
        case _:
            assert_never(correction)


async def _reschedule(app: App, live: ManagedSubscription, change: PlannedChange | None) -> None:
    stripe, planned = live.stripe, corrections.next_price(live)
    is_deferred = stripe.deferred_price_id is not None
    if change and planned and planned.id == change.price_id:
        # Or a crash between the two schedules would lose the customer's downgrade.
        await app.stripe.subscriptions.note_deferred(stripe.id, change.price_id)
        is_deferred = True
    if stripe.schedule:
        await app.stripe.schedules.release(stripe.schedule.id)
    if change:
        await app.stripe.schedules.create(stripe, live.item.price.id, change)
    if is_deferred:
        await app.stripe.subscriptions.forget_deferred(stripe.id)


async def apply_now(app: App, customer: Customer) -> Grants:
    """For a caller who must not be answered before accounts knows."""
    assert customer.subscription
    request = ApplySubscription(
        account_id=customer.id, email=customer.email, subscription=customer.subscription
    )
    return (await app.bus.request(request)).grants


def announce(app: App, customer: Customer) -> None:
    """Call it in the transaction that saves the customer, before the save."""
    assert customer.subscription
    customer.unconfirmed = True
    app.store.emit(
        SubscriptionChanged(
            account_id=customer.id, email=customer.email, subscription=customer.subscription
        )
    )


async def subscriptions_of(app: App, stripe_id: str) -> list[StripeSubscription]:
    try:
        return await app.stripe.subscriptions.of_customer(stripe_id)
    except Rejected as rejected:
        if rejected.missing and not await app.stripe.customers.exists(stripe_id):
            return []
        raise


async def _decide(app: App, customer: Customer) -> Decision:
    snapshot = StripeSnapshot()
    if customer.stripe_id:
        snapshot = await _read(app, customer.stripe_id, customer.billable)
    return rules.decide(app.config, snapshot, customer, clock.now())


async def _read(app: App, stripe_id: str, billable: bool) -> StripeSnapshot:
    subscriptions = await subscriptions_of(app, stripe_id)
    if not subscriptions and not billable:
        return StripeSnapshot()  # there can be no invoice of Keytoll's, and Stripe rations reads
    # Deleting a customer ends every subscription.
    deleted = all(each.ended for each in subscriptions)
    deleted = deleted and not await app.stripe.customers.exists(stripe_id)
    invoices: Sequence[Invoice] = ()
    try:
        followed = [x.id for x in subscriptions if not x.ended or x is subscriptions[0]]
        invoices = await app.stripe.invoices.of_customer(stripe_id, followed)
    except Rejected:
        if not deleted:
            raise
    return StripeSnapshot(
        subscriptions=tuple(subscriptions),
        invoices=tuple(each for each in invoices if each.order is None),
        deleted=deleted,
        pack_invoices=tuple(each for each in invoices if each.order),
    )


def _with_failure(decision: Decision, correction: Correction, error: Exception) -> Decision:
    name = correction.subscription.stripe.id
    detail = f"Keytoll could not {correction.ACTION} on {name}. {error} Do it in Stripe."
    notice = Notice(NoticeKind.CORRECTION_FAILED, f"{name}:{correction.ACTION}", detail)
    retry_at = clock.now() + _RETRY_CORRECTION
    review_at = min(decision.review_at or retry_at, retry_at)
    return replace(decision, notices=[*decision.notices, notice], review_at=review_at)


async def _publish(app: App, locked: LockedCustomer, decision: Decision) -> None:
    before, after = locked.customer, decision.customer
    after.review_at = decision.review_at
    if overage_rules.unbilled_period(decision):
        # Billing it comes next, and clears this. If that fails, a reconcile tries again.
        after.review_at = min(before.review_at or clock.now(), clock.now())
    stored_notices = await app.notices.of_account(after.id)
    if after == before and board.is_current(stored_notices, DECIDED_KINDS, decision.notices):
        locked.customer = after
        return
    opened: list[Notice] = []

    async def write() -> None:
        if after.subscription != before.subscription:
            announce(app, after)
        await app.customers.save(after)
        await _mark_checkouts(app, decision.managed, decision.effective)
        if after.billable and not before.billable:
            await ledger.waive_unbillable(app, after)
        opened[:] = await board.replace(
            app, after.id, after.stripe_id, DECIDED_KINDS, decision.notices
        )

    await locked.commit(write)
    locked.customer = after
    if any(notice.kind == NoticeKind.DOUBLE_SUBSCRIPTION for notice in opened):
        _DOUBLES.inc()


async def _mark_checkouts(
    app: App, managed: Sequence[ManagedSubscription], effective: ManagedSubscription | None
) -> None:
    """A paid checkout stays pending, past its lifetime too, until accounts has fulfilled it."""
    for each in managed:
        origin = each.stripe.origin
        if origin.via not in ("emailed_checkout", "checkout") or origin.reference is None:
            continue
        # Accounts hears only of the effective one, so it never fulfils another that has ended.
        if each.first_payment == "failed" or (each.stripe.ended and each is not effective):
            await app.checkouts.set_unless_completed(origin.reference, "expired")
        else:
            await app.checkouts.set_unless_completed(origin.reference, "paying")
