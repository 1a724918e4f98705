"""What an operator must be told of one customer's state in Stripe. No I/O."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum, auto

from keytoll_billing.customers.records import Customer
from keytoll_billing.stripe_api.models import Invoice, StripeSnapshot, StripeSubscription
from keytoll_billing.subscriptions.managed import ManagedSubscription, tier_of_price
from keytoll_billing.subscriptions.payments import (
    LONGEST_PAYMENT,
    changes_this_period,
    is_paid_with_money,
)
from keytoll_catalog import currencies
from keytoll_catalog.money import show_money
from keytoll_chassis.config import Config

# A seller who replaces a subscription by hand may start the new one a little before the end.
_REPLACEMENT = timedelta(days=7)


class NoticeKind(StrEnum):
    # Each decision finds these anew.
    UNKNOWN_PRICE = auto()
    MISSING_TIER = auto()
    SEVERAL_ITEMS = auto()
    QUANTITY = auto()
    DOUBLE_SUBSCRIPTION = auto()
    COLLECTION_PAUSED = auto()
    SUSPENDED_AND_PAYING = auto()
    OTHER_SUBSCRIPTION = auto()
    INVOICE_UNPAID = auto()
    PAID_NOT_SERVED = auto()
    RENEWAL_VOIDED = auto()
    REFUND = auto()
    DISPUTE = auto()
    CORRECTION_FAILED = auto()
    # These are opened and closed where they happen, or stay until they are marked as done.
    UNBILLABLE = auto()
    OVERAGE_WAIVED = auto()
    CUSTOMER_DELETED = auto()
    UNKNOWN_CUSTOMER = auto()
    IMPORT_CONFLICT = auto()
    NO_ACCOUNT = auto()
    PACK_UNCLAIMED = auto()
    STRIPE_REFUSAL = auto()


DECIDED_KINDS = frozenset(NoticeKind) - {
    NoticeKind.UNBILLABLE,
    NoticeKind.OVERAGE_WAIVED,
    NoticeKind.CUSTOMER_DELETED,
    NoticeKind.UNKNOWN_CUSTOMER,
    NoticeKind.IMPORT_CONFLICT,
    NoticeKind.NO_ACCOUNT,
    NoticeKind.PACK_UNCLAIMED,
    NoticeKind.STRIPE_REFUSAL,
}


@dataclass(frozen=True)
class Notice:
    kind: NoticeKind
    subject: str  # what it is about; a notice that was marked as done stays so for this subject
    detail: str
    micros: int | None = None

    @property
    def cause(self) -> str:
        return f"{self.kind}:{self.subject}"


def notices_about(
    config: Config,
    snapshot: StripeSnapshot,
    managed: Sequence[ManagedSubscription],
    effective: ManagedSubscription | None,
    customer: Customer,
    now: datetime,
) -> list[Notice]:
    unended = [each for each in managed if not each.stripe.ended]
    found = list(_reversals(config, customer))
    if snapshot.deleted:
        return [*found, *_deletion(config, snapshot, managed, customer)]
    for each in unended:
        found += _prices(config, each)
        found += _collection(config, each, customer)
    if len(unended) > 1:
        ids = ", ".join(sorted(each.stripe.id for each in unended))
        detail = f"It has {len(unended)} live subscriptions ({ids}). Cancel all but one."
        found.append(Notice(NoticeKind.DOUBLE_SUBSCRIPTION, ids, detail))
    if not unended:
        found += _other_subscriptions(snapshot, effective, customer)
    for each in managed:
        found += _paid_too_late(config, each)
    for invoice in _abandoned_invoices(snapshot, managed, now):
        micros = _micros(config, invoice.amount_remaining or invoice.total)
        detail = (
            f"The invoice {invoice.id} of {_money(config, micros)} is unpaid, and nothing in "
            "Keytoll will collect it. Collect it or void it in Stripe."
        )
        found.append(Notice(NoticeKind.INVOICE_UNPAID, invoice.id, detail, micros))
    return found


def unknown_customer(subscription: StripeSubscription) -> Notice | None:
    """Someone pays for a tier and has no account. The seller's other products are no concern."""
    sold = any(item.price.marked_tier for item in subscription.items)
    if subscription.ended or not (sold or subscription.account_id):
        return None
    detail = (
        f"{subscription.id} is on a Keytoll price, but its customer {subscription.customer_id} "
        "belongs to no account. Import it with that stripe_customer_id, or cancel it."
    )
    return Notice(NoticeKind.UNKNOWN_CUSTOMER, subscription.id, detail)


