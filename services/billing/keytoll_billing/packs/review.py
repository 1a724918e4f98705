"""Following purchases in Stripe, and telling accounts. Events and the reconcile both end here."""

from keytoll_billing.app import App
from keytoll_billing.customers.locking import LockedCustomer, lock
from keytoll_billing.notices import board
from keytoll_billing.notices.rules import Notice, NoticeKind
from keytoll_billing.packs import rules
from keytoll_billing.packs.records import PackPurchase
from keytoll_billing.stripe_api.models import PackPayment, StripeSnapshot
from keytoll_catalog.money import show_money
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_contracts.credits import ApplyPurchase, PurchaseChanged, TopUpFailed
from keytoll_contracts.errors import ErrorCode


async def review_all(app: App, locked: LockedCustomer, snapshot: StripeSnapshot) -> None:
    await _adopt(app, locked, snapshot)
    await review_open(app, locked)


async def review_open(app: App, locked: LockedCustomer) -> None:
    for purchase in await app.purchases.open_for(locked.customer.id):
        await review(app, locked, purchase)


async def review(app: App, locked: LockedCustomer, purchase: PackPurchase) -> PackPurchase:
    """For an open purchase. Under the lease no one else is at work on it."""
    payment = await read_payment(app, purchase)
    if payment.invoice_id and rules.is_abandoned(purchase, payment, clock.now()):
        payment = await app.stripe.packs.cancel(payment.invoice_id, payment.status == "draft")
    return await record_late(app, locked, purchase, payment)


async def review_due(app: App, stale: PackPurchase) -> None:
    """Ends an open purchase whose time is up, or sees that accounts has heard of a paid one."""
    if stale.state == "paid":
        await _confirm(app, stale)
        return
    async with lock(app, stale.account_id, email="") as locked:
        purchase = await app.purchases.get(stale.id)
        if purchase and purchase.state == "open":
            await review(app, locked, purchase)


async def review_reversals(app: App, locked: LockedCustomer, purchase: PackPurchase) -> None:
    """For a paid purchase."""
    assert purchase.intent_id
    taken_back = await app.stripe.packs.taken_back(purchase.intent_id)
    if taken_back != (purchase.refunded, purchase.disputed):
        purchase.refunded, purchase.disputed = taken_back
        await publish(app, locked, purchase)


async def read_payment(app: App, purchase: PackPurchase) -> PackPayment:
    if purchase.session_id:
        return await app.stripe.packs.checkout(purchase.session_id)
    if purchase.invoice_id:
        return await app.stripe.packs.invoice(purchase.invoice_id)
    return PackPayment("closed")


async def record(
    app: App, locked: LockedCustomer, purchase: PackPurchase, payment: PackPayment
) -> PackPurchase:
    after = rules.after(purchase, payment, clock.now())
    if after.state != "open":
        await publish(app, locked, after)
    elif after != await app.purchases.get(after.id):
        await save(app, locked, after)
    return after


async def record_late(
    app: App, locked: LockedCustomer, purchase: PackPurchase, payment: PackPayment
) -> PackPurchase:
    """A payment that is found late may have been refunded or disputed since."""
    if payment.status == "paid" and payment.intent_id:
        purchase.refunded, purchase.disputed = await app.stripe.packs.taken_back(payment.intent_id)
    return await record(app, locked, purchase, payment)


async def save(app: App, locked: LockedCustomer, purchase: PackPurchase) -> None:
    await locked.commit(lambda: app.purchases.save(purchase))


async def publish(app: App, locked: LockedCustomer, purchase: PackPurchase) -> None:
    """Saves a purchase that was paid or has failed, together with the event that says so."""
    if purchase.state == "paid":
        purchase.version = rules.next_version(purchase, clock.now())
        purchase.review_at = clock.now()

    async def write() -> None:
        await app.purchases.save(purchase)
        if purchase.state == "paid":
            app.store.emit(PurchaseChanged(purchase=rules.describe(purchase)))
        elif purchase.order.automatic:
            reason = purchase.failure or "not_charged"
            app.store.emit(
                TopUpFailed(account_id=purchase.account_id, attempt_id=purchase.id, reason=reason)
            )

    await locked.commit(write)


async def close_all(app: App, locked: LockedCustomer) -> None:
    """Before an account is erased. Call it once its Checkout Sessions have been expired."""
    for purchase in await app.purchases.open_for(locked.customer.id):
        purchase.payable_until = None
        after = await review(app, locked, purchase)
        if after.state != "failed":
            await _report_unclaimed(app, after)


async def _adopt(app: App, locked: LockedCustomer, snapshot: StripeSnapshot) -> None:
    """Takes in the pack invoices that are not on record. A crash or a restore can leave them."""
    orders = {
        invoice.id: invoice.order
        for invoice in snapshot.pack_invoices
        if invoice.order and invoice.order.account_id == locked.customer.id
    }
    if not orders:
        return
    known = await app.purchases.by_ids([order.id for order in orders.values()])
    for invoice in snapshot.pack_invoices:
        order = orders.get(invoice.id)
        if order is None or invoice.status == "void":
            continue
        purchase = known.get(order.id)
        if invoice.status == "draft" and invoice.total == 0:
            if purchase is None or purchase.invoice_id != invoice.id:
                await app.stripe.packs.cancel(invoice.id, is_draft=True)
        elif purchase is None:
            known[order.id] = purchase = rules.new_purchase(order, invoice.issued_at)
            purchase.invoice_id = invoice.id
            await save(app, locked, purchase)


async def _confirm(app: App, purchase: PackPurchase) -> None:
    """The event is lost if RabbitMQ loses its data."""
    try:
        await app.bus.request(ApplyPurchase(purchase=rules.describe(purchase)))
    except Refused as refused:
        if refused.code != ErrorCode.NOT_FOUND:
            raise
        await _report_unclaimed(app, purchase)
    await app.purchases.confirm(purchase)


async def _report_unclaimed(app: App, purchase: PackPurchase) -> None:
    """The notice names no account, so that it outlasts an erasure."""
    micros = purchase.order.price_micros
    detail = (
        f"A pack of {show_money(micros, app.config.billing.currency)} was paid, or is being paid, "
        f"on {purchase.invoice_id or purchase.session_id}, and its account is gone. Refund it."
    )
    notice = Notice(NoticeKind.PACK_UNCLAIMED, purchase.id, detail, micros)
    await board.post_unlocked(app, notice, None, None)
