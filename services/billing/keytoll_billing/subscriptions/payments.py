"""What one subscription's invoices say was paid. No I/O. Invoices come newest first."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import Literal

from keytoll_billing.stripe_api.models import Invoice, Price, StripeSubscription
from keytoll_contracts.subscription import Subscription, SubscriptionStatus

FirstPayment = Literal["settled", "waiting", "failed"]

# A bank debit takes up to this long to arrive or bounce.
LONGEST_PAYMENT = timedelta(days=14)
_SERVED_IN_STRIPE = ("trialing", "active", "past_due")


@dataclass(frozen=True)
class PaymentState:
    status: SubscriptionStatus
    grace_until: datetime | None = None
    old_debts: tuple[Invoice, ...] = ()  # renewals still open, though a later one was paid
    written_off: tuple[Invoice, ...] = ()  # uncollectible renewals that stand in the way


def first_payment(subscription: StripeSubscription, invoices: Sequence[Invoice]) -> FirstPayment:
    """A bank debit leaves a subscription `active` before it is paid, and if it never is."""
    if subscription.status == "incomplete":
        return "waiting"
    if subscription.status == "incomplete_expired":
        return "failed"
    first = next((each for each in invoices if each.reason == "subscription_create"), None)
    if first is None or first.status == "paid" or first.on_terms:
        return "settled"
    if any(each.is_renewal and is_paid_with_money(each) for each in invoices):
        return "settled"
    if subscription.ended or first.status in ("void", "uncollectible"):
        return "failed"
    return "waiting"


def changes_this_period(invoices: Sequence[Invoice]) -> list[Invoice]:
    changes = []
    for invoice in invoices:
        if invoice.is_renewal:
            break
        if invoice.is_change:
            changes.append(invoice)
    return changes


def unpaid_upgrades(
    price: Price, invoices: Sequence[Invoice], dismissed: Sequence[str], now: datetime
) -> list[Invoice]:
    """The unpaid invoices through which the subscription came to this price, latest first.

    A paid change does not clear an unpaid one before it, as Stripe credits the unpaid time.
    """
    chain = []
    prices = set() if price.amount == 0 else {price.id}  # a price of 0 has no invoice line
    set_by_hand = False
    for invoice in changes_this_period(invoices):
        if invoice.id in dismissed:
            continue
        if not _led_to(invoice, prices):
            # The price has since been changed with no invoice, which only the seller can do.
            set_by_hand = set_by_hand or invoice.status == "paid"
            continue
        credited = {each.id for each in invoice.credited}
        if prices and prices.issubset(credited):
            break  # it changed a quantity, and not the price
        if _is_unpaid(invoice, now):
            chain.append(invoice)
        elif set_by_hand:
            break
        prices = credited
    return chain


def _led_to(change: Invoice, prices: set[str]) -> bool:
    if prices:
        return not prices.isdisjoint(change.charged)
    return not change.charged


def price_before(upgrade: Invoice, last_served_id: str | None) -> Price | None:
    """None if the old price was 0, as nothing was credited for it."""
    for price in upgrade.credited:
        if price.id == last_served_id:
            return price
    return upgrade.credited[0] if upgrade.credited else None


def payment_state(
    subscription: StripeSubscription,
    invoices: Sequence[Invoice],
    before: Subscription | None,
    grace: timedelta,
    now: datetime,
) -> PaymentState:
    """`before` is what was last published of this same subscription."""
    if subscription.ended:
        return PaymentState("cancelled")
    debts, old_debts = _overdue_renewals(subscription, invoices, before, now)
    written_off = [each for each in debts if each.status == "uncollectible"]
    state = partial(PaymentState, old_debts=tuple(old_debts), written_off=tuple(written_off))
    has_paid_up = _has_paid_up(subscription, invoices, now)
    if subscription.status not in _SERVED_IN_STRIPE and not has_paid_up:
        return state("unpaid")
    if debts:
        was_unpaid = before is not None and before.status == "unpaid"
        if was_unpaid or any(_stripe_gave_up(subscription, invoice) for invoice in debts):
            return state("unpaid")
        # From the oldest, so that another failed renewal gives no new grace.
        return state("past_due", min(map(_overdue_since, debts)) + grace)
    owes_for_a_change = subscription.status == "past_due" and any(
        each.is_change and each.status == "open" for each in invoices
    )
    if old_debts or owes_for_a_change:
        # The running period is paid for, so it is served to its end.
        return state("past_due", subscription.period_end + grace)
    if subscription.status == "past_due" and not has_paid_up:
        earlier = before.grace_until if before else None
        return PaymentState("past_due", earlier or now + grace)
    return PaymentState("active")


def next_deadline(invoices: Sequence[Invoice], now: datetime) -> datetime | None:
    """When an open invoice becomes overdue if nothing happens."""
    deadlines = [
        invoice.due_at or invoice.issued_at + LONGEST_PAYMENT
        for invoice in invoices
        if invoice.status == "open"
    ]
    return min((deadline for deadline in deadlines if deadline > now), default=None)


def _has_paid_up(
    subscription: StripeSubscription, invoices: Sequence[Invoice], now: datetime
) -> bool:
    """Stripe says overdue until the newest renewal is paid, even if that is not yet asked for."""
    renewals = [each for each in invoices if each.is_renewal]
    if subscription.status not in ("past_due", "unpaid") or not renewals:
        return False
    still_open = [each for each in renewals if each.status == "open"]
    if any(each.due_at is None or each.due_at <= now for each in still_open):
        return False
    newest = renewals[0]
    return newest.status == "open" or (newest.status == "draft" and newest.collecting)


def _overdue_renewals(
    subscription: StripeSubscription,
    invoices: Sequence[Invoice],
    before: Subscription | None,
    now: datetime,
) -> tuple[list[Invoice], list[Invoice]]:
    """Those since the last renewal that was paid with money, and those from before it."""
    debts: list[Invoice] = []
    old_debts: list[Invoice] = []
    paid_later = money_later = False
    for invoice in invoices:
        first_on_terms = invoice.reason == "subscription_create" and invoice.on_terms
        if not (invoice.is_renewal or first_on_terms):
            continue
        if invoice.status == "paid":
            paid_later = True
            money_later = money_later or is_paid_with_money(invoice)
        elif invoice.status == "uncollectible":
            # A paused collection marks invoices so without ever asking for the money.
            was_asked_for = invoice.attempted or invoice.on_terms
            if was_asked_for and not paid_later and not subscription.collection_paused:
                debts.append(invoice)
        elif invoice.status == "open" and not _may_yet_be_paid(subscription, invoice, before, now):
            if money_later:
                old_debts.append(invoice)
            else:
                debts.append(invoice)
    return debts, old_debts


def _may_yet_be_paid(
    subscription: StripeSubscription, invoice: Invoice, before: Subscription | None, now: datetime
) -> bool:
    """Whether an open invoice is not yet due, or its payment is on its way."""
    if invoice.due_at:
        return now < invoice.due_at
    if invoice.retry_planned or now >= invoice.issued_at + LONGEST_PAYMENT:
        return False
    if subscription.status == "past_due" and invoice.attempted:
        return False
    if before and before.status != "active" and invoice.attempted:
        return False
    is_latest = invoice.id == subscription.latest_invoice_id
    return is_latest or invoice.collecting or not invoice.attempted


def _stripe_gave_up(subscription: StripeSubscription, invoice: Invoice) -> bool:
    """Stripe calls a subscription active again once any later invoice is paid, even one of 0."""
    abandoned = invoice.status == "open" and invoice.attempted and not invoice.collecting
    return abandoned and not invoice.on_terms and subscription.status != "past_due"


def _overdue_since(invoice: Invoice) -> datetime:
    return invoice.due_at or invoice.issued_at


def _is_unpaid(invoice: Invoice, now: datetime) -> bool:
    if invoice.status == "paid" or invoice.total <= 0:
        return False
    if invoice.on_terms and invoice.status in ("draft", "open"):
        return invoice.due_at is not None and invoice.due_at <= now
    return True


def is_paid_with_money(invoice: Invoice) -> bool:
    return invoice.status == "paid" and invoice.total > 0 and not invoice.carried_over