def _prices(config: Config, live: ManagedSubscription) -> Iterator[Notice]:
    name, price = live.stripe.id, live.item.price
    if tier_of_price(config, price) is None:
        detail = (
            f"{name} is on the price {price.id}, which belongs to no tier, so the account keeps "
            f"{live.tier}. Add the price to a tier's stripe_prices, or change it in Stripe."
        )
        yield Notice(NoticeKind.UNKNOWN_PRICE, f"{name}:{price.id}", detail)
    if live.tier not in config.tiers:
        detail = (
            f"{name} is on the tier {live.tier}, which keytoll.toml no longer has, so it keeps "
            "that tier's last limits. Put the tier back with self_serve = false, or move it."
        )
        yield Notice(NoticeKind.MISSING_TIER, f"{name}:{live.tier}", detail)
    if len(live.stripe.items) > 1:
        prices = ", ".join(sorted(item.price.id for item in live.stripe.items))
        detail = f"{name} has several items ({prices}). Keytoll serves only {live.tier} for them."
        yield Notice(NoticeKind.SEVERAL_ITEMS, f"{name}:{prices}", detail)
    if live.item.quantity not in (1, None):
        detail = (
            f"{name} has a quantity of {live.item.quantity}, and gets the limits of {live.tier} "
            "once. Set its own limits with `keytoll accounts set` if it should get others."
        )
        yield Notice(NoticeKind.QUANTITY, f"{name}:{live.item.quantity}", detail)


def _collection(config: Config, live: ManagedSubscription, customer: Customer) -> Iterator[Notice]:
    stripe = live.stripe
    renewal = live.latest_renewal
    if stripe.collection_paused:
        detail = (
            f"Collection is paused on {stripe.id}. It is served without paying, and its overage "
            "waits. Resume collection in Stripe, or suspend the account."
        )
        yield Notice(NoticeKind.COLLECTION_PAUSED, stripe.id, detail)
    elif renewal and live.first_payment == "settled" and _was_forgiven(renewal):
        micros = _micros(config, renewal.total)
        detail = (
            f"The renewal {renewal.id} of {_money(config, micros)} was voided or written off "
            "unasked, so this period is served for nothing. Cancel it if that was not meant."
        )
        yield Notice(NoticeKind.RENEWAL_VOIDED, renewal.id, detail, micros)
    charged = live.item.price.amount and not (stripe.cancel_at or stripe.collection_paused)
    if customer.operator.suspended and charged:
        detail = f"The account is suspended, and {stripe.id} goes on charging. Cancel or resume it."
        yield Notice(NoticeKind.SUSPENDED_AND_PAYING, stripe.id, detail)


def _paid_too_late(config: Config, subscription: ManagedSubscription) -> Iterator[Notice]:
    if subscription.first_payment != "failed":
        return
    for invoice in filter(is_paid_with_money, subscription.invoices):
        micros = _micros(config, invoice.total)
        detail = (
            f"{_money(config, micros)} arrived for {invoice.id} after {subscription.stripe.id} had "
            "ended unpaid, so nothing was served for it. Refund it in Stripe."
        )
        yield Notice(NoticeKind.PAID_NOT_SERVED, invoice.id, detail, micros)


def _was_forgiven(renewal: Invoice) -> bool:
    unasked = renewal.status == "uncollectible" and not (renewal.attempted or renewal.on_terms)
    return renewal.total > 0 and (renewal.status == "void" or unasked)


