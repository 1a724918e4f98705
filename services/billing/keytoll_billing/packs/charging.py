"""The two ways to pay for a pack: the card on file, and Checkout."""

from datetime import timedelta

from keytoll_billing.app import App
from keytoll_billing.checkout.purchases import expire_checkouts
from keytoll_billing.customers import linking
from keytoll_billing.customers.locking import LockedCustomer
from keytoll_billing.packs import review, rules
from keytoll_billing.packs.records import PackPurchase
from keytoll_billing.stripe_api import Declined, Misconfigured, Rejected
from keytoll_billing.stripe_api.checkouts import lifetime
from keytoll_billing.stripe_api.models import Order, PackPayment
from keytoll_billing.subscriptions.rules import Decision
from keytoll_catalog import currencies
from keytoll_chassis import clock
from keytoll_chassis.ids import new_id

_HOLDER_TIME = timedelta(hours=24)


async def card_on_file(app: App, decision: Decision) -> str | None:
    """The one that pays the subscription, if there is one."""
    stripe_id, live = decision.customer.stripe_id, decision.live
    if live and live.stripe.payment_method:
        return live.stripe.payment_method
    return await app.stripe.customers.card_on_file(stripe_id) if stripe_id else None


async def charge(
    app: App, locked: LockedCustomer, purchase: PackPurchase, card_id: str
) -> tuple[PackPurchase, str | None]:
    """What became of an open purchase, and its invoice's page if it is still open.

    It goes on from where an earlier try stopped. A purchase has one invoice that can be paid,
    and Stripe lets an invoice be paid once, so nothing rests on an idempotency key.
    """
    payment = await review.read_payment(app, purchase)
    if payment.invoice_id and payment.status == "draft":  # it may or may not have its item
        payment = await app.stripe.packs.cancel(payment.invoice_id, is_draft=True)
    if payment.status == "paid":
        return await review.record_late(app, locked, purchase, payment), None
    if payment.status == "closed" and not payment.attempted:
        payment = await _issue(app, locked, purchase)
    if payment.status == "payable":
        payment = await _pay(app, purchase, payment, card_id)
    return await review.record(app, locked, purchase, payment), payment.url


async def start_checkout(app: App, locked: LockedCustomer, pack: str) -> str:
    """The URL to pay at. The customer's earlier checkouts expire."""
    config, now = app.config, clock.now()
    order = rules.new_order(config, new_id("pack"), locked.customer.id, pack)
    price_id = await _price_id(app, order)
    stripe_id = await linking.ensure_stripe_customer(app, locked)
    await expire_checkouts(app, stripe_id)
    await review.review_open(app, locked)
    seconds = config.checkout.lifetime_seconds
    purchase = rules.new_purchase(order, now)
    purchase.by_checkout = True
    # If the save below fails, no one is given the URL.
    purchase.session_id, url = await app.stripe.packs.open_checkout(
        order,
        stripe_id,
        price_id,
        description=rules.pack_description(config, pack, order.units),
        success_url=config.site.page("/credits?paid=1"),
        cancel_url=config.site.page("/credits"),
        seconds=seconds,
    )
    purchase.review_at = purchase.payable_until = now + timedelta(seconds=lifetime(seconds))
    await _begin(app, locked, purchase)
    return url


async def _price_id(app: App, order: Order) -> str:
    """No one is charged another sum than the one that they were shown."""
    price = await app.stripe.prices.of_pack(order.pack)
    unit = currencies.micros_per_unit(app.config.billing.currency)
    if (price.amount or 0) * unit != order.price_micros:
        raise Misconfigured(
            f"Stripe has another price for the pack {order.pack}. Run `keytoll stripe sync`."
        )
    return price.id


async def _begin(app: App, locked: LockedCustomer, purchase: PackPurchase) -> None:
    locked.customer.billable = True  # from now on it may have invoices, and a card

    async def write() -> None:
        await app.purchases.save(purchase)
        await app.customers.save(locked.customer)

    await locked.commit(write)


async def _issue(app: App, locked: LockedCustomer, purchase: PackPurchase) -> PackPayment:
    order, stripe_id = purchase.order, locked.customer.stripe_id
    assert stripe_id
    price_id = await _price_id(app, order)
    # If the save below fails, the draft stays empty, and the next review deletes it.
    purchase.invoice_id = await app.stripe.packs.draft(
        order, stripe_id, app.config.billing.currency
    )
    await _begin(app, locked, purchase)
    description = rules.pack_description(app.config, order.pack, order.units)
    return await app.stripe.packs.issue(purchase.invoice_id, stripe_id, price_id, description)


async def _pay(app: App, purchase: PackPurchase, issued: PackPayment, card_id: str) -> PackPayment:
    invoice_id = issued.invoice_id
    assert invoice_id
    try:
        payment = await app.stripe.packs.pay(invoice_id, card_id)
    except Declined as declined:
        purchase.failure = "needs_holder" if declined.needs_holder else "declined"
    except Rejected:
        # It may have been paid meanwhile, on its page or by a try whose answer was lost.
        payment = await app.stripe.packs.invoice(invoice_id)
        if payment.status == "payable":
            raise
        return payment
    else:
        if payment.status != "payable":
            return payment
        purchase.failure = "needs_holder"
    if purchase.failure == "needs_holder" and not purchase.order.automatic:
        purchase.payable_until = clock.now() + _HOLDER_TIME
        return issued
    return await app.stripe.packs.cancel(invoice_id, is_draft=False)
