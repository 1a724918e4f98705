"""What has become of a purchase, and what it is worth. No I/O."""

from dataclasses import replace
from datetime import datetime, timedelta

from keytoll_billing.packs.records import PackPurchase
from keytoll_billing.stripe_api.models import Order, PackPayment
from keytoll_chassis.config import Config
from keytoll_contracts.credits import Purchase

# The work that began it has ended by then, one way or another.
_LONGEST_CHARGE = timedelta(minutes=5)
_SLOW_PAYMENT_REVIEW = timedelta(days=1)  # its event comes first, and Stripe rations reads
_KEEP_FAILED = timedelta(days=90)  # longer than any likely replay of the command that began it


def new_order(
    config: Config, order_id: str, account_id: str, pack: str, automatic: bool = False
) -> Order:
    sold = config.packs[pack]
    return Order(
        order_id, account_id, pack, sold.units, sold.price_micros, sold.expires_days, automatic
    )


def new_purchase(order: Order, now: datetime) -> PackPurchase:
    return PackPurchase(
        id=order.id,
        account_id=order.account_id,
        order=order,
        created_at=now,
        review_at=now + _LONGEST_CHARGE,
    )


def pack_description(config: Config, pack: str, units: int) -> str:
    return f"{config.site.name}: {config.usage.count(units)} ({config.pack_title(pack)})"


def has_same_terms(one: Order, other: Order) -> bool:
    return replace(one, id=other.id) == other


def is_abandoned(purchase: PackPurchase, payment: PackPayment, now: datetime) -> bool:
    """Whether its invoice must go, so that nothing is left to be collected later."""
    if purchase.by_checkout or payment.status not in ("draft", "payable"):
        return False  # a session expires by itself
    has_bounced = purchase.processing
    return has_bounced or purchase.payable_until is None or purchase.payable_until <= now


def after(purchase: PackPurchase, payment: PackPayment, now: datetime) -> PackPurchase:
    """An open purchase, brought up to date with its payment."""
    new = purchase.model_copy()
    new.processing = payment.status == "processing"
    if payment.status == "paid":
        new.state, new.failure, new.forget_at = "paid", None, None
        new.paid_at, new.total = payment.paid_at or now, payment.total
        new.invoice_id, new.intent_id = payment.invoice_id, payment.intent_id
    elif payment.status == "closed":
        new.state, new.review_at, new.forget_at = "failed", None, now + _KEEP_FAILED
        new.failure = purchase.failure or ("declined" if payment.attempted else "not_charged")
    elif payment.status == "processing":
        is_planned = purchase.processing and purchase.review_at and purchase.review_at > now
        if not is_planned:
            new.review_at = now + _SLOW_PAYMENT_REVIEW
    else:
        new.review_at = purchase.payable_until
    return new


def next_version(purchase: PackPurchase, now: datetime) -> int:
    """By the clock, so that it still grows after a restore has lost the latest."""
    return max(purchase.version + 1, int(now.timestamp() * 1000))


def share(units: int, amount: int, total: int) -> int:
    """The units that this much of the payment bought, rounded in the customer's favour."""
    if amount <= 0:
        return 0
    if amount >= total:
        return units
    return units * amount // total


def describe(purchase: PackPurchase) -> Purchase:
    """A paid purchase, as accounts is told of it."""
    order, paid_at = purchase.order, purchase.paid_at
    assert paid_at
    refunded = share(order.units, purchase.refunded, purchase.total)
    # Together, so that rounding leaves nothing of a pack whose whole price has gone back.
    taken = share(order.units, purchase.refunded + purchase.disputed, purchase.total)
    return Purchase(
        id=purchase.id,
        account_id=purchase.account_id,
        version=purchase.version,
        pack=order.pack,
        automatic=order.automatic,
        price_micros=order.price_micros,
        units=order.units,
        refunded_units=refunded,
        disputed_units=taken - refunded,
        paid_at=paid_at,
        expires_at=paid_at + timedelta(days=order.expires_days) if order.expires_days else None,
        invoice_id=purchase.invoice_id,
    )