def _other_subscriptions(
    snapshot: StripeSnapshot, ended: ManagedSubscription | None, customer: Customer
) -> Iterator[Notice]:
    """For a customer who is not served, and yet pays for something that may be meant as a tier."""
    if customer.operator.assigned_tier:
        return
    for other in snapshot.subscriptions:
        if other.ended or all(item.price.amount == 0 for item in other.items):
            continue
        if _is_another_product(other, ended):
            continue
        detail = (
            f"The account is not served, but its customer pays for {other.id} on the price "
            f"{other.items[0].price.id}. If that is a tier's, add it to the tier's stripe_prices."
        )
        yield Notice(NoticeKind.OTHER_SUBSCRIPTION, other.id, detail)


def _is_another_product(other: StripeSubscription, ended: ManagedSubscription | None) -> bool:
    """True if it ran beside a subscription that Keytoll sold."""
    if ended is None or ended.stripe.account_id is None or ended.stripe.ended_at is None:
        return False
    return other.started_at < ended.stripe.ended_at - _REPLACEMENT


def _abandoned_invoices(
    snapshot: StripeSnapshot, managed: Sequence[ManagedSubscription], now: datetime
) -> Iterator[Invoice]:
    """Unpaid invoices that nothing makes the customer pay, or that the portal does not offer."""
    for invoice in snapshot.invoices:
        if invoice.is_overage and invoice.status == "open" and _is_late(invoice, now):
            yield invoice
    for each in managed:
        if each.stripe.ended:
            yield from (invoice for invoice in each.invoices if invoice.status == "open")
            continue
        if each.first_payment != "settled":
            continue
        yield from each.payment.old_debts
        yield from each.payment.written_off
        this_period = changes_this_period(each.invoices)
        for invoice in each.invoices:
            is_earlier = (
                invoice.is_change and invoice.status == "open" and invoice not in this_period
            )
            if (is_earlier or invoice in each.unpaid_upgrades) and _is_late(invoice, now):
                yield invoice
        served = each.payment.status == "active" and not each.stripe.collection_paused
        renewal = each.latest_renewal
        if served and renewal and renewal.status == "draft" and not renewal.collecting:
            yield renewal


def _is_late(invoice: Invoice, now: datetime) -> bool:
    if invoice.status == "void":
        return False
    if invoice.due_at:
        return invoice.due_at <= now
    has_stalled = now >= invoice.issued_at + LONGEST_PAYMENT
    return invoice.retry_planned or not invoice.collecting or has_stalled


def _reversals(config: Config, customer: Customer) -> Iterator[Notice]:
    for reversal in customer.reversals:
        micros = _micros(config, reversal.amount)
        what = f"{_money(config, micros)} of the payment {reversal.charge_id}"
        then = "Access is unchanged: cancel the subscription or suspend the account to end it."
        if reversal.is_for_pack:
            then = "It bought a pack, whose share is taken back unless you win."
        subject = f"{reversal.id}:{reversal.amount}"
        if reversal.kind == "refund":
            yield Notice(NoticeKind.REFUND, subject, f"{what} was refunded. {then}", micros)
        else:
            yield Notice(NoticeKind.DISPUTE, subject, f"{what} is disputed. {then}", micros)


def _deletion(
    config: Config,
    snapshot: StripeSnapshot,
    managed: Sequence[ManagedSubscription],
    customer: Customer,
) -> Iterator[Notice]:
    ours = {each.stripe.id for each in managed if each.first_payment == "settled"}
    unpaid = [
        invoice
        for invoice in snapshot.invoices
        if invoice.status == "open" and (invoice.is_overage or invoice.subscription_id in ours)
    ]
    if unpaid:
        micros = _micros(config, sum(invoice.amount_remaining for invoice in unpaid))
        detail = (
            f"{customer.stripe_id} was deleted in Stripe with {_money(config, micros)} unpaid, on "
            f"{', '.join(invoice.id for invoice in unpaid)}. Collect that yourself, or let it go."
        )
        yield Notice(NoticeKind.CUSTOMER_DELETED, str(customer.stripe_id), detail, micros)


def _micros(config: Config, amount: int) -> int:
    return amount * currencies.micros_per_unit(config.billing.currency)


def _money(config: Config, micros: int) -> str:
    return show_money(micros, config.billing.currency)
